//! The sidecar's half: keeps the lease, asks for what decisions lack, and applies what it is told.

mod copies;
mod queries;
mod view;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::EntityKey;
use attrium_model::clock::Moment;

use crate::{Change, Down, Garbled, Page, Sets, Strategy, Up};
pub use copies::{Copies, Copy, Local, Standing, Unbounded};
use copies::{Held, Slot};
use queries::{Queries, Question};
pub use view::{Found, Next, Outcome, Read, View};

/// The share of a lease that a sidecar gives up, so that it stays *inside* the authority's while
/// their clocks' rates differ by less than this.
pub const DRIFT_MARGIN: f64 = 0.05;
/// Far above what an authority may be set to, and far below an overflow.
pub(crate) const MAX_LEASE: Duration = Duration::from_secs(86_400);

/// What a decision needs of one entity.
#[derive(Clone, Debug)]
pub struct Ask {
    pub key: EntityKey,
    sets: Sets,
    /// The session under whose layout the sets are numbered.
    session: u64,
    /// The number of the first query asked after the decision began.
    ticket: u64,
    /// Whether an earlier query is worth waiting for, in the hope that its reply subscribes.
    patient: bool,
    /// Whether the reply must subscribe, whatever the predictor says.
    subscribe: bool,
}

impl Ask {
    pub(crate) fn subscribing(key: EntityKey, sets: Sets, session: u64) -> Self {
        Self { key, sets, session, ticket: 0, patient: true, subscribe: true }
    }
}

/// What came of an [`Ask`]. Give it to [`View::accept`].
#[derive(Clone, Debug)]
pub struct Fetched {
    key: EntityKey,
    /// The copy just as the reply left it.
    pub(crate) copy: Arc<Copy>,
    query: u64,
    sets: Sets,
    /// The sets whose values came with the reply.
    modified: Sets,
}

/// What a waiter gets.
#[derive(Clone, Debug)]
pub enum Answer {
    Fetched(Fetched),
    Page(Page),
    CaughtUp,
    /// The connection ended first. Ask again in the next session.
    Lost,
    /// The authority could not read its store, or too many queries wait.
    Failed,
}

/// What the sidecar wants done. `W` is the caller's handle on whoever waits for an answer.
#[derive(Debug)]
pub enum Output<W> {
    Send(Up),
    Answer(W, Answer),
    /// The lease ran out with no renewal. Close the connection, and make another.
    Stalled,
    /// A copy changed strategy, from the first to the second.
    Switched(Strategy, Strategy),
    /// What was read of this entity, or with `None` of any, may be out of date. It comes before the
    /// acknowledgement, so whatever is stopped now has stopped before the write is done.
    Outdated(Option<EntityKey>),
}

enum Link {
    Down,
    /// Connecting began then, and no welcome has come.
    Opening(Moment),
    Open {
        renew_at: Moment,
        renewing: Option<Moment>,
    },
}

pub struct Sidecar<C, W> {
    local: Arc<Local<C>>,
    link: Link,
    queries: Queries<W>,
    /// Entities held from an earlier session, to be asked about as the connection has room.
    to_resume: Vec<EntityKey>,
    /// Whether their sets had other numbers.
    is_regrouped: bool,
    is_relay: bool,
    outputs: VecDeque<Output<W>>,
}

impl<C: Copies, W> Sidecar<C, W> {
    pub fn new(local: Arc<Local<C>>) -> Self {
        Self {
            local,
            link: Link::Down,
            queries: Queries::default(),
            to_resume: Vec::new(),
            is_regrouped: false,
            is_relay: false,
            outputs: VecDeque::new(),
        }
    }

    /// One that keeps no copy of what no relay may keep.
    pub(crate) fn for_relay(local: Arc<Local<C>>) -> Self {
        Self { is_relay: true, ..Self::new(local) }
    }

    /// A connection is there. `began` is from before anything was sent on it (*lease inside*).
    pub fn handle_connect(&mut self, began: Moment) {
        self.handle_disconnect();
        self.link = Link::Opening(began);
    }

    /// The connection is gone. The lease runs on, as it does at the authority.
    pub fn handle_disconnect(&mut self) {
        // Listing a large cache takes a while, so it is not left until the next lease is running.
        if self.is_connected() {
            (self.to_resume, self.is_regrouped) = (self.local.copies.keys(), false);
        }
        self.link = Link::Down;
        self.outputs.retain(|output| !matches!(output, Output::Send(_)));
        self.outputs.extend(self.queries.abandon().map(|waiter| Output::Answer(waiter, Answer::Lost)));
    }

