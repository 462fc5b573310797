//! The authority's half: answers queries, tells subscribers of writes, and says when a write is done.

pub(crate) mod announcement;
pub(crate) mod answers;
pub(crate) mod leases;
pub(crate) mod listings;
mod loads;
mod notices;
pub(crate) mod output;
mod subscriptions;

use std::collections::VecDeque;
use std::sync::Arc;

use announcement::Announcement;
use attrium_model::{Attributes, Entity, EntityKey, Moment};
use leases::Topic;
pub use leases::{Lease, LeaseSettings, Leases};
use listings::{ListRequest, Listings};
use loads::{Loaded, Loads};
pub use output::{Outgoing, Output};
use subscriptions::Subscriptions;

use crate::access::Access;
use crate::catalog::{Catalog, Names};
use crate::ids::{SessionId, WriteId};
use crate::index::IndexAnswer;
use crate::layout::Layout;
use crate::message::{Down, Frame, MAX_EVICTED, MAX_USED, Protocol, ProtocolError, Up};
use crate::predictor::{Item, Predictor};
use crate::query::QueryUnit;

pub struct Authority<P> {
    pub predictor: P,
    catalog: Catalog,
    leases: Leases,
    subscriptions: Subscriptions,
    loads: Loads,
    listings: Listings,
    /// The version of the store that the last announced commit left, if that is known.
    head: Option<u64>,
    /// Whether [`Output::Behind`] has been given since the last announcement.
    is_behind: bool,
    outputs: VecDeque<Output>,
}

/// A sidecar's question about entities.
pub(crate) enum Question {
    Sets(QueryUnit),
    List { id: u64, request: ListRequest },
}

impl<P: Predictor> Authority<P> {
    /// Past `max_subscriptions`, the oldest subscriptions are ended. No question about the store is answered until a
    /// first commit is announced.
    pub fn new(settings: LeaseSettings, max_subscriptions: usize, catalog: Catalog, predictor: P) -> Self {
        Self {
            predictor,
            catalog,
            leases: Leases::new(settings),
            subscriptions: Subscriptions::new(max_subscriptions),
            loads: Loads::default(),
            listings: Listings::default(),
            head: None,
            is_behind: false,
            outputs: VecDeque::new(),
        }
    }

    /// The sessions' leases. A driver can renew them through a clone, while this machine runs its predictor.
    pub fn leases(&self) -> &Leases {
        &self.leases
    }

    /// Opens a session. There is no call for a closed connection: the sidecar may not know of it,
    /// so its session lasts as long as its lease.
    pub fn handle_connect(
        &mut self,
        access: &Access,
        protocol: Protocol,
        arrived: Moment,
        now: Moment,
    ) -> SessionId {
        let catalog = self.catalog.with_access(Arc::new(self.catalog.widen(access)));
        self.leases.lock().open(catalog, protocol, arrived, now)
    }

    /// Lets leases run until `limit`. The authority must have been told of every write that could be acknowledged
    /// before then.
    pub fn handle_lease_limit(&mut self, limit: Moment) {
        self.leases.lock().raise_limit(limit);
    }

    /// Takes a sidecar's message. After an error, the driver must take nothing more from that connection.
    pub fn handle_message(
        &mut self,
        session: SessionId,
        message: Up,
        now: Moment,
    ) -> Result<(), ProtocolError> {
        match self.receive(session, message, now)? {
            Some(Question::Sets(unit)) => {
                self.outputs.extend(self.loads.begin(unit).into_iter().map(Output::Load));
                self.answer_ready();
            }
            Some(Question::List { id, request }) => {
                self.outputs.push_back(self.listings.begin((session, id), request)?);
            }
            None => {}
        }
        Ok(())
    }

    /// Deals with a message, unless it is a question about entities. An authority and a relay answer those differently.
    pub(crate) fn receive(
        &mut self,
        session: SessionId,
        message: Up,
        now: Moment,
    ) -> Result<Option<Question>, ProtocolError> {
        let Some(mut unit) = self.leases.lock().assemble(session, message)? else { return Ok(None) };
        match unit.pop_if(|message| !message.may_be_in_unit()) {
            Some(Up::Renew) => self.leases.handle_renew(session, now),
            Some(Up::Release) => self.leases.lock().close(session),
            Some(Up::Ack { reads }) => self.handle_ack(session, reads)?,
            Some(Up::Evicted { keys }) if keys.len() > MAX_EVICTED => {
                return Err(ProtocolError("too many entities are evicted at once"));
            }
            Some(Up::Evicted { keys }) => self.end_subscriptions_of(session, keys),
            Some(Up::Used { type_name, mut names }) => {
                names.sort_unstable();
                names.dedup();
                names.retain(|name| self.catalog.owns(&type_name, name));
                if (1..=MAX_USED).contains(&names.len()) {
                    self.outputs.push_back(Output::Used(type_name, names));
                }
            }
            Some(Up::List { id, type_name, after }) => {
                return self.admit_list(session, id, ListRequest::Scan { type_name, after });
            }
            Some(Up::Ask { id, mut request }) => {
                let asked = Access { scope: request.scope.take(), ..Access::default() };
                request.scope = self.access(session).and_then(|access| access.narrowed(&asked).scope);
                return self.admit_list(session, id, ListRequest::Index(request));
            }
            Some(Up::CatchUp { id }) => {
                self.leases.lock().begin_queries(session, 1)?;
                self.outputs.push_back(Output::CatchUp { session, id });
            }
            _ => return Ok(self.admit(session, unit)?.map(Question::Sets)),
        }
        Ok(None)
    }

