//! Leases, unacknowledged notices, and the writes that wait for them.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use attrium_model::EntityKey;
use attrium_model::clock::Moment;

use super::{Output, SessionId, Settings, WriteId};
use crate::{Access, Catalog, Down, Garbled, MAX_QUERIES, SetId};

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

struct Notice {
    subject: Subject,
    writes: Vec<WriteId>,
    /// When the lease that ran as it was sent ends. Any later one is granted behind it on the same
    /// connection, so from then on no write need wait for it.
    lapses: Moment,
}

struct Session {
    access: Arc<Access>,
    expires: Moment,
    /// How many notices it has acknowledged, which is the number of the first in `unacked`.
    acked: u64,
    unacked: VecDeque<Notice>,
    /// How many of those have lapsed.
    lapsed: usize,
    /// When a renewal came that is held back.
    renewal: Option<Moment>,
    queries: usize,
}

impl Session {
    fn due(&self) -> Moment {
        self.unacked.get(self.lapsed).map_or(self.expires, |notice| notice.lapses)
    }
}

pub struct Sessions {
    lease: Duration,
    quiet_until: Moment,
    /// No lease ends after this.
    pub vouched: Moment,
    next: SessionId,
    open: BTreeMap<SessionId, Session>,
    /// Sessions whose renewals wait for `vouched` to move.
    unvouched: Vec<SessionId>,
    /// By entity, or `None` for names: each session's latest notice, while writes must wait for it.
    outstanding: HashMap<Option<EntityKey>, BTreeMap<SessionId, u64>>,
    /// How many things each write still waits for.
    waiting: HashMap<WriteId, usize>,
    /// Writes that wait for `quiet_until`.
    early: Vec<WriteId>,
}

