//! A relay: a sidecar to its upstream, and an authority to the sidecars downstream.
//!
//! Whatever a sidecar subscribes to, the relay subscribes to upstream, whether or not it still has a copy. It passes
//! every notice down at once, and acknowledges it when its sidecars have. Their sessions last no longer than its own,
//! and their leases end within its own.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet, VecDeque};
use std::slice;
use std::sync::Arc;

use attrium_model::reserved::FRESH;
use attrium_model::{Attributes, EntityKey, Moment, reserved};

use crate::access::Access;
use crate::authority::announcement::Announcement;
use crate::authority::answers::Shown;
use crate::authority::leases::LeaseSettings;
use crate::authority::listings::ListRequest;
use crate::authority::output::Output;
use crate::authority::{Authority, Question};
use crate::catalog::{Catalog, Names};
use crate::ids::{SessionId, WriteId};
use crate::layout::{Layout, SetId};
use crate::message::{Down, Protocol, ProtocolError, Up};
use crate::predictor::Predictor;
use crate::query::{Intent, Query, QueryUnit};
use crate::sidecar;
use crate::sidecar::Sidecar;
use crate::sidecar::cache::{CachedEntity, EntityCache};
use crate::sidecar::fetch::{FetchRequest, Fetched, Response, Wanted};
use crate::sidecar::local::Local;

/// How often a unit is asked about again. Once is enough, unless the upstream speaks the first protocol.
const MAX_RETRIES: u8 = 8;

/// Who waits for an answer from upstream.
enum Waiter {
    Queries { unit: QueryUnit, retries: u8 },
    List(SessionId, u64),
    CatchUp(SessionId, u64),
    Caller(WriteId),
}

pub struct Relay<P, C> {
    /// The half that faces sidecars. Events for it must go through the relay's own methods.
    pub downstream: Authority<P>,
    upstream: Sidecar<C, Waiter>,
    local: Arc<Local<C>>,
    is_stalled: bool,
    /// The number of the latest notice from upstream.
    last_notice: WriteId,
    /// The acknowledgements that are owed for the latest notices, oldest first.
    owed: VecDeque<Up>,
    /// The numbers of those notices that all sidecars have acknowledged.
    acknowledged: HashSet<WriteId>,
    /// The units that wait for room on their sessions' connections.
    held_back: Vec<QueryUnit>,
    /// Messages for upstream.
    ups: VecDeque<Up>,
    outputs: VecDeque<Output>,
}

impl<P: Predictor, C: EntityCache> Relay<P, C> {
    pub fn new(max_subscriptions: usize, predictor: P, local: Arc<Local<C>>) -> Self {
        // The lease from upstream is the only limit on those that the relay grants.
        let settings =
            LeaseSettings { length: sidecar::MAX_LEASE, quiet_until: Moment::ZERO, limit: Moment::ZERO };
        Self {
            downstream: Authority::new(settings, max_subscriptions, Catalog::default(), predictor),
            upstream: Sidecar::for_relay(local.clone()),
            local,
            is_stalled: false,
            last_notice: WriteId::default(),
            owed: VecDeque::new(),
            acknowledged: HashSet::new(),
            held_back: Vec::new(),
            ups: VecDeque::new(),
            outputs: VecDeque::new(),
        }
    }

    pub fn is_connected(&self) -> bool {
        self.upstream.is_connected()
    }

    /// Whether the lease ran out with no renewal. The driver must then close the connection, and make another.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// As for [`Sidecar::handle_connect`].
    pub fn handle_upstream_connect(&mut self, protocol: Protocol, began: Moment) {
        self.handle_upstream_disconnect();
        self.upstream.handle_connect(protocol, began);
    }

    /// Closes every sidecar's session. Their leases run on within the one that the upstream still counts, so the
    /// relay must never release its own.
    pub fn handle_upstream_disconnect(&mut self) {
        self.downstream.abandon();
        self.upstream.handle_disconnect();
        self.pump();
        self.is_stalled = false;
        self.owed.clear();
        self.acknowledged.clear();
        self.held_back.clear();
        self.ups.clear();
    }

    /// Takes a message from upstream. After an error, close the connection and call [`Self::handle_upstream_disconnect`].
    pub fn handle_upstream_message(&mut self, message: Down, now: Moment) -> Result<(), ProtocolError> {
        let Some(unit) = self.upstream.assemble(message)? else { return Ok(()) };
        let is_news = |message: &&Down| {
            matches!(
                message,
                Down::Welcome { .. } | Down::Regrouped { .. } | Down::Notice { .. } | Down::Owned { .. }
            )
        };
        let news: Vec<Down> = unit.iter().filter(is_news).cloned().collect();
        self.upstream.handle_unit(unit)?;
        self.pass_on(&news, now);
        self.downstream.handle_lease_limit(self.local.lease_state().until);
        self.pump();
        Ok(())
    }

