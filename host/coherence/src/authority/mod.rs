//! The authority's half: answers queries, tells subscribers of writes, and says when a write is done.

mod answers;
mod notices;
mod sessions;
mod subscriptions;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::clock::Moment;
use attrium_model::{Attributes, Entity, EntityKey};

use crate::{Access, Catalog, Down, Garbled, Item, Layout, MAX_USED, ORIGIN, Page, Predictor, SetId, Up};
use sessions::{Sessions, Subject};
pub(crate) use subscriptions::Query;
use subscriptions::Subscriptions;

/// One connection of one sidecar. A sidecar that reconnects gets another.
pub type SessionId = u64;
/// The caller's name for a write.
pub type WriteId = u64;

/// What the authority wants done.
#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Send(SessionId, Down),
    /// The session is over; close its connection.
    Close(SessionId),
    /// Read the entity from the store, and call [`Authority::handle_loaded`].
    Load(EntityKey),
    /// Read a page from the store, and call [`Authority::handle_listed`].
    List {
        session: SessionId,
        id: u64,
        type_name: String,
        after: String,
    },
    /// Hear of all that has been written elsewhere, and call [`Authority::handle_caught_up`].
    CatchUp {
        session: SessionId,
        id: u64,
    },
    /// No decision that begins from now on can read what the write replaced. Acknowledge it.
    Done(WriteId),
    /// Owned names of a type that one decision read together.
    Used(String, Vec<String>),
    /// A sidecar had read its copy of a set so often when a write came.
    Read(EntityKey, SetId, u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub lease: Duration,
    /// No write is done before this, since an earlier authority's leases may run until then.
    pub quiet_until: Moment,
    /// No lease ends after this, until [`Authority::handle_vouch`]. A sole authority has no such limit.
    pub vouched: Moment,
    /// Past this many subscriptions, the oldest are ended.
    pub max_subscriptions: usize,
}

pub struct Authority<P> {
    pub predictor: P,
    catalog: Catalog,
    sessions: Sessions,
    subscriptions: Subscriptions,
    outputs: VecDeque<Output>,
}

impl<P: Predictor> Authority<P> {
    pub fn new(settings: Settings, catalog: Catalog, predictor: P) -> Self {
        Self {
            predictor,
            catalog,
            sessions: Sessions::new(settings),
            subscriptions: Subscriptions::new(settings.max_subscriptions),
            outputs: VecDeque::new(),
        }
    }

    /// Opens a session. There is no call for a closed connection: the sidecar may not know of it,
    /// so its session lasts as long as its lease.
    pub fn handle_connect(&mut self, access: &Access, arrived: Moment, now: Moment) -> SessionId {
        let catalog = self.catalog.with_access(Arc::new(access.completed(&self.catalog)));
        self.sessions.open(catalog, arrived, now, &mut self.outputs)
    }

    /// Lets leases run until then. It must have heard of every write that could be done sooner.
    pub fn handle_vouch(&mut self, until: Moment) {
        self.sessions.vouch(until, &mut self.outputs);
    }

    pub fn vouched(&self) -> Moment {
        self.sessions.vouched
    }

