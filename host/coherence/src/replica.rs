//! One of several authorities on a shared store, which orders their writes.
//!
//! A replica works in rounds. In each it first writes its own [`Report`], and then reads what has changed and the
//! others' reports. Having given notice of the changes, it may grant leases that end up to one lease after the round
//! began. So a lease that lacks a write ends at most one lease after that write's commit. A write is done after that
//! long, or sooner once every replica reports that its sidecars have heard of it.
//!
//! No clock is compared with another machine's, and nothing depends on a replica's being woken.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use attrium_model::Moment;

use crate::ids::WriteId;
use crate::sidecar::DRIFT_MARGIN;

/// What a replica tells the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub replica: i64,
    /// The number of its latest round.
    pub round: u64,
    /// None of its sidecars can read what the writes up to this version replaced.
    pub settled: u64,
    pub lease: Duration,
}

/// A wait for this replica's own sidecars, to be given back to [`Replica::handle_settled`].
#[derive(Clone, Copy, Debug)]
pub struct Barrier {
    history: u64,
    version: u64,
}

/// What the driver must do after a round.
pub struct Finished {
    /// The new limit for leases.
    pub lease_limit: Moment,
    /// A wait to begin, if the store has changed since the last round.
    pub barrier: Option<Barrier>,
    /// Reports that have not changed for a whole lease. Remove each, unless it has changed by now.
    pub silent: Vec<Report>,
}

/// A write that waits for the other replicas.
struct WaitingWrite {
    id: WriteId,
    /// A version of the store that includes it.
    version: u64,
    /// The time by which every lease that lacks it has ended.
    lapses: Moment,
}

pub struct Replica {
    own: Report,
    /// When the current round began.
    began: Moment,
    /// Counts the times that the store's versions may have started anew.
    history: u64,
    head: Option<u64>,
    quiet_until: Moment,
    /// The others' reports, and since when each has been as it is.
    others: BTreeMap<i64, (Report, Moment)>,
    /// Writes that came since the current round began.
    for_next_round: Vec<WriteId>,
    /// Writes that came before it, and get their version from it.
    in_this_round: Vec<WriteId>,
    waiting: VecDeque<WaitingWrite>,
}

impl Replica {
    /// `replica` is a number that no other has had.
    pub fn new(replica: i64, lease: Duration) -> Self {
        Self {
            own: Report { replica, round: 0, settled: 0, lease },
            began: Moment::ZERO,
            history: 0,
            head: None,
            quiet_until: Moment::ZERO,
            others: BTreeMap::new(),
            for_next_round: Vec::new(),
            in_this_round: Vec::new(),
            waiting: VecDeque::new(),
        }
    }

    /// Takes the news that the store may have been restarted, restored or failed over, and so have lost reports or
    /// writes. The driver must end every subscription, and begin a new round. No write is done before `quiet_until`.
    pub fn handle_break(&mut self, quiet_until: Moment) {
        self.history += 1;
        self.head = None;
        self.own.settled = 0;
        self.quiet_until = self.quiet_until.max(quiet_until);
        self.others.clear();
        self.for_next_round.extend(self.waiting.drain(..).map(|write| write.id));
    }

    /// Takes a write that is committed, or a refusal that rests on what it read.
    pub fn handle_write(&mut self, write: WriteId) {
        self.for_next_round.push(write);
    }

    /// Returns the report to write before reading anything.
    pub fn begin_round(&mut self, now: Moment) -> Report {
        self.in_this_round.append(&mut self.for_next_round);
        self.began = now;
        self.own.round += 1;
        self.own
    }

    /// Ends a round. The authority must have been told of every change up to `head`.
    pub fn finish_round(&mut self, head: u64, reports: &[Report], now: Moment) -> Finished {
        let since = |report: &Report| {
            let known = self.others.get(&report.replica).filter(|(known, _)| known == report);
            (report.replica, (*report, known.map_or(now, |(_, since)| *since)))
        };
        self.others = reports.iter().filter(|report| report.replica != self.own.replica).map(since).collect();
        let longest = reports.iter().map(|report| report.lease).fold(self.own.lease, Duration::max);
        let waiting = |id| WaitingWrite { id, version: head, lapses: now + longest };
        self.waiting.extend(self.in_this_round.drain(..).map(waiting));

        let silent = self.others.values().filter(|(report, since)| *since + report.lease <= now);
        Finished {
            lease_limit: self.began + self.own.lease.mul_f64(1.0 - DRIFT_MARGIN),
            barrier: (self.head.replace(head) != Some(head))
                .then_some(Barrier { history: self.history, version: head }),
            silent: silent.map(|(report, _)| *report).collect(),
        }
    }

    /// Takes the news that every notice given before the barrier is acknowledged, or has lapsed.
    pub fn handle_settled(&mut self, Barrier { history, version }: Barrier) {
        if history == self.history {
            self.own.settled = self.own.settled.max(version);
        }
    }

    /// A write that may be acknowledged.
    pub fn poll_done(&mut self, now: Moment) -> Option<WriteId> {
        let settled = self.others.values().map(|(report, _)| report.settled).fold(self.own.settled, u64::min);
        let is_done = |write: &mut WaitingWrite| {
            now >= self.quiet_until && (write.version <= settled || write.lapses <= now)
        };
        self.waiting.pop_front_if(is_done).map(|write| write.id)
    }

    pub fn has_writes(&self) -> bool {
        self.for_next_round.len() + self.in_this_round.len() + self.waiting.len() > 0
    }

    /// How many other replicas it knows of.
    pub fn others(&self) -> usize {
        self.others.len()
    }
}