    /// Passes a unit of news down as one (*whole commits*), and begins a wait for each acknowledgement that is owed.
    fn pass_on(&mut self, news: &[Down], now: Moment) {
        let mut announcement = Announcement::default();
        let mut owned = Names::new();
        for message in news {
            match message {
                Down::Welcome { catalog, .. } | Down::Regrouped { catalog } => {
                    self.downstream.reset(catalog.clone())
                }
                Down::Notice { key, version, sets } => {
                    self.downstream.gather_notice(&mut announcement, key, *version, sets)
                }
                Down::Owned { type_name, names } => {
                    owned.entry(type_name.clone()).or_default().extend(names.iter().cloned())
                }
                _ => {}
            }
        }
        self.downstream.announce(announcement, &owned);
        for message in news {
            match message {
                Down::Welcome { .. } => {}
                Down::Notice { key, .. } => self.downstream.handle_entity_barrier(
                    self.last_notice.advance(),
                    slice::from_ref(key),
                    now,
                ),
                _ => self.downstream.handle_barrier(self.last_notice.advance(), now),
            }
        }
    }

    /// Gives [`Output::Done`] once the relay has heard of all that any sidecar had seen when this was
    /// called. It gives nothing if the connection upstream ends first.
    pub fn catch_up(&mut self, id: WriteId) {
        self.upstream.catch_up(Waiter::Caller(id));
        self.pump();
    }

    /// Opens a session, if the relay is connected. For consent, every sidecar behind a relay counts as the relay.
    pub fn handle_connect(
        &mut self,
        access: &Access,
        protocol: Protocol,
        arrived: Moment,
        now: Moment,
    ) -> Option<SessionId> {
        let catalog = self.downstream.catalog();
        let access = catalog.access.narrowed(&catalog.widen(access));
        let session =
            self.is_connected().then(|| self.downstream.handle_connect(&access, protocol, arrived, now));
        self.pump();
        session
    }

    /// Takes a sidecar's message. `time` is by the calendar, and tells whether an origin's answer still holds.
    pub fn handle_message(
        &mut self,
        session: SessionId,
        message: Up,
        now: Moment,
        time: i64,
    ) -> Result<(), ProtocolError> {
        let evicted = if let Up::Evicted { keys } = &message { keys.clone() } else { Vec::new() };
        match self.downstream.receive(session, message, now)? {
            Some(Question::Sets(unit)) => self.look_up(unit, self.local.lease_state().calendar(now, time)),
            Some(Question::List { id, request: ListRequest::Scan { type_name, after } }) => {
                self.upstream.list(type_name, after, Waiter::List(session, id))
            }
            Some(Question::List { id, request: ListRequest::Index(request) }) => {
                self.upstream.ask_index(request, Waiter::List(session, id))
            }
            None => self.report_evicted(evicted),
        }
        self.pump();
        Ok(())
    }

    /// Gives up the subscriptions to those of some entities that neither the relay nor any of its sidecars holds.
    pub fn report_evicted(&mut self, mut keys: Vec<EntityKey>) {
        keys.retain(|key| !self.downstream.tracks(key));
        self.upstream.report_evicted(keys);
        self.pump();
    }

    /// As for [`Authority::handle_written`]. `time` is by the calendar.
    pub fn handle_written(&mut self, session: SessionId, now: Moment, time: i64) {
        self.downstream.handle_written(session);
        for unit in Vec::from_iter(self.held_back.extract_if(.., |unit| unit.session == session)) {
            self.look_up(unit, self.local.lease_state().calendar(now, time));
        }
        self.pump();
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.downstream.handle_timeout(now);
        // A session that has room, and has not been given its units, is closed.
        self.held_back.retain(|unit| !self.downstream.has_room(unit.session));
        self.upstream.handle_timeout(now);
        self.pump();
    }

    pub fn poll_timeout(&self, now: Moment) -> Moment {
        self.downstream.poll_timeout(now).min(self.upstream.poll_timeout().unwrap_or(Moment::MAX))
    }

    /// The next message to send upstream.
    pub fn poll_upstream(&mut self) -> Option<Up> {
        self.ups.pop_front()
    }

    /// A relay reads no store, so this gives only [`Output::Done`].
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Answers a unit from the relay's copies if all are subscribed and fresh. Otherwise it asks upstream for the others.
    fn look_up(&mut self, unit: QueryUnit, time: i64) {
        if !self.downstream.has_room(unit.session) {
            return self.held_back.push(unit);
        }
        let is_fresh = |query: &Query, copy: &CachedEntity| {
            let stamp = copy.slot(0).and_then(|slot| slot.held.attributes.get(FRESH));
            !reserved::is_origin_type(query.key.type_name()) || stamp.is_some_and(|stamp| stamp.is_live(time))
        };
        let mut copies = Vec::new();
        let mut lacking = Vec::new();
        for query in &unit.queries {
            let Some(copy) = self.cached(query).filter(|copy| is_fresh(query, copy)) else {
                lacking.push(subscription_for(query));
                continue;
            };
            for want in query.wants.iter().filter(|_| query.intent != Intent::Confirm) {
                copy.count_reads(want.set, want.reads.saturating_add(1));
            }
            copies.push(copy);
        }
        if lacking.is_empty() {
            self.downstream.reply(unit, &copies);
        } else {
            self.ask_upstream(lacking, unit, 0);
        }
    }