    /// After an error, take nothing more from that connection.
    pub fn handle_message(&mut self, session: SessionId, message: Up, now: Moment) -> Result<(), Garbled> {
        if !self.sessions.is_open(session) {
            return Ok(());
        }
        match message {
            Up::Renew => self.sessions.renew(session, now, &mut self.outputs),
            Up::Release => self.sessions.close(session, &mut self.outputs),
            Up::Used { type_name, mut names } => {
                names.sort_unstable();
                names.dedup();
                names.retain(|name| self.catalog.owns(&type_name, name));
                self.outputs
                    .extend((1..=MAX_USED).contains(&names.len()).then_some(Output::Used(type_name, names)));
            }
            Up::List { id, type_name, after } => {
                self.sessions.begin_query(session)?;
                if self.may_read(session, id, &type_name) {
                    self.outputs.push_back(Output::List { session, id, type_name, after });
                }
            }
            Up::CatchUp { id } => {
                self.sessions.begin_query(session)?;
                self.outputs.push_back(Output::CatchUp { session, id });
            }
            Up::Query { id, key, wants, subscribe } => {
                let query = Query { session, id, wants, subscribe };
                if self.admit(&key, &query)? && self.subscriptions.enqueue(&key, query) {
                    self.outputs.push_back(Output::Load(key));
                }
            }
            Up::Ack { reads } => {
                let Subject::Entity { key, written } = self.sessions.ack(session, &mut self.outputs)? else {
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
            // Earlier answers expire by themselves. A notice would outdate the very decision that asked.
            Some(answer) if key.type_name().starts_with(ORIGIN) => {
                _ = self.subscriptions.advance(answer, |session| self.sessions.is_open(session))
            }
            Some(entity) => self.observe(entity, None),
            None => {}
        }
        // Whatever was written while the store was read has been observed too, and the newest wins.
        // Without the store's word, though, a write that was observed late might pass for the newest.
        let (queries, newest) = self.subscriptions.take_queries(key);
        match loaded.and(newest) {
            Some(Entity { version, attributes, .. }) => {
                let layout = self.catalog.layout.clone();
                self.reply(key, version, queries, |set| layout.part(key.type_name(), set, &attributes));
            }
            None => queries
                .into_iter()
                .for_each(|Query { session, id, .. }| self.answer(session, Down::Failed { id })),
        }
        self.subscriptions.tidy(key);
    }

    /// Takes the result of [`Output::List`], or `None` if the store failed.
    pub fn handle_listed(&mut self, session: SessionId, id: u64, page: Option<Page>) {
        for entity in page.iter().flat_map(|page| &page.entities) {
            self.observe(entity, None);
        }
        self.pass_page(session, id, page);
    }

    /// Takes the result of [`Output::CatchUp`].
    pub fn handle_caught_up(&mut self, session: SessionId, id: u64, has_caught_up: bool) {
        self.answer(session, if has_caught_up { Down::CaughtUp { id } } else { Down::Failed { id } });
    }

    /// Takes a write that the store has committed, even one that changed nothing: that one must
    /// still wait for the notices of the write before it.
    pub fn handle_write(&mut self, write: WriteId, before: &Attributes, after: &Entity, now: Moment) {
        self.observe(after, Some(before));
        self.await_notices(write, &after.key, now);
    }

    pub(crate) fn await_notices(&mut self, write: WriteId, key: &EntityKey, now: Moment) {
        self.sessions.await_notices(write, key, now, &mut self.outputs);
    }

    /// Takes one of many changes that were committed together. [`Self::handle_barrier`] waits for
    /// them. Without `before`, the predictor hears of it only if it has subscribers.
    pub fn handle_change(&mut self, before: Option<&Attributes>, after: &Entity) {
        self.observe(after, before);
    }

    /// Takes names that the store has come to own.
    pub fn handle_names<'a>(&mut self, type_name: &str, names: impl Iterator<Item = &'a str>) {
        let names: Vec<String> =
            names.filter(|name| !self.catalog.owns(type_name, name)).map(Into::into).collect();
        if !names.is_empty() {
            self.catalog.own(type_name, names.iter().cloned());
            let owned = |_| Down::Owned { type_name: type_name.into(), names: names.clone() };
            self.sessions.announce(owned, &mut self.outputs);
        }
    }

    /// Holds a write until every notice so far is acknowledged.
    pub fn handle_barrier(&mut self, write: WriteId, now: Moment) {
        self.sessions.await_all(write, now, &mut self.outputs);
    }

    /// Takes other sets, and says whether anything changed.
    pub fn handle_layout(&mut self, layout: Layout, observes: bool) -> bool {
        let is_new = (&*self.catalog.layout, self.catalog.observes) != (&layout, observes);
        if is_new {
            (self.catalog.layout, self.catalog.observes) = (layout.into(), observes);
            self.handle_unknown_changes();
        }
        is_new
    }

    /// Anything may have changed, and versions may have gone back. One notice ends all of a session's
    /// subscriptions (*notice last*), and every write waits for it as it would for new names.
    pub fn handle_unknown_changes(&mut self) {
        self.subscriptions.end_all();
        self.sessions.announce(
            |access| Down::Regrouped { catalog: self.catalog.with_access(access) },
            &mut self.outputs,
        );
    }

    pub(crate) fn reset(&mut self, catalog: Catalog) {
        self.catalog = catalog;
        self.handle_unknown_changes();
    }

    /// Forgets every session, which is safe only where another authority still counts their leases.
    pub(crate) fn abandon(&mut self) {
        self.sessions.abandon(&mut self.outputs);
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
        self.sessions.expire(now, &mut self.outputs);
    }

    /// When to call [`Self::handle_timeout`] next. Only a new session can bring it forward.
    pub fn poll_timeout(&self, now: Moment) -> Moment {
        self.sessions.next_expiry(now)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Each session, with when its lease ends.
    pub fn leases(&self) -> impl Iterator<Item = (SessionId, &Access, Moment)> {
        self.sessions.leases()
    }

    pub fn sessions(&self) -> usize {
        self.sessions.len()
    }

    pub fn subscriptions(&self) -> usize {
        self.subscriptions.len()
    }
}
