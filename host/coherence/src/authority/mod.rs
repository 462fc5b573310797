//! The authority's half: answers queries, tells subscribers of writes, and says when a write is done.

mod answers;
pub(crate) mod leases;
mod notices;
pub(crate) mod output;
pub(crate) mod subscriptions;

use std::collections::VecDeque;
use std::sync::Arc;

use attrium_model::{Attributes, Entity, EntityKey, Moment, reserved};
use leases::Topic;
pub use leases::{Lease, LeaseSettings, Leases};
pub use output::{Outgoing, Output};
pub(crate) use subscriptions::Query;
use subscriptions::Subscriptions;

use crate::access::Access;
use crate::catalog::Catalog;
use crate::ids::{SessionId, WriteId};
use crate::layout::Layout;
use crate::message::{Down, MAX_USED, Page, ProtocolError, Up};
use crate::predictor::{Item, Predictor};

pub struct Authority<P> {
    pub predictor: P,
    catalog: Catalog,
    leases: Leases,
    subscriptions: Subscriptions,
    outputs: VecDeque<Output>,
}

impl<P: Predictor> Authority<P> {
    /// Past `max_subscriptions`, the oldest subscriptions are ended.
    pub fn new(settings: LeaseSettings, max_subscriptions: usize, catalog: Catalog, predictor: P) -> Self {
        Self {
            predictor,
            catalog,
            leases: Leases::new(settings),
            subscriptions: Subscriptions::new(max_subscriptions),
            outputs: VecDeque::new(),
        }
    }

    /// The sessions' leases. A driver can renew them through a clone, while this machine runs its predictor.
    pub fn leases(&self) -> &Leases {
        &self.leases
    }

