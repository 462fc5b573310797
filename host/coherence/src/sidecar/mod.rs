//! The sidecar's half: keeps the lease, asks for what decisions lack, and applies what it is told.

mod apply;
pub(crate) mod cache;
mod evictions;
pub(crate) mod fetch;
pub(crate) mod local;
mod notices;
mod pin;
mod queries;
pub(crate) mod view;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::{EntityKey, Moment};
use cache::CachedSet;
pub use cache::{CachedEntity, CachedList, EntityCache, Unbounded};
pub use evictions::Evictions;
use fetch::Wanted;
pub use fetch::{Answered, Candidate, FetchRequest, Fetched, Listed, Response};
pub use local::{LeaseState, Local};
pub use pin::Outcome;
use queries::{Queries, Question};
pub use view::{Found, Next, Position, Read, View};

use crate::index::{IndexAnswer, IndexRequest, Obstacle, Unanswered};
use crate::message::{Down, Frame, MAX_EVICTED, Protocol, ProtocolError, Up};
use crate::predictor::Strategy;
use crate::query::Intent;
use crate::units::{Assembler, frames_of};

/// The share of a lease that a sidecar gives up, so that it stays *inside* the authority's while
/// their clocks' rates differ by less than this.
pub const DRIFT_MARGIN: f64 = 0.05;
/// The longest lease that is believed. It is far above what an authority may be set to, and far below an overflow.
pub(crate) const MAX_LEASE: Duration = Duration::from_secs(86_400);

