//! A relay: a sidecar to the authority above it, and an authority to the sidecars below it.
//!
//! All that is subscribed below is subscribed above, whether or not the relay still has a copy. So
//! it passes every notice down at once, and acknowledges it when those below have. Its sessions
//! below last no longer than its own, and their leases end within its own.

use std::borrow::Cow;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use attrium_model::EntityKey;
use attrium_model::clock::Moment;

use crate::authority::{Output, Query, SessionId, Settings, WriteId};
use crate::sidecar::{self, Answer, Ask, Copies, Copy, Local};
use crate::{Access, Authority, Catalog, Down, Garbled, Predictor, STAMP, Sets, Sidecar, Up};

/// Who waits for the authority above.
enum Waiter {
    Query(EntityKey, Query),
    List(SessionId, u64),
    CatchUp(SessionId, u64),
    Caller(WriteId),
}

pub struct Relay<P, C> {
    /// Give it no event directly.
    pub below: Authority<P>,
    above: Sidecar<C, Waiter>,
    local: Arc<Local<C>>,
    is_stalled: bool,
    /// Notices from above are numbered. These are the acknowledgements that are owed for the last of
    /// them, and the numbers of those that all below have heard.
    notices: u64,
    owed: VecDeque<Up>,
    heard: HashSet<u64>,
    ups: VecDeque<Up>,
    outputs: VecDeque<Output>,
}

impl<P: Predictor, C: Copies> Relay<P, C> {
    pub fn new(max_subscriptions: usize, predictor: P, local: Arc<Local<C>>) -> Self {
        // The lease from above is the only limit.
        let settings = Settings {
            lease: sidecar::MAX_LEASE,
            quiet_until: Moment::ZERO,
            vouched: Moment::ZERO,
            max_subscriptions,
        };
        let (notices, owed, heard, ups, outputs) = Default::default();
        let (below, above) =
            (Authority::new(settings, Catalog::default(), predictor), Sidecar::for_relay(local.clone()));
        Self { below, above, local, is_stalled: false, notices, owed, heard, ups, outputs }
    }

    pub fn is_connected(&self) -> bool {
        self.above.is_connected()
    }

    /// Whether the lease ran out with no renewal. Close the connection above, and make another.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// As for [`Sidecar::handle_connect`].
    pub fn handle_connect_above(&mut self, began: Moment) {
        self.handle_disconnect_above();
        self.above.handle_connect(began);
    }

    /// Closes every session below. Their leases run on, within the one that the authority above
    /// still counts, so that one must never be released.
    pub fn handle_disconnect_above(&mut self) {
        self.below.abandon();
        self.above.handle_disconnect();
        self.pump();
        (self.is_stalled, self.owed, self.heard, self.ups) = Default::default();
    }

    /// After an error, close the connection and call [`Self::handle_disconnect_above`].
    pub fn handle_above(&mut self, message: Down, now: Moment) -> Result<(), Garbled> {
        let passed = match &message {
            Down::Reply { .. } | Down::Listed { .. } | Down::CaughtUp { .. } | Down::Failed { .. } => None,
            news => Some(news.clone()),
        };
        self.above.handle_message(message)?;
        match passed {
            Some(Down::Welcome { catalog, .. }) => self.below.reset(catalog),
            Some(Down::Notice { key, version, sets }) => {
                self.below.pass_notice(&key, version, sets);
                self.notices += 1;
                self.below.await_notices(self.notices, &key, now);
            }
            Some(Down::Owned { type_name, names }) => {
                self.below.handle_names(&type_name, names.iter().map(String::as_str));
                self.notices += 1;
                self.below.handle_barrier(self.notices, now);
            }
            Some(Down::Regrouped { catalog }) => {
                self.below.reset(catalog);
                self.notices += 1;
                self.below.handle_barrier(self.notices, now);
            }
            _ => {}
        }
        self.below.handle_vouch(self.local.standing().until);
        self.pump();
        Ok(())
    }

    /// Gives [`Output::Done`] once the relay has heard of all that any sidecar had seen when this was
    /// called. It gives nothing if the connection above ends first.
    pub fn catch_up(&mut self, id: WriteId) {
        self.above.catch_up(Waiter::Caller(id));
        self.pump();
    }

    /// To the authority, and to the users who consent, all below a relay are that one consumer.
    pub fn handle_connect(&mut self, access: &Access, arrived: Moment, now: Moment) -> Option<SessionId> {
        let access = self.below.catalog().access.narrowed(&access.completed(self.below.catalog()));
        let session = self.is_connected().then(|| self.below.handle_connect(&access, arrived, now));
        self.pump();
        session
    }