    /// Opens a session. There is no call for a closed connection: the sidecar may not know of it,
    /// so its session lasts as long as its lease.
    pub fn handle_connect(&mut self, access: &Access, arrived: Moment, now: Moment) -> SessionId {
        let catalog = self.catalog.with_access(Arc::new(self.catalog.widen(access)));
        self.leases.lock().open(catalog, arrived, now)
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
        if !self.leases.lock().is_open(session) {
            return Ok(());
        }
        match message {
            Up::Renew => self.leases.handle_renew(session, now),
            Up::Release => self.leases.lock().close(session),
            Up::Used { type_name, mut names } => {
                names.sort_unstable();
                names.dedup();
                names.retain(|name| self.catalog.owns(&type_name, name));
                if (1..=MAX_USED).contains(&names.len()) {
                    self.outputs.push_back(Output::Used(type_name, names));
                }
            }
            Up::List { id, type_name, after } => {
                self.leases.lock().begin_query(session)?;
                if self.may_read(session, id, &type_name) {
                    self.outputs.push_back(Output::List { session, id, type_name, after });
                }
            }
            Up::CatchUp { id } => {
                self.leases.lock().begin_query(session)?;
                self.outputs.push_back(Output::CatchUp { session, id });
            }
            Up::Query { id, key, wants, subscribe } => {
                let query = Query { session, id, wants, subscribe };
                if self.admit(&key, &query)? && self.subscriptions.enqueue(&key, query) {
                    self.outputs.push_back(Output::Load(key));
                }
            }
            Up::Ack { reads } => {
                let Topic::Entity { key, written } = self.leases.lock().ack(session)? else {
                    return Ok(());
                };
                for ((set, size), reads) in written.into_iter().zip(reads) {
                    let item = Item { key: &key, set: self.catalog.layout.label(key.type_name(), set), size };
                    self.predictor.on_ack(item, session, reads.unwrap_or(0));
                    match reads {
                        None => self.subscriptions.stop_pushing(&key, session, set),
                        Some(0) => {}
                        Some(reads) => self.outputs.push_back(Output::Read(key.clone(), set, reads)),
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes the result of [`Output::Load`], or `None` if the store failed.
    pub fn handle_loaded(&mut self, key: &EntityKey, loaded: Option<Entity>) {
        if self.subscriptions.must_reload(key) {
            return self.outputs.push_back(Output::Load(key.clone()));
        }
        match &loaded {
            // An origin's earlier answers expire by themselves, so a new one needs no notice. A notice would
            // outdate the very decision that asked for it.
            Some(answer) if reserved::is_origin_type(key.type_name()) => {
                self.advance(answer);
            }
            Some(entity) => self.observe(entity, None),
            None => {}
        }
        // Any write made during the load has been observed too, and the newest state wins. If the load failed,
        // though, the newest one observed may be an old write that was published late.
        let (queries, newest) = self.subscriptions.take_queries(key);
        match loaded.and(newest) {
            Some(Entity { version, attributes, .. }) => {
                let layout = self.catalog.layout.clone();
                self.reply(key, version, queries, |set| layout.part(key.type_name(), set, &attributes));
            }
            None => {
                for Query { session, id, .. } in queries {
                    self.answer(session, Down::Failed { id });
                }
            }
        }
        self.subscriptions.tidy(key);
    }

    /// Takes the result of [`Output::List`], or `None` if the store failed.
    pub fn handle_listed(&mut self, session: SessionId, id: u64, page: Option<Page>) {
        for entity in page.iter().flat_map(|page| &page.entities) {
            self.observe(entity, None);
        }
        self.answer_with_page(session, id, page);
    }

    /// Takes the result of [`Output::CatchUp`].
    pub fn handle_caught_up(&mut self, session: SessionId, id: u64, has_caught_up: bool) {
        self.answer(session, if has_caught_up { Down::CaughtUp { id } } else { Down::Failed { id } });
    }

    /// Takes a change that the store has committed, and gives notice of it. Without `before`, the predictor hears
    /// of it only if it has subscribers.
    pub fn handle_change(&mut self, before: Option<&Attributes>, after: &Entity) {
        self.observe(after, before);
    }

    /// Gives [`Output::Done`] once every notice so far about one entity, or about new names, is acknowledged. Even
    /// a write that changed nothing needs this, since it must wait for the notices of the write before it.
    pub fn handle_entity_barrier(&mut self, write: WriteId, key: &EntityKey, now: Moment) {
        self.leases.lock().await_notices(write, key, now);
    }

    /// Takes names that the store has come to own.
    pub fn handle_names<'a>(&mut self, type_name: &str, names: impl Iterator<Item = &'a str>) {
        let names: Vec<String> =
            names.filter(|name| !self.catalog.owns(type_name, name)).map(Into::into).collect();
        if !names.is_empty() {
            self.catalog.own(type_name, names.iter().cloned());
            let owned = |_| Down::Owned { type_name: type_name.into(), names: names.clone() };
            self.leases.lock().announce(owned);
        }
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
            self.handle_unknown_changes();
        }
        is_new
    }

    /// Takes the news that anything may have changed, and that versions may have gone back. One notice ends all of
    /// a session's subscriptions (*notice last*), and every write waits for it as it would for new names.
    pub fn handle_unknown_changes(&mut self) {
        self.subscriptions.end_all();
        self.leases.lock().announce(|access| Down::Regrouped { catalog: self.catalog.with_access(access) });
    }

    pub(crate) fn reset(&mut self, catalog: Catalog) {
        self.catalog = catalog;
        self.handle_unknown_changes();
    }

    /// Forgets every session, which is safe only where another authority still counts their leases.
    pub(crate) fn abandon(&mut self) {
        self.leases.lock().abandon();
        self.subscriptions.end_all();
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Whether a sidecar holds the entity, or waits for it.
    pub fn tracks(&self, key: &EntityKey) -> bool {
        self.subscriptions.tracks(key)
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.leases.lock().expire(now);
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

    /// Notes a state of an entity, and drops the subscriptions of closed sessions to it. Returns whether it is news.
    fn advance(&mut self, entity: &Entity) -> bool {
        let sessions = self.leases.lock();
        self.subscriptions.advance(entity, |session| sessions.is_open(session))
    }
}
