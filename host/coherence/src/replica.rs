//! One of several authorities on a shared store, which orders their writes.
//!
//! A replica works in rounds. In each it first writes its own [`Report`], and then reads what has
//! changed and the others' reports. Having given notice of the changes, it can vouch for one lease
//! from when the round began. So no lease that lacks a write outlasts that write's commit by more
//! than one lease, and a write is done after that long, or sooner when every replica has settled it.
//! No clock is compared with another machine's, and nothing rests on being woken.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use attrium_model::clock::Moment;

use crate::authority::WriteId;
use crate::sidecar::DRIFT_MARGIN;

/// What a replica tells the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub replica: i64,
    /// Counts its rounds.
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

/// What a round leads to.
pub struct Finished {
    pub vouched: Moment,
    /// Present if the store has moved on since the last one.
    pub barrier: Option<Barrier>,
    /// Reports that have not changed for a whole lease. Remove each, unless it has changed by now.
    pub silent: Vec<Report>,
}

pub struct Replica {
    own: Report,
    began: Moment,
    /// Counts the times that the store's versions may have started anew.
    history: u64,
    head: Option<u64>,
    quiet_until: Moment,
    /// The others' reports, and since when each has been as it is.
    others: BTreeMap<i64, (Report, Moment)>,
    /// Writes for the next round, and those for this one.
    fresh: Vec<WriteId>,
    asked: Vec<WriteId>,
    /// Writes with a version that includes them, and a time by which all leases without it have ended.
    waiting: VecDeque<(WriteId, u64, Moment)>,
}

impl Replica {
    /// `replica` is a number that no other has had.
    pub fn new(replica: i64, lease: Duration) -> Self {
        let (began, history, head, quiet_until, others, fresh, asked, waiting) = Default::default();
        Self {
            own: Report { replica, round: 0, settled: 0, lease },
            began,
            history,
            head,
            quiet_until,
            others,
            fresh,
            asked,
            waiting,
        }
    }

    /// The store may have lost reports, or writes: it was restarted, restored or failed over, for all
    /// that is known. End every subscription, and begin a new round. No write is done before `quiet_until`.
    pub fn handle_break(&mut self, quiet_until: Moment) {
        (self.history, self.head, self.own.settled) = (self.history + 1, None, 0);
        self.quiet_until = self.quiet_until.max(quiet_until);
        self.others.clear();
        self.fresh.extend(self.waiting.drain(..).map(|(write, ..)| write));
    }

    /// Takes a write that is committed, or a refusal that rests on what it read.
    pub fn handle_write(&mut self, write: WriteId) {
        self.fresh.push(write);
    }

    /// Returns the report to write before reading anything.
    pub fn begin_round(&mut self, now: Moment) -> Report {
        self.asked.append(&mut self.fresh);
        (self.began, self.own.round) = (now, self.own.round + 1);
        self.own
    }

    /// Call it once the authority has been told of every change up to `head`.
    pub fn finish_round(&mut self, head: u64, reports: &[Report], now: Moment) -> Finished {
        let since = |report: &Report| {
            let known = self.others.get(&report.replica).filter(|(known, _)| known == report);
            (report.replica, (*report, known.map_or(now, |(_, since)| *since)))
        };
        self.others = reports.iter().filter(|report| report.replica != self.own.replica).map(since).collect();
        let longest = reports.iter().map(|report| report.lease).fold(self.own.lease, Duration::max);
        self.waiting.extend(self.asked.drain(..).map(|write| (write, head, now + longest)));

        let silent = self.others.values().filter(|(report, since)| *since + report.lease <= now);
        Finished {
            vouched: self.began + self.own.lease.mul_f64(1.0 - DRIFT_MARGIN),
            barrier: (self.head.replace(head) != Some(head))
                .then_some(Barrier { history: self.history, version: head }),
            silent: silent.map(|(report, _)| *report).collect(),
        }
    }

    /// All notices that were given before the barrier are acknowledged, or have lapsed.
    pub fn handle_settled(&mut self, Barrier { history, version }: Barrier) {
        if history == self.history {
            self.own.settled = self.own.settled.max(version);
        }
    }

    /// A write that may be acknowledged.
    pub fn poll_done(&mut self, now: Moment) -> Option<WriteId> {
        let settled = self.others.values().map(|(report, _)| report.settled).fold(self.own.settled, u64::min);
        let is_done = |&mut (_, version, lapses): &mut _| {
            now >= self.quiet_until && (version <= settled || lapses <= now)
        };
        self.waiting.pop_front_if(is_done).map(|(write, ..)| write)
    }

    pub fn has_writes(&self) -> bool {
        self.fresh.len() + self.asked.len() + self.waiting.len() > 0
    }

    pub fn others(&self) -> usize {
        self.others.len()
    }
}