    /// `time` is the calendar's, for the answers of origins.
    pub fn handle_message(
        &mut self,
        session: SessionId,
        message: Up,
        now: Moment,
        time: i64,
    ) -> Result<(), Garbled> {
        match message {
            Up::Query { id, key, wants, subscribe } => {
                let query = Query { session, id, wants, subscribe };
                if self.below.admit(&key, &query)? {
                    self.look_up(key, query, time);
                }
            }
            other => self.below.handle_message(session, other, now)?,
        }
        self.pump();
        Ok(())
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.below.handle_timeout(now);
        self.above.handle_timeout(now);
        self.pump();
    }

    pub fn poll_timeout(&self, now: Moment) -> Moment {
        self.below.poll_timeout(now).min(self.above.poll_timeout().unwrap_or(Moment::MAX))
    }

    /// What to send to the authority above.
    pub fn poll_above(&mut self) -> Option<Up> {
        self.ups.pop_front()
    }

    /// Only `Send`, `Close` and `Done`.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn look_up(&mut self, key: EntityKey, query: Query, time: i64) {
        let (session, sets) = (self.local.standing().session, query.sets());
        let is_fresh = |copy: &Arc<Copy>| {
            let stamp = copy.slot(0).and_then(|slot| slot.held.attributes.get(STAMP));
            let needs_stamp = key.type_name().starts_with(crate::ORIGIN);
            copy.session == session
                && sets.without(copy.subscribed).is_empty()
                && (!needs_stamp || stamp.is_some_and(|stamp| stamp.is_live(time)))
        };
        match self.local.copies.get(&key).filter(is_fresh) {
            Some(copy) => {
                query.wants.iter().for_each(|want| copy.count_reads(want.set, want.reads.saturating_add(1)));
                self.reply(&key, query, &copy);
            }
            None => self.above.ask(Ask::subscribing(key.clone(), sets, session), Waiter::Query(key, query)),
        }
    }

    fn reply(&mut self, key: &EntityKey, query: Query, copy: &Copy) {
        let part = |set| copy.slot(set).map(|slot| Cow::Borrowed(&slot.held.attributes)).unwrap_or_default();
        self.below.reply(key, copy.version, vec![query], part);
    }

    /// Carries each half's outputs to the other, before any further event can come between.
    fn pump(&mut self) {
        loop {
            if let Some(output) = self.above.poll_output() {
                self.take_from_above(output);
            } else if let Some(output) = self.below.poll_output() {
                self.take_from_below(output);
            } else {
                break;
            }
        }
        while self.heard.remove(&(self.notices + 1 - self.owed.len() as u64)) {
            self.ups.extend(self.owed.pop_front());
        }
    }

    fn take_from_above(&mut self, output: sidecar::Output<Waiter>) {
        match output {
            sidecar::Output::Send(ack @ Up::Ack { .. }) => self.owed.push_back(ack),
            sidecar::Output::Send(message) => self.ups.push_back(message),
            sidecar::Output::Stalled => {
                self.is_stalled = true;
                self.below.abandon()
            }
            sidecar::Output::Answer(waiter, answer) => match (waiter, answer) {
                (Waiter::Query(key, query), Answer::Fetched(fetched))
                    if query.sets().without(fetched.copy.subscribed).is_empty() =>
                {
                    self.reply(&key, query, &fetched.copy)
                }
                (Waiter::List(session, id), Answer::Page(page)) => {
                    self.below.pass_page(session, id, Some(page))
                }
                (Waiter::CatchUp(session, id), Answer::CaughtUp) => {
                    self.below.handle_caught_up(session, id, true)
                }
                (Waiter::Caller(id), Answer::CaughtUp) => self.outputs.push_back(Output::Done(id)),
                (
                    Waiter::Query(_, Query { session, id, .. })
                    | Waiter::List(session, id)
                    | Waiter::CatchUp(session, id),
                    _,
                ) => self.below.answer(session, Down::Failed { id }),
                (Waiter::Caller(_), _) => {}
            },
            sidecar::Output::Switched(..) | sidecar::Output::Outdated(_) => {}
        }
    }

    fn take_from_below(&mut self, output: Output) {
        match output {
            Output::Done(notice) => drop(self.heard.insert(notice)),
            Output::List { session, id, type_name, after } => {
                self.above.list(type_name, after, Waiter::List(session, id))
            }
            Output::CatchUp { session, id } => self.above.catch_up(Waiter::CatchUp(session, id)),
            Output::Used(type_name, names) => self.above.report(type_name, names),
            // Unless the authority above hears of reads below, it will stop pushing.
            Output::Read(key, set, reads) => {
                drop(self.local.copies.get(&key).inspect(|copy| copy.count_reads(set, reads)))
            }
            other => self.outputs.push_back(other),
        }
    }
}

impl Query {
    fn sets(&self) -> Sets {
        self.wants.iter().map(|want| Sets::one(want.set)).fold(Sets::default(), Sets::with)
    }
}