const OUT_OF_TURN: ProtocolError = ProtocolError("a message came out of turn");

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
    assembler: Assembler<Down>,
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
            assembler: Assembler::new(Protocol::V2),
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
    pub fn handle_connect(&mut self, protocol: Protocol, began: Moment) {
        self.handle_disconnect();
        self.assembler = Assembler::new(protocol);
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

    /// Fetches what a decision lacks, by queries of its own or by ones that are already open.
    pub fn ask(&mut self, request: FetchRequest, waiter: W) {
        if !self.is_connected() || request.session != self.local.lease_state.load().session {
            self.outputs.push_back(Output::Answer(waiter, Response::Lost));
        } else if self.queries.has_room(request.entities.len()) {
            self.queries.fetch(&self.local.asked, self.assembler.protocol(), request, waiter);
        } else {
            self.outputs.push_back(Output::Answer(waiter, Response::Failed));
        }
    }

    /// Asks for the entities of a type whose ids come after `after`.
    pub fn list(&mut self, type_name: String, after: String, waiter: W) {
        self.begin(Question::List { type_name, after }, Some(waiter));
    }

    /// Puts a question to the store's index.
    pub fn ask_index(&mut self, request: IndexRequest, waiter: W) {
        if self.assembler.protocol() != Protocol::V1 {
            return self.begin(Question::Index(request), Some(waiter));
        }
        let cause = "the authority, or a relay on the way, is of a release that has no index";
        let answer = IndexAnswer::Unanswered(Unanswered::new(Obstacle::OldServer, cause));
        let answered = Answered { answer, state: self.local.lease_state() };
        self.outputs.push_back(Output::Answer(waiter, Response::Answered(answered)));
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

    /// Asks the authority to end the subscriptions to those of some entities that are neither cached nor asked for.
    pub fn report_evicted(&mut self, mut keys: Vec<EntityKey>) {
        if !self.is_connected() || self.assembler.protocol() == Protocol::V1 {
            return;
        }
        keys.retain(|key| !self.local.cache.has(key) && !self.queries.is_asking_for(key));
        self.outputs
            .extend(keys.chunks(MAX_EVICTED).map(|keys| Output::Send(Up::Evicted { keys: keys.into() })));
    }

    /// Takes a message from the authority. After an error, close the connection and call [`Self::handle_disconnect`].
    pub fn handle_message(&mut self, message: Down) -> Result<(), ProtocolError> {
        self.assemble(message)?.map_or(Ok(()), |unit| self.handle_unit(unit))
    }

    /// Takes a message, and returns the unit that it completes, if any.
    pub(crate) fn assemble(&mut self, message: Down) -> Result<Option<Vec<Down>>, ProtocolError> {
        self.assembler.add(message)
    }

    pub(crate) fn handle_unit(&mut self, mut unit: Vec<Down>) -> Result<(), ProtocolError> {
        match unit.pop_if(|message| !message.may_be_in_unit()) {
            Some(message) => self.handle_lone_message(message)?,
            None if !self.is_connected() => return Err(OUT_OF_TURN),
            None if matches!(unit.first(), Some(Down::Reply { .. })) => self.apply_replies(unit)?,
            None => self.apply_notices(unit)?,
        }
        self.resume();
        Ok(())
    }

    fn handle_lone_message(&mut self, message: Down) -> Result<(), ProtocolError> {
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
            // The authority read its calendar after it was `asked`, so this errs only towards a later time.
            (
                Down::Calendar { millis },
                &mut (Link::Opening(asked) | Link::Open { renewing: Some(asked), .. }),
            ) => {
                let offset = millis.saturating_sub(asked.as_millis() as i64);
                self.update(|lease_state| lease_state.calendar_offset = Some(offset));
            }
            // To decisions, a regrouping is a new session, so they ask about every copy again.
            (Down::Regrouped { catalog }, Link::Open { .. }) => {
                self.drop_consented();
                self.update(|lease_state| *lease_state = lease_state.next(lease_state.until, catalog));
                self.to_resume = self.local.cache.keys();
                self.is_regrouped = true;
                self.outputs.extend([Output::Outdated(None), Output::Send(Up::Ack { reads: Vec::new() })]);
            }
            (Down::Listed { id, page }, Link::Open { .. }) => self.finish(
                id,
                &Response::Listed(Listed {
                    page,
                    covered: None,
                    state: self.local.lease_state(),
                    asked: None,
                }),
            )?,
            (Down::Answered { id, answer }, Link::Open { .. }) => {
                self.finish(id, &Response::Answered(Answered { answer, state: self.local.lease_state() }))?
            }
            (Down::CaughtUp { id }, Link::Open { .. }) => self.finish(id, &Response::CaughtUp)?,
            (Down::Failed { id }, Link::Open { .. }) => self.finish(id, &Response::Failed)?,
            _ => return Err(OUT_OF_TURN),
        }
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
        let protocol = self.assembler.protocol();
        if self.outputs.is_empty()
            && let Some(unit) = self.queries.next_to_send(&self.local.cache, protocol)
        {
            self.outputs.extend(frames_of(unit, protocol).map(Output::Send));
        }
        self.outputs.pop_front()
    }

    fn update(&self, change: impl FnOnce(&mut LeaseState)) {
        let mut lease_state = LeaseState::clone(&self.local.lease_state.load());
        change(&mut lease_state);
        self.local.lease_state.store(Arc::new(lease_state));
    }

    fn begin(&mut self, question: Question, waiter: Option<W>) {
        if !self.is_connected() {
            self.outputs.extend(waiter.map(|waiter| Output::Answer(waiter, Response::Lost)));
        } else if self.queries.has_room(1) {
            self.queries.begin(&self.local.asked, question, waiter);
        } else {
            self.outputs.extend(waiter.map(|waiter| Output::Answer(waiter, Response::Failed)));
        }
    }

    fn finish(&mut self, id: u64, response: &Response) -> Result<(), ProtocolError> {
        let answered = self.queries.finish(id, response)?;
        self.outputs.extend(answered.into_iter().map(|(waiter, response)| Output::Answer(waiter, response)));
        Ok(())
    }

    /// Asks what changed among the copies that an earlier session subscribed to.
    fn resume(&mut self) {
        // A few at a time, so that renewals keep their turn.
        for _ in 0..1024 {
            if !self.is_connected() || !self.queries.is_quiet() {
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
                self.begin(Question::Sets(Wanted { key, sets, intent: Intent::Read }), None);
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
}