    fn admit_list(
        &mut self,
        session: SessionId,
        id: u64,
        request: ListRequest,
    ) -> Result<Option<Question>, ProtocolError> {
        self.leases.lock().begin_queries(session, 1)?;
        // An answer from the index judges the scope for itself, since a plan needs no attribute of its type.
        let is_allowed = match request {
            ListRequest::Scan { .. } => self.may_read(session, request.type_name()),
            ListRequest::Index(_) => self.access(session).is_some(),
        };
        if is_allowed {
            return Ok(Some(Question::List { id, request }));
        }
        self.answer(session, Down::Failed { id });
        Ok(None)
    }

    fn handle_ack(&mut self, session: SessionId, reads: Vec<Option<u32>>) -> Result<(), ProtocolError> {
        let Topic::Entity { key, written } = self.leases.lock().ack(session)? else { return Ok(()) };
        for ((set, size), reads) in written.into_iter().zip(reads) {
            let item = Item { key: &key, set: self.catalog.layout.label(key.type_name(), set), size };
            self.predictor.on_ack(item, session, reads.unwrap_or(0));
            match reads {
                None => self.subscriptions.stop_pushing(&key, session, set),
                Some(0) => {}
                Some(reads) => self.outputs.push_back(Output::Read(key.clone(), set, reads)),
            }
        }
        Ok(())
    }

    /// Takes the result of [`Output::Load`], or `None` if the store failed.
    pub fn handle_loaded(&mut self, key: &EntityKey, loaded: Option<&Entity>) {
        match self.loads.handle_loaded(key, loaded) {
            Loaded::Doubtful => self.outputs.push_back(Output::Load(key.clone())),
            Loaded::Done { failed } => {
                for unit in failed {
                    self.fail(unit);
                }
            }
        }
        self.answer_ready();
    }

    /// Takes the result of [`Output::List`] or [`Output::Ask`], or `None` if the store failed.
    pub fn handle_listed(&mut self, session: SessionId, id: u64, answer: Option<IndexAnswer>) {
        let Some(answer) = answer else {
            self.listings.remove((session, id));
            return self.answer(session, Down::Failed { id });
        };
        self.outputs.extend(self.listings.handle_listed((session, id), answer));
        self.answer_ready();
    }

    /// Answers each question whose entities are as the last announced commit left them.
    fn answer_ready(&mut self) {
        for id in self.loads.take_read() {
            let has_room = |session| self.leases.lock().has_room(session);
            if let Some((unit, entities)) = self.loads.take_if_ready(id, self.head, has_room) {
                self.reply(unit, &entities);
            }
        }
        let (pages, reads) = self.listings.take_ready(self.head);
        self.outputs.extend(reads);
        for ((session, _), page) in pages {
            self.answer_with_entities(session, page);
        }
        if (self.loads.is_ahead() || self.listings.is_ahead()) && !self.is_behind {
            self.is_behind = true;
            self.outputs.push_back(Output::Behind);
        }
    }

    /// Takes the end of [`Outgoing::AwaitWritten`].
    pub fn handle_written(&mut self, session: SessionId) {
        self.leases.lock().note_written(session);
        self.answer_held_back();
    }

    fn answer_held_back(&mut self) {
        if self.loads.resume(|session| self.leases.lock().has_room(session)) {
            self.answer_ready();
        }
    }

    pub(crate) fn has_room(&self, session: SessionId) -> bool {
        self.leases.lock().has_room(session)
    }

    /// Takes the result of [`Output::CatchUp`].
    pub fn handle_caught_up(&mut self, session: SessionId, id: u64, has_caught_up: bool) {
        self.answer(session, if has_caught_up { Down::CaughtUp { id } } else { Down::Failed { id } });
    }

