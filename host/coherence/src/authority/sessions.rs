//! Leases, unacknowledged notices, and the writes that wait for them.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use attrium_model::EntityKey;
use attrium_model::clock::Moment;

use super::{Output, SessionId, WriteId};
use crate::{Catalog, Down, Garbled, MAX_QUERIES, SetId};

type Outputs = VecDeque<Output>;

/// What a notice is about.
pub enum Subject {
    /// Newly owned names, or new sets.
    Names,
    /// An entity, with the sets that were written and their sizes.
    Entity { key: EntityKey, written: Vec<(SetId, usize)> },
}

impl Subject {
    fn key(&self) -> Option<EntityKey> {
        match self {
            Self::Names => None,
            Self::Entity { key, .. } => Some(key.clone()),
        }
    }
}

struct Session {
    expires: Moment,
    /// How many notices it has acknowledged, which is the number of the first in `unacked`.
    acked: u64,
    unacked: VecDeque<(Subject, Vec<WriteId>)>,
    /// A renewal that is held back: when it came, and how many notices had been sent by then.
    renewal: Option<(Moment, u64)>,
    queries: usize,
}

pub struct Sessions {
    lease: Duration,
    quiet_until: Moment,
    next: SessionId,
    open: BTreeMap<SessionId, Session>,
    /// By entity, or `None` for names: each session's latest notice, while it is unacknowledged.
    outstanding: HashMap<Option<EntityKey>, BTreeMap<SessionId, u64>>,
    /// How many things each write still waits for.
    waiting: HashMap<WriteId, usize>,
    /// Writes that wait for `quiet_until`.
    early: Vec<WriteId>,
}