impl Sessions {
    pub fn new(Settings { lease, quiet_until, vouched, .. }: Settings) -> Self {
        let (next, open, unvouched, outstanding, waiting, early) = Default::default();
        Self { lease, quiet_until, vouched, next, open, unvouched, outstanding, waiting, early }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn leases(&self) -> impl Iterator<Item = (SessionId, &Access, Moment)> {
        self.open.iter().map(|(id, session)| (*id, &*session.access, session.expires))
    }

    pub fn is_open(&self, id: SessionId) -> bool {
        self.open.contains_key(&id)
    }

    pub fn access(&self, id: SessionId) -> Option<Arc<Access>> {
        self.open.get(&id).map(|session| session.access.clone())
    }

    /// The sidecar counts its lease from before its request `arrived`.
    pub fn open(
        &mut self,
        catalog: Catalog,
        arrived: Moment,
        now: Moment,
        outputs: &mut Outputs,
    ) -> SessionId {
        self.next += 1;
        let (expires, (acked, unacked, lapsed, renewal, queries)) =
            (self.vouched.min(now + self.lease), Default::default());
        self.open.insert(
            self.next,
            Session { access: catalog.access.clone(), expires, acked, unacked, lapsed, renewal, queries },
        );
        outputs.push_back(Output::Send(
            self.next,
            Down::Welcome { lease: expires.saturating_sub(arrived), catalog },
        ));
        self.next
    }

    /// Ends a session that holds no lease any more.
    pub fn close(&mut self, id: SessionId, outputs: &mut Outputs) {
        self.lapse(id, Moment::MAX, outputs);
        outputs.extend(self.open.remove(&id).map(|_| Output::Close(id)));
    }

    /// Forgets every session and every write, as a crash would.
    pub fn abandon(&mut self, outputs: &mut Outputs) {
        outputs.extend(std::mem::take(&mut self.open).into_keys().map(Output::Close));
        (self.vouched, self.unvouched, self.outstanding, self.waiting) = Default::default();
    }

    /// A renewal counts from its arrival, and waits while a notice has lapsed. It does not wait for
    /// any other: a relay acknowledges late when one sidecar below it is silent, and the rest must
    /// keep their leases.
    pub fn renew(&mut self, id: SessionId, now: Moment, outputs: &mut Outputs) {
        if self.open.get_mut(&id).is_some_and(|session| session.renewal.replace(now).is_none()) {
            self.grant_if_due(id, outputs);
        }
    }

    pub fn vouch(&mut self, until: Moment, outputs: &mut Outputs) {
        if until > self.vouched {
            self.vouched = until;
            std::mem::take(&mut self.unvouched).into_iter().for_each(|id| self.grant_if_due(id, outputs));
        }
    }

    fn grant_if_due(&mut self, id: SessionId, outputs: &mut Outputs) {
        let Some(session) = self.open.get_mut(&id).filter(|session| session.lapsed == 0) else { return };
        if session.renewal.is_some() && self.vouched <= session.expires {
            self.unvouched.push(id);
        } else if let Some(arrived) = session.renewal.take() {
            session.expires = session.expires.max(self.vouched.min(arrived + self.lease));
            let millis = session.expires.saturating_sub(arrived).as_millis().try_into().unwrap_or(u32::MAX);
            outputs.push_back(Output::Send(id, Down::Grant { millis }));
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
        session.unacked.push_back(Notice { subject, writes: Vec::new(), lapses: session.expires });
        outputs.push_back(Output::Send(id, notice));
    }

    /// Tells every session of a change to the catalog.
    pub fn announce(&mut self, message: impl Fn(Arc<Access>) -> Down, outputs: &mut Outputs) {
        for (id, access) in
            Vec::from_iter(self.open.iter().map(|(id, session)| (*id, session.access.clone())))
        {
            self.notify(id, Subject::Names, message(access), outputs);
        }
    }

    pub fn ack(&mut self, id: SessionId, outputs: &mut Outputs) -> Result<Subject, Garbled> {
        let unasked = Garbled("an acknowledgement answers no notice");
        let session = self.open.get_mut(&id).ok_or(unasked)?;
        let Notice { subject, writes, .. } = session.unacked.pop_front().ok_or(unasked)?;
        let (number, had_lapsed) = (session.acked, session.lapsed > 0);
        (session.acked, session.lapsed) = (number + 1, session.lapsed.saturating_sub(1));
        if had_lapsed {
            self.grant_if_due(id, outputs);
        } else {
            self.settle(id, number, subject.key(), writes, outputs);
        }
        Ok(subject)
    }

    fn lapse(&mut self, id: SessionId, now: Moment, outputs: &mut Outputs) {
        while let Some(session) = self.open.get_mut(&id)
            && let Some(notice) =
                session.unacked.get_mut(session.lapsed).filter(|notice| notice.lapses <= now)
        {
            let (number, about, writes) = (
                session.acked + session.lapsed as u64,
                notice.subject.key(),
                std::mem::take(&mut notice.writes),
            );
            session.lapsed += 1;
            self.settle(id, number, about, writes, outputs);
        }
    }

    /// Holds a write until no notice about its entity, or about new names, is outstanding,
    /// whichever write caused it.
    pub fn await_notices(&mut self, write: WriteId, key: &EntityKey, now: Moment, outputs: &mut Outputs) {
        let mut awaited = 0;
        for (id, number) in
            [Some(key.clone()), None].iter().filter_map(|about| self.outstanding.get(about)).flatten()
        {
            if let Some(session) = self.open.get_mut(id)
                && let Some(Notice { writes, .. }) =
                    session.unacked.get_mut((number - session.acked) as usize)
            {
                writes.push(write);
                awaited += 1;
            }
        }
        self.hold(write, awaited, now, outputs);
    }

    /// Notices are acknowledged in order, so it is enough to wait for each session's last.
    pub fn await_all(&mut self, write: WriteId, now: Moment, outputs: &mut Outputs) {
        let last = self
            .open
            .values_mut()
            .filter_map(|session| session.unacked.range_mut(session.lapsed..).next_back());
        let awaited = last.map(|notice| notice.writes.push(write)).count();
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
        let due = self.open.iter().filter(|(_, session)| session.due() <= now);
        for (id, expires) in Vec::from_iter(due.map(|(id, session)| (*id, session.expires))) {
            if expires <= now { self.close(id, outputs) } else { self.lapse(id, now, outputs) }
        }
        if now >= self.quiet_until {
            let early = std::mem::take(&mut self.early);
            self.release(early, outputs);
        }
    }

    pub fn next_expiry(&self, now: Moment) -> Moment {
        let quiet = (now < self.quiet_until || !self.early.is_empty()).then_some(self.quiet_until);
        self.open.values().map(Session::due).chain(quiet).fold(now + self.lease, Moment::min)
    }

    fn settle(
        &mut self,
        id: SessionId,
        number: u64,
        about: Option<EntityKey>,
        writes: Vec<WriteId>,
        outputs: &mut Outputs,
    ) {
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
