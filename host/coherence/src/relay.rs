//! A relay: a sidecar to its upstream, and an authority to the sidecars downstream.
//!
//! Whatever a sidecar subscribes to, the relay subscribes to upstream, whether or not it still has a copy. It passes
//! every notice down at once, and acknowledges it when its sidecars have. Their sessions last no longer than its own,
//! and their leases end within its own.

use std::borrow::Cow;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use attrium_model::reserved::FRESH;
use attrium_model::{EntityKey, Moment, reserved};

use crate::access::Access;
use crate::authority::Authority;
use crate::authority::leases::LeaseSettings;
use crate::authority::output::Output;
use crate::authority::subscriptions::Query;
use crate::catalog::Catalog;
use crate::ids::{SessionId, WriteId};
use crate::message::{Down, ProtocolError, Up};
use crate::predictor::Predictor;
use crate::sidecar;
use crate::sidecar::Sidecar;
use crate::sidecar::cache::{CachedEntity, EntityCache};
use crate::sidecar::fetch::{FetchRequest, Response};
use crate::sidecar::local::Local;

/// Who waits for an answer from upstream.
enum Waiter {
    Query(EntityKey, Query),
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
    pub fn handle_upstream_connect(&mut self, began: Moment) {
        self.handle_upstream_disconnect();
        self.upstream.handle_connect(began);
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
        self.ups.clear();
    }

    /// Takes a message from upstream. After an error, close the connection and call [`Self::handle_upstream_disconnect`].
    pub fn handle_upstream_message(&mut self, message: Down, now: Moment) -> Result<(), ProtocolError> {
        let passed = match &message {
            Down::Reply { .. } | Down::Listed { .. } | Down::CaughtUp { .. } | Down::Failed { .. } => None,
            news => Some(news.clone()),
        };
        self.upstream.handle_message(message)?;
        match passed {
            Some(Down::Welcome { catalog, .. }) => self.downstream.reset(catalog),
            Some(Down::Notice { key, version, sets }) => {
                self.downstream.forward_notice(&key, version, sets);
                self.downstream.handle_entity_barrier(self.last_notice.advance(), &key, now);
            }
            Some(Down::Owned { type_name, names }) => {
                self.downstream.handle_names(&type_name, names.iter().map(String::as_str));
                self.downstream.handle_barrier(self.last_notice.advance(), now);
            }
            Some(Down::Regrouped { catalog }) => {
                self.downstream.reset(catalog);
                self.downstream.handle_barrier(self.last_notice.advance(), now);
            }
            _ => {}
        }
        self.downstream.handle_lease_limit(self.local.lease_state().until);
        self.pump();
        Ok(())
    }

    /// Gives [`Output::Done`] once the relay has heard of all that any sidecar had seen when this was
    /// called. It gives nothing if the connection upstream ends first.
    pub fn catch_up(&mut self, id: WriteId) {
        self.upstream.catch_up(Waiter::Caller(id));
        self.pump();
    }

    /// Opens a session, if the relay is connected. For consent, every sidecar behind a relay counts as the relay.
    pub fn handle_connect(&mut self, access: &Access, arrived: Moment, now: Moment) -> Option<SessionId> {
        let catalog = self.downstream.catalog();
        let access = catalog.access.narrowed(&catalog.widen(access));
        let session = self.is_connected().then(|| self.downstream.handle_connect(&access, arrived, now));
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
        match message {
            Up::Query { id, key, wants, subscribe } => {
                let query = Query { session, id, wants, subscribe };
                if self.downstream.admit(&key, &query)? {
                    self.look_up(key, query, time);
                }
            }
            other => self.downstream.handle_message(session, other, now)?,
        }
        self.pump();
        Ok(())
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.downstream.handle_timeout(now);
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

    /// Answers a query from the relay's copy if that is subscribed and fresh, and otherwise asks upstream.
    fn look_up(&mut self, key: EntityKey, query: Query, time: i64) {
        let session = self.local.lease_state().session;
        let sets = query.sets();
        let is_fresh = |copy: &Arc<CachedEntity>| {
            let stamp = copy.slot(0).and_then(|slot| slot.held.attributes.get(FRESH));
            let needs_stamp = reserved::is_origin_type(key.type_name());
            copy.session == session
                && sets.without(copy.subscribed).is_empty()
                && (!needs_stamp || stamp.is_some_and(|stamp| stamp.is_live(time)))
        };
        match self.local.cache.get(&key).filter(is_fresh) {
            Some(copy) => {
                for want in &query.wants {
                    copy.count_reads(want.set, want.reads.saturating_add(1));
                }
                self.reply(&key, query, &copy);
            }
            None => self
                .upstream
                .ask(FetchRequest::subscribing(key.clone(), sets, session), Waiter::Query(key, query)),
        }
    }

    fn reply(&mut self, key: &EntityKey, query: Query, copy: &CachedEntity) {
        let part = |set| copy.slot(set).map(|slot| Cow::Borrowed(&slot.held.attributes)).unwrap_or_default();
        self.downstream.reply(key, copy.version, vec![query], part);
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
                (Waiter::Query(key, query), Response::Fetched(fetched))
                    if query.sets().without(fetched.copy.subscribed).is_empty() =>
                {
                    self.reply(&key, query, &fetched.copy)
                }
                (Waiter::List(session, id), Response::Page(page)) => {
                    self.downstream.answer_with_page(session, id, Some(page))
                }
                (Waiter::CatchUp(session, id), Response::CaughtUp) => {
                    self.downstream.handle_caught_up(session, id, true)
                }
                (Waiter::Caller(id), Response::CaughtUp) => self.outputs.push_back(Output::Done(id)),
                (
                    Waiter::Query(_, Query { session, id, .. })
                    | Waiter::List(session, id)
                    | Waiter::CatchUp(session, id),
                    _,
                ) => self.downstream.answer(session, Down::Failed { id }),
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
            Output::List { session, id, type_name, after } => {
                self.upstream.list(type_name, after, Waiter::List(session, id))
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