    /// Gives up the lease: here first, and then at the authority.
    pub fn release(&mut self, now: Moment) {
        let connected = self.is_connected();
        self.update(|standing| standing.until = standing.until.min(now));
        self.link = Link::Down;
        self.handle_disconnect();
        self.outputs.extend(connected.then_some(Output::Send(Up::Release)));
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.link, Link::Open { .. })
    }

    pub fn ask(&mut self, ask: Ask, waiter: W) {
        if !self.is_connected() || ask.session != self.local.standing.load().session {
            return self.outputs.push_back(Output::Answer(waiter, Answer::Lost));
        }
        if let Some(waiter) = self.queries.share(&ask, waiter) {
            self.begin(
                Question::Sets { key: ask.key, sets: ask.sets, subscribe: ask.subscribe },
                Some(waiter),
            );
        }
    }

    /// Asks for the entities of a type whose ids come after `after`.
    pub fn list(&mut self, type_name: String, after: String, waiter: W) {
        self.begin(Question::List { type_name, after }, Some(waiter));
    }

    pub(crate) fn catch_up(&mut self, waiter: W) {
        self.begin(Question::CatchUp, Some(waiter));
    }

    /// Reports names that one decision read of one entity.
    pub fn report(&mut self, type_name: String, names: Vec<String>) {
        self.outputs.extend(self.is_connected().then_some(Output::Send(Up::Used { type_name, names })));
    }

    /// After an error, close the connection and call [`Self::handle_disconnect`].
    pub fn handle_message(&mut self, message: Down) -> Result<(), Garbled> {
        match (message, &mut self.link) {
            (Down::Welcome { lease, catalog }, &mut Link::Opening(began)) => {
                let lease = lease.min(MAX_LEASE);
                self.drop_consented();
                self.link = Link::Open { renew_at: began + lease / 4, renewing: None };
                let until = began + lease.mul_f64(1.0 - DRIFT_MARGIN);
                self.update(|standing| *standing = standing.next(until, catalog));
                self.outputs.push_back(Output::Outdated(None));
            }
            (Down::Grant { millis }, Link::Open { renew_at, renewing }) => {
                let lease = Duration::from_millis(millis.into()).min(MAX_LEASE);
                let sent = renewing.take().ok_or(Garbled("a grant answers no renewal"))?;
                *renew_at = sent + lease / 4;
                let until = sent + lease.mul_f64(1.0 - DRIFT_MARGIN);
                self.update(|standing| standing.until = standing.until.max(until));
            }
            (Down::Owned { type_name, names }, Link::Open { .. }) => {
                self.update(|standing| Arc::make_mut(&mut standing.catalog).own(&type_name, names));
                self.outputs.extend([Output::Outdated(None), Output::Send(Up::Ack { reads: Vec::new() })]);
            }
            // To decisions it is a new session, whose copies they must ask about again.
            (Down::Regrouped { catalog }, Link::Open { .. }) => {
                self.drop_consented();
                self.update(|standing| *standing = standing.next(standing.until, catalog));
                (self.to_resume, self.is_regrouped) = (self.local.copies.keys(), true);
                self.outputs.extend([Output::Outdated(None), Output::Send(Up::Ack { reads: Vec::new() })]);
            }
            (Down::Notice { key, version, sets }, Link::Open { .. }) => {
                self.apply_notice(key, version, sets)?
            }
            (Down::Reply { id, version, sets }, Link::Open { .. }) => self.apply_reply(id, version, sets)?,
            (Down::Listed { id, page }, Link::Open { .. }) => self.finish(id, &Answer::Page(page))?,
            (Down::CaughtUp { id }, Link::Open { .. }) => self.finish(id, &Answer::CaughtUp)?,
            (Down::Failed { id }, Link::Open { .. }) => self.finish(id, &Answer::Failed)?,
            _ => return Err(Garbled("a message came out of turn")),
        }
        self.resume();
        Ok(())
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        let Link::Open { renew_at, renewing, .. } = &mut self.link else { return };
        if now >= self.local.standing.load().until {
            self.handle_disconnect();
            self.outputs.push_back(Output::Stalled);
        } else if renewing.is_none() && now >= *renew_at {
            *renewing = Some(now);
            self.outputs.push_back(Output::Send(Up::Renew));
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Moment> {
        match self.link {
            Link::Open { renewing: None, renew_at, .. } => Some(renew_at),
            Link::Open { .. } => Some(self.local.standing.load().until),
            _ => None,
        }
    }

    pub fn poll_output(&mut self) -> Option<Output<W>> {
        self.outputs.pop_front().or_else(|| self.queries.next_to_send(&self.local.copies).map(Output::Send))
    }

    fn update(&self, change: impl FnOnce(&mut Standing)) {
        let mut standing = Standing::clone(&self.local.standing.load());
        change(&mut standing);
        self.local.standing.store(Arc::new(standing));
    }

    fn begin(&mut self, question: Question, waiter: Option<W>) {
        if !self.is_connected() {
            self.outputs.extend(waiter.map(|waiter| Output::Answer(waiter, Answer::Lost)));
        } else if let Some(refused) = self.queries.begin(&self.local.asked, question, waiter) {
            self.outputs.push_back(Output::Answer(refused, Answer::Failed));
        }
    }

    fn finish(&mut self, id: u64, answer: &Answer) -> Result<(), Garbled> {
        let waiters = self.queries.finish(id)?;
        self.outputs.extend(waiters.into_iter().map(|waiter| Output::Answer(waiter, answer.clone())));
        Ok(())
    }

    /// Asks what changed among the copies that an earlier session subscribed to.
    fn resume(&mut self) {
        // A few at a time, so that renewals keep their turn.
        for _ in 0..1024 {
            let Some(key) = self.queries.is_quiet().then(|| self.to_resume.pop()).flatten() else { return };
            let standing = self.local.standing.load();
            let Some(copy) = self
                .local
                .copies
                .get(&key)
                .filter(|c| c.session != standing.session && !c.subscribed.is_empty())
            else {
                continue;
            };
            // Other sets can wait until they are read, but these must be at hand before an outage.
            let sets = if self.is_regrouped {
                standing.catalog.layout.outlasting(key.type_name())
            } else {
                copy.subscribed
            };
            if !sets.is_empty() {
                self.begin(Question::Sets { key, sets, subscribe: false }, None);
            }
        }
    }

    /// Subscriptions are ending with no notice for each.
    fn drop_consented(&self) {
        let copies = &self.local.copies;
        if self.local.standing.load().catalog.layout.has_consent() {
            for key in copies.keys() {
                let rest = copies.get(&key).and_then(|copy| copy.without(Slot::rests_on_consent));
                rest.into_iter().for_each(|rest| copies.insert(key.clone(), Arc::new(rest)));
            }
        }
    }

    /// Puts a copy in the cache, but for the sets that may not be kept.
    fn keep(&self, key: &EntityKey, copy: &Arc<Copy>) {
        let catalog = &self.local.standing.load().catalog;
        let rest = copy.without(|slot| {
            (slot.rests_on_consent() && !copy.subscribed.has(slot.set))
                || (self.is_relay
                    && slot
                        .held
                        .attributes
                        .iter()
                        .any(|held| catalog.handling(key.type_name(), &held.name).never_at_relay))
        });
        self.local.copies.insert(key.clone(), rest.map_or_else(|| copy.clone(), Arc::new));
    }

    /// A copy to build on, brought to this session and `version`.
    fn revise(&self, old: Option<Arc<Copy>>, version: u64) -> Result<Copy, Garbled> {
        let session = self.local.standing.load().session;
        match old.as_deref().cloned().unwrap_or_default() {
            copy if copy.session != session => {
                Ok(Copy { session, version, subscribed: Sets::default(), ..copy })
            }
            copy if copy.version <= version => Ok(Copy { version, ..copy }),
            _ => Err(Garbled("an entity's version went back")),
        }
    }

    fn put(&mut self, copy: &mut Copy, slot: Slot, subscribed: bool) {
        let to = slot.strategy;
        let from = copy.put(slot, subscribed).filter(|from| *from != to);
        self.outputs.extend(from.map(|from| Output::Switched(from, to)));
    }

    fn apply_notice(&mut self, key: EntityKey, version: u64, changes: Vec<Change>) -> Result<(), Garbled> {
        let mut copy = self.revise(self.local.copies.get(&key), version)?;
        let mut reads = Vec::with_capacity(changes.len());
        for Change { set, strategy, attributes } in changes {
            let old = copy.slot(set).map(|slot| slot.held.clone());
            reads.push(old.as_ref().map(|held| held.take_reads()));
            if let Some(old) = old {
                // Without a push the old value is kept, unreadable: it may yet be "not modified".
                let pushed = attributes.is_some();
                self.put(&mut copy, Slot { set, strategy, held: attributes.map_or(old, Held::new) }, pushed);
            }
        }
        if !copy.sets.is_empty() {
            self.keep(&key, &Arc::new(copy));
        }
        self.outputs.extend([Output::Outdated(Some(key)), Output::Send(Up::Ack { reads })]);
        Ok(())
    }

    fn apply_reply(&mut self, id: u64, version: u64, changes: Vec<Change>) -> Result<(), Garbled> {
        let (key, sets, offered) = self.queries.asked(id)?;
        if !changes.iter().map(|change| change.set).eq(sets.iter()) {
            return Err(Garbled("a reply has other sets than its query"));
        }
        let mut copy = self.revise(self.local.copies.get(&key), version)?;
        let mut modified = Sets::default();
        for Change { set, strategy, attributes } in changes {
            let held = if let Some(attributes) = attributes {
                modified.add(set);
                Held::new(attributes)
            } else {
                // What the query offered, which the cache may have dropped or replaced since.
                let slot = offered.as_ref().and_then(|offered| offered.slot(set));
                slot.ok_or(Garbled("a set that was not held is not modified"))?.held.clone()
            };
            self.put(&mut copy, Slot { set, strategy, held }, strategy != Strategy::Validate);
        }
        let copy = Arc::new(copy);
        self.keep(&key, &copy);
        self.finish(id, &Answer::Fetched(Fetched { key, copy, query: id, sets, modified }))
    }
}