impl Sessions {
    pub fn new(lease: Duration, quiet_until: Moment) -> Self {
        let (open, outstanding, waiting, early) = Default::default();
        Self { lease, quiet_until, next: 0, open, outstanding, waiting, early }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn is_open(&self, id: SessionId) -> bool {
        self.open.contains_key(&id)
    }

    pub fn open(&mut self, now: Moment, catalog: Catalog, outputs: &mut Outputs) -> SessionId {
        self.next += 1;
        let session = Session {
            expires: now + self.lease,
            acked: 0,
            unacked: VecDeque::new(),
            renewal: None,
            queries: 0,
        };
        self.open.insert(self.next, session);
        outputs.push_back(Output::Send(self.next, Down::Welcome { lease: self.lease, catalog }));
        self.next
    }

    /// Ends a session that holds no lease any more.
    pub fn close(&mut self, id: SessionId, outputs: &mut Outputs) {
        let Some(session) = self.open.remove(&id) else { return };
        outputs.push_back(Output::Close(id));
        for (number, (subject, writes)) in (session.acked..).zip(session.unacked) {
            self.settle(id, number, &subject, writes, outputs);
        }
    }

    /// A renewal waits for the notices sent before it, and counts from its arrival. So a sidecar
    /// that does not acknowledge a notice loses its lease within one lease of that notice.
    pub fn renew(&mut self, id: SessionId, now: Moment, outputs: &mut Outputs) {
        if let Some(session) = self.open.get_mut(&id) {
            session.renewal = Some((now, session.acked + session.unacked.len() as u64));
            self.grant_if_due(id, outputs);
        }
    }

    fn grant_if_due(&mut self, id: SessionId, outputs: &mut Outputs) {
        if let Some(session) = self.open.get_mut(&id)
            && let Some((arrived, _)) = session.renewal.take_if(|(_, sent)| *sent <= session.acked)
        {
            session.expires = session.expires.max(arrived + self.lease);
            outputs.push_back(Output::Send(id, Down::Grant));
        }
    }

    pub fn begin_query(&mut self, id: SessionId) -> Result<(), Garbled> {
        let session = self.open.get_mut(&id).filter(|session| session.queries < MAX_QUERIES);
        session.map(|session| session.queries += 1).ok_or(Garbled("too many queries are unanswered"))
    }

    /// Returns whether the session is still there to be answered.
    pub fn end_query(&mut self, id: SessionId) -> bool {
        self.open.get_mut(&id).map(|session| session.queries = session.queries.saturating_sub(1)).is_some()
    }

    pub fn notify(&mut self, id: SessionId, subject: Subject, notice: Down, outputs: &mut Outputs) {
        let Some(session) = self.open.get_mut(&id) else { return };
        self.outstanding
            .entry(subject.key())
            .or_default()
            .insert(id, session.acked + session.unacked.len() as u64);
        session.unacked.push_back((subject, Vec::new()));
        outputs.push_back(Output::Send(id, notice));
    }

    /// Tells every session of a change to the catalog.
    pub fn announce(&mut self, names: &Down, outputs: &mut Outputs) {
        for id in Vec::from_iter(self.open.keys().copied()) {
            self.notify(id, Subject::Names, names.clone(), outputs);
        }
    }

    pub fn ack(&mut self, id: SessionId, outputs: &mut Outputs) -> Result<Subject, Garbled> {
        let unasked = Garbled("an acknowledgement answers no notice");
        let session = self.open.get_mut(&id).ok_or(unasked)?;
        let (subject, writes) = session.unacked.pop_front().ok_or(unasked)?;
        let number = session.acked;
        session.acked += 1;
        self.settle(id, number, &subject, writes, outputs);
        self.grant_if_due(id, outputs);
        Ok(subject)
    }

    /// Holds a write until no notice about its entity, or about new names, is outstanding,
    /// whichever write caused it.
    pub fn await_notices(&mut self, write: WriteId, key: &EntityKey, now: Moment, outputs: &mut Outputs) {
        let mut awaited = 0;
        for (id, number) in
            [Some(key.clone()), None].iter().filter_map(|about| self.outstanding.get(about)).flatten()
        {
            if let Some(session) = self.open.get_mut(id)
                && let Some((_, writes)) = session.unacked.get_mut((number - session.acked) as usize)
            {
                writes.push(write);
                awaited += 1;
            }
        }
        self.hold(write, awaited, now, outputs);
    }

    /// Notices are acknowledged in order, so it is enough to wait for each session's last.
    pub fn await_all(&mut self, write: WriteId, now: Moment, outputs: &mut Outputs) {
        let last = self.open.values_mut().filter_map(|session| session.unacked.back_mut());
        let awaited = last.map(|(_, writes)| writes.push(write)).count();
        self.hold(write, awaited, now, outputs);
    }

    fn hold(&mut self, write: WriteId, mut awaited: usize, now: Moment, outputs: &mut Outputs) {
        if now < self.quiet_until {
            self.early.push(write);
            awaited += 1;
        }
        match awaited {
            0 => outputs.push_back(Output::Done(write)),
            _ => drop(self.waiting.insert(write, awaited)),
        }
    }

    pub fn expire(&mut self, now: Moment, outputs: &mut Outputs) {
        for id in
            Vec::from_iter(self.open.iter().filter(|(_, session)| session.expires <= now).map(|(id, _)| *id))
        {
            self.close(id, outputs);
        }
        if now >= self.quiet_until {
            let early = std::mem::take(&mut self.early);
            self.release(early, outputs);
        }
    }

    pub fn next_expiry(&self, now: Moment) -> Moment {
        let quiet = (now < self.quiet_until || !self.early.is_empty()).then_some(self.quiet_until);
        self.open.values().map(|session| session.expires).chain(quiet).fold(now + self.lease, Moment::min)
    }

    fn settle(
        &mut self,
        id: SessionId,
        number: u64,
        subject: &Subject,
        writes: Vec<WriteId>,
        outputs: &mut Outputs,
    ) {
        let about = subject.key();
        if let Some(latest) =
            self.outstanding.get_mut(&about).filter(|latest| latest.get(&id) == Some(&number))
        {
            latest.remove(&id);
            if latest.is_empty() {
                self.outstanding.remove(&about);
            }
        }
        self.release(writes, outputs);
    }

    fn release(&mut self, writes: Vec<WriteId>, outputs: &mut Outputs) {
        for write in writes {
            match self.waiting.get_mut(&write) {
                Some(awaited @ 2..) => *awaited -= 1,
                _ => outputs.extend(self.waiting.remove(&write).map(|_| Output::Done(write))),
            }
        }
    }
}