    /// Announces all that the store committed after the last announced version, up to `head`.
    ///
    /// `changes` has each changed entity once, as it is at `head`, and may leave out those that [`Self::tracks`]
    /// denied after `head` was committed. With an entity's old attributes, the predictor hears of it even if nobody
    /// holds it. `names` has at least the newly owned names.
    pub fn handle_commit(&mut self, head: u64, names: &Names, changes: &[(Option<&Attributes>, &Entity)]) {
        if names.len() + changes.len() > Down::MAX_UNIT {
            return self.handle_unknown_changes(head, names);
        }
        let mut announcement = Announcement::default();
        for (before, after) in changes {
            self.gather(&mut announcement, *before, after);
        }
        self.announce(announcement, names);
        self.set_head(head);
    }

    /// Announces that anything may have changed up to `head`, and that versions may have gone back.
    pub fn handle_unknown_changes(&mut self, head: u64, names: &Names) {
        self.catalog.own_new(names);
        self.outputs.extend(self.loads.start_over().into_iter().map(Output::Load));
        self.outputs.extend(self.listings.start_over());
        self.end_all_subscriptions();
        self.set_head(head);
    }

    /// As [`Self::handle_unknown_changes`], where `names` are all that the store owns. Any others are owned no more.
    pub fn handle_all_names(&mut self, head: u64, names: &Names) {
        self.catalog.keep_only(names);
        self.handle_unknown_changes(head, names);
    }

    fn set_head(&mut self, head: u64) {
        self.head = Some(head);
        self.is_behind = false;
        self.answer_ready();
    }

    /// Takes the news that the store may be another than the one announced. No question about it is answered until
    /// the next [`Self::handle_unknown_changes`].
    pub fn handle_store_lost(&mut self) {
        self.head = None;
    }

    /// Announces that an origin's answer no longer holds. `blank` is empty, and has a later version than any answer.
    pub fn handle_origin_change(&mut self, blank: &Entity) {
        let mut announcement = Announcement::default();
        self.gather(&mut announcement, None, blank);
        self.announce(announcement, &Names::new());
    }

    /// Gives [`Output::Done`] once every notice so far about some entities, or about new names, is acknowledged. Even
    /// a write that changed nothing needs this, since it must wait for the notices of the write before it.
    pub fn handle_entity_barrier(&mut self, write: WriteId, keys: &[EntityKey], now: Moment) {
        self.leases.lock().await_notices(write, keys, now);
    }

    /// Gives [`Output::Done`] once every notice so far is acknowledged.
    pub fn handle_barrier(&mut self, write: WriteId, now: Moment) {
        self.leases.lock().await_all(write, now);
    }

    /// Switches to another grouping of sets. Returns false if it is the one in use.
    pub fn handle_layout(&mut self, layout: Layout, observes: bool) -> bool {
        let is_new = (&*self.catalog.layout, self.catalog.observes) != (&layout, observes);
        if is_new {
            self.catalog.layout = layout.into();
            self.catalog.observes = observes;
            self.end_all_subscriptions();
        }
        is_new
    }

    /// One notice ends all of a session's subscriptions (*notice last*), and every write waits for it as it would for
    /// new names.
    fn end_all_subscriptions(&mut self) {
        self.subscriptions.end_all();
        self.leases.lock().announce(|access| Down::Regrouped { catalog: self.catalog.with_access(access) });
    }

    pub(crate) fn reset(&mut self, catalog: Catalog) {
        self.catalog = catalog;
        self.end_all_subscriptions();
    }

    /// Forgets every session, which is safe only where another authority still counts their leases.
    pub(crate) fn abandon(&mut self) {
        self.leases.lock().abandon();
        self.subscriptions.end_all();
    }

    /// The version of the store that the last announced commit left.
    pub fn head(&self) -> Option<u64> {
        self.head
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Whether a sidecar holds the entity, or waits for it.
    pub fn tracks(&self, key: &EntityKey) -> bool {
        self.subscriptions.tracks(key) || self.loads.tracks(key) || self.listings.tracks(key)
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.leases.lock().expire(now);
        self.answer_held_back();
    }

    /// When to call [`Self::handle_timeout`] next. Only a new session can bring it forward.
    pub fn poll_timeout(&self, now: Moment) -> Moment {
        self.leases.lock().next_expiry(now)
    }

    /// The next piece of work. Messages for sidecars come apart from these, from [`Leases::poll_outgoing`].
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front().or_else(|| self.leases.lock().poll_done().map(Output::Done))
    }

    pub fn subscriptions(&self) -> usize {
        self.subscriptions.len()
    }

    fn access(&self, session: SessionId) -> Option<Arc<Access>> {
        self.leases.lock().access(session)
    }
}
