//! The sidecar's half: keeps the lease, asks for what decisions lack, and applies what it is told.

pub(crate) mod cache;
pub(crate) mod fetch;
pub(crate) mod local;
mod queries;
pub(crate) mod view;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::{EntityKey, Moment};
pub use cache::{CachedEntity, EntityCache, Unbounded};
use cache::{CachedSet, SetValues};
pub use fetch::{FetchRequest, Fetched, Response};
pub use local::{LeaseState, Local};
use queries::{Queries, Question, SentQuery};
pub use view::{Found, Next, Outcome, Read, View};

use crate::layout::Sets;
use crate::message::{Change, Down, ProtocolError, Up};
use crate::predictor::Strategy;

/// The share of a lease that a sidecar gives up, so that it stays *inside* the authority's while
/// their clocks' rates differ by less than this.
pub const DRIFT_MARGIN: f64 = 0.05;
/// The longest lease that is believed. It is far above what an authority may be set to, and far below an overflow.
pub(crate) const MAX_LEASE: Duration = Duration::from_secs(86_400);

/// What the sidecar wants done. `W` is the caller's handle on whoever waits for an answer.
#[derive(Debug)]
pub enum Output<W> {
    Send(Up),
    Answer(W, Response),
    /// The lease ran out with no renewal. Close the connection, and make another.
    Stalled,
    /// A copy changed strategy, from the first to the second.
    Switched(Strategy, Strategy),
    /// What was read of this entity, or with `None` of any, may be out of date. This comes before the notice's
    /// acknowledgement, so a stream that is stopped now has stopped before the write is done.
    Outdated(Option<EntityKey>),
}

enum Link {
    Down,
    /// A connection that began at this time, on which no welcome has come yet.
    Opening(Moment),
    Open {
        /// When to ask for the next renewal.
        renew_at: Moment,
        /// When the unanswered renewal was sent, if there is one.
        renewing: Option<Moment>,
    },
}

pub struct Sidecar<C, W> {
    local: Arc<Local<C>>,
    link: Link,
    queries: Queries<W>,
    /// Entities held from an earlier session, to be asked about as the connection has room.
    to_resume: Vec<EntityKey>,
    /// Whether the sets of those entities were numbered by another layout.
    is_regrouped: bool,
    is_relay: bool,
    outputs: VecDeque<Output<W>>,
}

impl<C: EntityCache, W> Sidecar<C, W> {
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

    /// A relay's upstream half, which does not cache attributes that are marked `relay = false`.
    pub(crate) fn for_relay(local: Arc<Local<C>>) -> Self {
        Self { is_relay: true, ..Self::new(local) }
    }

    /// Takes a new connection. `began` must be from before anything was sent on it (*lease inside*).
    pub fn handle_connect(&mut self, began: Moment) {
        self.handle_disconnect();
        self.link = Link::Opening(began);
    }

    /// Takes the loss of the connection. The lease runs on, as it does at the authority.
    pub fn handle_disconnect(&mut self) {
        // Listing a large cache takes a while, so it is not left until the next lease is running.
        if self.is_connected() {
            self.to_resume = self.local.cache.keys();
            self.is_regrouped = false;
        }
        self.link = Link::Down;
        self.outputs.retain(|output| !matches!(output, Output::Send(_)));
        self.outputs.extend(self.queries.abandon().map(|waiter| Output::Answer(waiter, Response::Lost)));
    }