    /// The relay's copy, if it is subscribed to all that a query wants.
    fn cached(&self, query: &Query) -> Option<Arc<CachedEntity>> {
        self.local.cache.get(&query.key).filter(|copy| self.covers(copy, query))
    }

    fn covers(&self, copy: &CachedEntity, query: &Query) -> bool {
        copy.session == self.local.lease_state().session && query.sets().without(copy.subscribed).is_empty()
    }

    /// `retries` counts how often the unit has been asked about before. From the second time on, all goes together.
    fn ask_upstream(&mut self, entities: Vec<Wanted>, unit: QueryUnit, retries: u8) {
        let session = self.local.lease_state().session;
        let request = FetchRequest { entities, session, first_query: 0, is_together: retries > 0 };
        self.upstream.ask(request, Waiter::Queries { unit, retries });
    }

    /// Answers a unit, unless some of it has been outdated or dropped while the rest was fetched.
    fn handle_fetched(&mut self, unit: QueryUnit, Fetched(replies): Fetched, retries: u8) {
        let position = self.local.lease_state().position;
        let current = replies.into_iter().filter(|reply| reply.state.position == position);
        let replies: HashMap<_, _> = current.map(|reply| (reply.key, reply.copy)).collect();
        let copy = |query: &Query| {
            let fetched = replies.get(&query.key).filter(|copy| self.covers(copy, query));
            fetched.cloned().or_else(|| self.cached(query))
        };
        match unit.queries.iter().map(copy).collect::<Option<Vec<_>>>() {
            Some(copies) => self.downstream.reply(unit, &copies),
            None if retries < MAX_RETRIES => {
                let all = unit.queries.iter().map(subscription_for).collect();
                self.ask_upstream(all, unit, retries + 1);
            }
            None => self.downstream.fail(unit),
        }
    }

    /// Carries each half's outputs to the other, before any further event can come between.
    fn pump(&mut self) {
        loop {
            if let Some(output) = self.upstream.poll_output() {
                self.take_from_upstream(output);
            } else if let Some(output) = self.downstream.poll_output() {
                self.take_from_downstream(output);
            } else {
                break;
            }
        }
        // Acknowledgements go upstream in the order of their notices.
        while self.acknowledged.remove(&WriteId(self.last_notice.0 + 1 - self.owed.len() as u64)) {
            self.ups.extend(self.owed.pop_front());
        }
    }

    fn take_from_upstream(&mut self, output: sidecar::Output<Waiter>) {
        match output {
            sidecar::Output::Send(ack @ Up::Ack { .. }) => self.owed.push_back(ack),
            sidecar::Output::Send(message) => self.ups.push_back(message),
            sidecar::Output::Stalled => {
                self.is_stalled = true;
                self.downstream.abandon()
            }
            sidecar::Output::Answer(waiter, answer) => match (waiter, answer) {
                (Waiter::Queries { unit, retries }, Response::Fetched(fetched)) => {
                    self.handle_fetched(unit, fetched, retries)
                }
                (Waiter::Queries { unit, .. }, _) => self.downstream.fail(unit),
                (Waiter::List(session, id), Response::Listed(listed)) => {
                    self.downstream.answer_with_entities(session, Down::Listed { id, page: listed.page })
                }
                (Waiter::List(session, id), Response::Answered(answered)) => self
                    .downstream
                    .answer_with_entities(session, Down::Answered { id, answer: answered.answer }),
                (Waiter::CatchUp(session, id), Response::CaughtUp) => {
                    self.downstream.handle_caught_up(session, id, true)
                }
                (Waiter::Caller(id), Response::CaughtUp) => self.outputs.push_back(Output::Done(id)),
                (Waiter::List(session, id) | Waiter::CatchUp(session, id), _) => {
                    self.downstream.answer(session, Down::Failed { id })
                }
                (Waiter::Caller(_), _) => {}
            },
            sidecar::Output::Switched(..) | sidecar::Output::Outdated(_) => {}
        }
    }

    fn take_from_downstream(&mut self, output: Output) {
        match output {
            Output::Done(notice) => {
                self.acknowledged.insert(notice);
            }
            Output::CatchUp { session, id } => self.upstream.catch_up(Waiter::CatchUp(session, id)),
            Output::Used(type_name, names) => self.upstream.report(type_name, names),
            // Unless the upstream hears of the sidecars' reads, it will stop pushing.
            Output::Read(key, set, reads) => {
                if let Some(copy) = self.local.cache.get(&key) {
                    copy.count_reads(set, reads);
                }
            }
            other => self.outputs.push_back(other),
        }
    }
}

fn subscription_for(query: &Query) -> Wanted {
    Wanted { key: query.key.clone(), sets: query.sets(), intent: Intent::Subscribe }
}

impl Shown for Arc<CachedEntity> {
    fn version(&self) -> u64 {
        self.version
    }

    fn part(&self, _: &Layout, set: SetId) -> Cow<'_, Attributes> {
        self.slot(set).map(|slot| Cow::Borrowed(&slot.held.attributes)).unwrap_or_default()
    }
}