    /// Gives up the lease: here first, and then at the authority.
    pub fn release(&mut self, now: Moment) {
        let connected = self.is_connected();
        self.update(|lease_state| lease_state.until = lease_state.until.min(now));
        self.link = Link::Down;
        self.handle_disconnect();
        if connected {
            self.outputs.push_back(Output::Send(Up::Release));
        }
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.link, Link::Open { .. })
    }

    /// Fetches sets of an entity, by a query of its own or by one that is already open.
    pub fn ask(&mut self, ask: FetchRequest, waiter: W) {
        if !self.is_connected() || ask.session != self.local.lease_state.load().session {
            return self.outputs.push_back(Output::Answer(waiter, Response::Lost));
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
        if self.is_connected() {
            self.outputs.push_back(Output::Send(Up::Used { type_name, names }));
        }
    }

    /// Takes a message from the authority. After an error, close the connection and call [`Self::handle_disconnect`].
    pub fn handle_message(&mut self, message: Down) -> Result<(), ProtocolError> {
        match (message, &mut self.link) {
            (Down::Welcome { lease, catalog }, &mut Link::Opening(began)) => {
                let lease = lease.min(MAX_LEASE);
                self.drop_consented();
                self.link = Link::Open { renew_at: began + lease / 4, renewing: None };
                let until = began + lease.mul_f64(1.0 - DRIFT_MARGIN);
                self.update(|lease_state| *lease_state = lease_state.next(until, catalog));
                self.outputs.push_back(Output::Outdated(None));
            }
            (Down::Grant { millis }, Link::Open { renew_at, renewing }) => {
                let lease = Duration::from_millis(millis.into()).min(MAX_LEASE);
                let sent = renewing.take().ok_or(ProtocolError("a grant answers no renewal"))?;
                *renew_at = sent + lease / 4;
                let until = sent + lease.mul_f64(1.0 - DRIFT_MARGIN);
                self.update(|lease_state| lease_state.until = lease_state.until.max(until));
            }
            (Down::Owned { type_name, names }, Link::Open { .. }) => {
                self.update(|lease_state| Arc::make_mut(&mut lease_state.catalog).own(&type_name, names));
                self.outputs.extend([Output::Outdated(None), Output::Send(Up::Ack { reads: Vec::new() })]);
            }
            // To decisions, a regrouping is a new session, so they ask about every copy again.
            (Down::Regrouped { catalog }, Link::Open { .. }) => {
                self.drop_consented();
                self.update(|lease_state| *lease_state = lease_state.next(lease_state.until, catalog));
                self.to_resume = self.local.cache.keys();
                self.is_regrouped = true;
                self.outputs.extend([Output::Outdated(None), Output::Send(Up::Ack { reads: Vec::new() })]);
            }
            (Down::Notice { key, version, sets }, Link::Open { .. }) => {
                self.apply_notice(key, version, sets)?
            }
            (Down::Reply { id, version, sets }, Link::Open { .. }) => self.apply_reply(id, version, sets)?,
            (Down::Listed { id, page }, Link::Open { .. }) => self.finish(id, &Response::Page(page))?,
            (Down::CaughtUp { id }, Link::Open { .. }) => self.finish(id, &Response::CaughtUp)?,
            (Down::Failed { id }, Link::Open { .. }) => self.finish(id, &Response::Failed)?,
            _ => return Err(ProtocolError("a message came out of turn")),
        }
        self.resume();
        Ok(())
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        let Link::Open { renew_at, renewing, .. } = &mut self.link else { return };
        if now >= self.local.lease_state.load().until {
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
            Link::Open { .. } => Some(self.local.lease_state.load().until),
            _ => None,
        }
    }

    pub fn poll_output(&mut self) -> Option<Output<W>> {
        self.outputs.pop_front().or_else(|| self.queries.next_to_send(&self.local.cache).map(Output::Send))
    }

    fn update(&self, change: impl FnOnce(&mut LeaseState)) {
        let mut lease_state = LeaseState::clone(&self.local.lease_state.load());
        change(&mut lease_state);
        self.local.lease_state.store(Arc::new(lease_state));
    }

    fn begin(&mut self, question: Question, waiter: Option<W>) {
        if !self.is_connected() {
            self.outputs.extend(waiter.map(|waiter| Output::Answer(waiter, Response::Lost)));
        } else if let Some(refused) = self.queries.begin(&self.local.asked, question, waiter) {
            self.outputs.push_back(Output::Answer(refused, Response::Failed));
        }
    }

    fn finish(&mut self, id: u64, answer: &Response) -> Result<(), ProtocolError> {
        let waiters = self.queries.finish(id)?;
        self.outputs.extend(waiters.into_iter().map(|waiter| Output::Answer(waiter, answer.clone())));
        Ok(())
    }

    /// Asks what changed among the copies that an earlier session subscribed to.
    fn resume(&mut self) {
        // A few at a time, so that renewals keep their turn.
        for _ in 0..1024 {
            if !self.queries.is_quiet() {
                return;
            }
            let Some(key) = self.to_resume.pop() else { return };
            let lease_state = self.local.lease_state.load();
            let Some(copy) = self
                .local
                .cache
                .get(&key)
                .filter(|c| c.session != lease_state.session && !c.subscribed.is_empty())
            else {
                continue;
            };
            // After a regrouping most sets can wait until they are read, but those with `max_stale` must be at
            // hand before an outage.
            let sets = if self.is_regrouped {
                lease_state.catalog.layout.sets_with_max_stale(key.type_name())
            } else {
                copy.subscribed
            };
            if !sets.is_empty() {
                self.begin(Question::Sets { key, sets, subscribe: false }, None);
            }
        }
    }

    /// Drops every set that rests on consent. It is for when subscriptions end without a notice for each.
    fn drop_consented(&self) {
        let copies = &self.local.cache;
        if self.local.lease_state.load().catalog.layout.has_consent() {
            for key in copies.keys() {
                let rest = copies.get(&key).and_then(|copy| copy.without(CachedSet::rests_on_consent));
                if let Some(rest) = rest {
                    copies.insert(key, Arc::new(rest));
                }
            }
        }
    }

    /// Puts a copy in the cache, leaving out the sets that may not be kept.
    fn keep(&self, key: &EntityKey, copy: &Arc<CachedEntity>) {
        let catalog = &self.local.lease_state.load().catalog;
        let is_never_at_relay = |name: &str| catalog.handling(key.type_name(), name).never_at_relay;
        let rest = copy.without(|slot| {
            (slot.rests_on_consent() && !copy.subscribed.has(slot.set))
                || (self.is_relay && slot.held.attributes.iter().any(|held| is_never_at_relay(&held.name)))
        });
        self.local.cache.insert(key.clone(), rest.map_or_else(|| copy.clone(), Arc::new));
    }

    /// Starts the next copy of an entity from the cached one, in the current session and at `version`.
    fn revise(&self, old: Option<Arc<CachedEntity>>, version: u64) -> Result<CachedEntity, ProtocolError> {
        let session = self.local.lease_state.load().session;
        match old.as_deref().cloned().unwrap_or_default() {
            copy if copy.session != session => {
                Ok(CachedEntity { session, version, subscribed: Sets::default(), ..copy })
            }
            copy if copy.version <= version => Ok(CachedEntity { version, ..copy }),
            _ => Err(ProtocolError("an entity's version went back")),
        }
    }

    fn put(&mut self, copy: &mut CachedEntity, slot: CachedSet, subscribed: bool) {
        let to = slot.strategy;
        let from = copy.put(slot, subscribed).filter(|from| *from != to);
        self.outputs.extend(from.map(|from| Output::Switched(from, to)));
    }

    fn apply_notice(
        &mut self,
        key: EntityKey,
        version: u64,
        changes: Vec<Change>,
    ) -> Result<(), ProtocolError> {
        let mut copy = self.revise(self.local.cache.get(&key), version)?;
        let mut reads = Vec::with_capacity(changes.len());
        for Change { set, strategy, attributes } in changes {
            let old = copy.slot(set).map(|slot| slot.held.clone());
            reads.push(old.as_ref().map(|held| held.take_reads()));
            if let Some(old) = old {
                // Without a push the old value is kept, unreadable: it may yet be "not modified".
                let pushed = attributes.is_some();
                self.put(
                    &mut copy,
                    CachedSet { set, strategy, held: attributes.map_or(old, SetValues::new) },
                    pushed,
                );
            }
        }
        if !copy.sets.is_empty() {
            self.keep(&key, &Arc::new(copy));
        }
        self.outputs.extend([Output::Outdated(Some(key)), Output::Send(Up::Ack { reads })]);
        Ok(())
    }

    fn apply_reply(&mut self, id: u64, version: u64, changes: Vec<Change>) -> Result<(), ProtocolError> {
        let SentQuery { key, sets, offered } = self.queries.sent(id)?;
        if !changes.iter().map(|change| change.set).eq(sets.iter()) {
            return Err(ProtocolError("a reply has other sets than its query"));
        }
        let mut copy = self.revise(self.local.cache.get(&key), version)?;
        let mut modified = Sets::default();
        for Change { set, strategy, attributes } in changes {
            let held = if let Some(attributes) = attributes {
                modified.add(set);
                SetValues::new(attributes)
            } else {
                // What the query offered, which the cache may have dropped or replaced since.
                let slot = offered.as_ref().and_then(|offered| offered.slot(set));
                slot.ok_or(ProtocolError("a set that was not held is not modified"))?.held.clone()
            };
            self.put(&mut copy, CachedSet { set, strategy, held }, strategy != Strategy::Validate);
        }
        let copy = Arc::new(copy);
        self.keep(&key, &copy);
        self.finish(id, &Response::Fetched(Fetched { key, copy, query: id, sets, modified }))
    }
}
