//! The authority's half: answers queries, tells subscribers of writes, and says when a write is done.

mod sessions;
mod subscriptions;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use attrium_model::clock::Moment;
use attrium_model::{Attributes, Entity, EntityKey};

use crate::{
    Catalog, Change, Digest, Down, Garbled, Item, Layout, MAX_USED, ORIGIN, Page, Predictor, SetId, Sets,
    Strategy, Up, Want, digest,
};
use sessions::{Sessions, Subject};
use subscriptions::{Query, Subscription, Subscriptions};

/// How much one write may push of a set, over all its subscribers. The rest get a notice.
const MAX_PUSHED_BYTES: usize = 16 << 20;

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
    /// No decision that begins from now on can read what the write replaced. Acknowledge it.
    Done(WriteId),
    /// Owned names of a type that one decision read together.
    Used(String, Vec<String>),
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub lease: Duration,
    /// No write is done before this, since an earlier authority's leases may run until then.
    pub quiet_until: Moment,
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
            sessions: Sessions::new(settings.lease, settings.quiet_until),
            subscriptions: Subscriptions::new(settings.max_subscriptions),
            outputs: VecDeque::new(),
        }
    }

    /// Opens a session. There is no call for a closed connection: the sidecar may not know of it,
    /// so its session lasts as long as its lease.
    pub fn handle_connect(&mut self, now: Moment) -> SessionId {
        self.sessions.open(now, self.catalog.clone(), &mut self.outputs)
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
                self.outputs.push_back(Output::List { session, id, type_name, after });
            }
            Up::Query { id, key, wants, subscribe } => {
                if wants.len() > Sets::MAX || wants.iter().any(|want| usize::from(want.set) >= Sets::MAX) {
                    return Err(Garbled("a query names too many sets"));
                }
                self.sessions.begin_query(session)?;
                if self.subscriptions.enqueue(&key, Query { session, id, wants, subscribe }) {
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
                    if reads.is_none() {
                        self.subscriptions.stop_pushing(&key, session, set);
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes the result of [`Output::Load`], or `None` if the store failed.
    pub fn handle_loaded(&mut self, key: &EntityKey, loaded: Option<Entity>) {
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
        let (newest, mut digests) = (loaded.and(newest), BTreeMap::new());
        for Query { session, id, wants, subscribe } in queries {
            if self.sessions.end_query(session) {
                let message = match &newest {
                    Some(entity) => {
                        let sets = wants
                            .iter()
                            .map(|want| self.answer(entity, &mut digests, session, want, subscribe))
                            .collect();
                        Down::Reply { id, version: entity.version, sets }
                    }
                    None => Down::Failed { id },
                };
                self.outputs.push_back(Output::Send(session, message));
            }
        }
        self.subscriptions.tidy(key);
        self.end_oldest_subscriptions();
    }

    /// Takes the result of [`Output::List`], or `None` if the store failed.
    pub fn handle_listed(&mut self, session: SessionId, id: u64, page: Option<Page>) {
        for entity in page.iter().flat_map(|page| &page.entities) {
            self.observe(entity, None);
        }
        if self.sessions.end_query(session) {
            let message = page.map_or(Down::Failed { id }, |page| Down::Listed { id, page });
            self.outputs.push_back(Output::Send(session, message));
        }
    }

    /// Takes a write that the store has committed, even one that changed nothing: that one must
    /// still wait for the notices of the write before it.
    pub fn handle_write(&mut self, write: WriteId, before: &Attributes, after: &Entity, now: Moment) {
        self.observe(after, Some(before));
        self.sessions.await_notices(write, &after.key, now, &mut self.outputs);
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
            self.sessions.announce(&Down::Owned { type_name: type_name.into(), names }, &mut self.outputs);
        }
    }

    /// Holds a write until every notice so far is acknowledged.
    pub fn handle_barrier(&mut self, write: WriteId, now: Moment) {
        self.sessions.await_all(write, now, &mut self.outputs);
    }

    /// Takes other sets, and says whether anything changed. One notice ends all of a session's
    /// subscriptions (*notice last*), and every write waits for it as it would for new names.
    pub fn handle_layout(&mut self, layout: Layout, observes: bool) -> bool {
        let is_new = (&*self.catalog.layout, self.catalog.observes) != (&layout, observes);
        if is_new {
            (self.catalog.layout, self.catalog.observes) = (layout.into(), observes);
            self.subscriptions.end_all();
            self.sessions.announce(&Down::Regrouped { catalog: self.catalog.clone() }, &mut self.outputs);
        }
        is_new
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

    /// When to call [`Self::handle_timeout`] next. No event brings it forward.
    pub fn poll_timeout(&self, now: Moment) -> Moment {
        self.sessions.next_expiry(now)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn sessions(&self) -> usize {
        self.sessions.len()
    }

    pub fn subscriptions(&self) -> usize {
        self.subscriptions.len()
    }

    /// Every state of an entity passes through here before any sidecar is sent it (*notice first*).
    /// A read can meet a write before [`Self::handle_write`] does; the first to arrive gives notice.
    fn observe(&mut self, entity: &Entity, before: Option<&Attributes>) {
        let (key, type_name) = (&entity.key, entity.key.type_name());
        self.handle_names(type_name, entity.attributes.iter().map(|attribute| &*attribute.name));
        if !self.subscriptions.advance(entity, |session| self.sessions.is_open(session)) {
            return;
        }

        let layout = &self.catalog.layout;
        let mut changes = Vec::new();
        for set in layout.sets(type_name) {
            let part = layout.part(type_name, set, &entity.attributes);
            let outdated = self.subscriptions.outdated(key, set, &part);
            if outdated.is_empty() && before.is_none_or(|before| layout.part(type_name, set, before) == part)
            {
                continue;
            }
            let item = Item { key, set: layout.label(type_name, set), size: part.size() };
            let subscribers: Vec<SessionId> =
                outdated.iter().map(|subscription| subscription.session).collect();
            let mut chosen = self.predictor.on_write(item, &subscribers).into_iter();
            let pushes = MAX_PUSHED_BYTES / item.size.max(1);
            for (at, Subscription { session, may_push, .. }) in outdated.into_iter().enumerate() {
                let strategy = match chosen.next() {
                    Some(Strategy::Push) if may_push && at < pushes => Strategy::Push,
                    Some(Strategy::Validate) => Strategy::Validate,
                    _ => Strategy::Invalidate,
                };
                let attributes = (strategy == Strategy::Push).then(|| part.clone().into_owned());
                changes.push((session, Change { set, strategy, attributes }, Some(item.size)));
            }
        }
        self.give_notice(key, entity.version, changes);
    }

    /// Sends each session its changes in one notice, so that it applies all of a write or none.
    /// A change comes with the set's new size if a write caused it.
    fn give_notice(
        &mut self,
        key: &EntityKey,
        version: u64,
        mut changes: Vec<(SessionId, Change, Option<usize>)>,
    ) {
        changes.sort_by_key(|(session, ..)| *session);
        self.subscriptions.end(key, |session, set| {
            let found =
                changes.binary_search_by_key(&(session, set), |(session, change, _)| (*session, change.set));
            found
                .ok()
                .and_then(|at| changes.get(at))
                .is_some_and(|(_, change, _)| change.attributes.is_none())
        });
        let mut changes = changes.into_iter().peekable();
        while let Some(&(session, ..)) = changes.peek() {
            let (mut sets, mut written) = (Vec::new(), Vec::<(SetId, usize)>::new());
            while let Some((_, change, size)) = changes.next_if(|(next, ..)| *next == session) {
                written.extend(size.map(|size| (change.set, size)));
                sets.push(change);
            }
            let notice = Down::Notice { key: key.clone(), version, sets };
            self.sessions.notify(
                session,
                Subject::Entity { key: key.clone(), written },
                notice,
                &mut self.outputs,
            );
        }
    }

    /// `digests` remembers those of the entity's sets, for the other queries that share the load.
    fn answer(
        &mut self,
        entity: &Entity,
        digests: &mut BTreeMap<SetId, Digest>,
        session: SessionId,
        want: &Want,
        subscribe: bool,
    ) -> Change {
        let (layout, key, set) = (&self.catalog.layout, &entity.key, want.set);
        let part = layout.part(key.type_name(), set, &entity.attributes);
        let item = Item { key, set: layout.label(key.type_name(), set), size: part.size() };
        // Only owned types reach the predictor and its metrics, so a sidecar cannot make up labels.
        let known = self.catalog.has_type(key.type_name());
        let mut strategy =
            if known { self.predictor.on_query(item, session, want.reads) } else { Strategy::Invalidate };
        // A reply is not acknowledged, so it cannot end a subscription (*notice last*).
        let subscribed = self.subscriptions.has(key, session, set);
        if strategy == Strategy::Validate
            && (subscribe || subscribed || layout.handling(key.type_name(), set).stays_subscribed())
        {
            strategy = Strategy::Invalidate;
        }
        let digest = *digests.entry(set).or_insert_with(|| digest(&part));
        if strategy != Strategy::Validate {
            self.subscriptions.subscribe(key, Subscription { session, set, digest, may_push: true });
        }
        Change { set, strategy, attributes: (want.held != Some(digest)).then(|| part.into_owned()) }
    }

    /// Keeps the bound, by notices as for a write (*notice last*).
    fn end_oldest_subscriptions(&mut self) {
        while let Some((key, version, subscriptions)) = self.subscriptions.oldest_over_limit() {
            let notice = |Subscription { session, set, .. }| {
                (session, Change { set, strategy: Strategy::Invalidate, attributes: None }, None)
            };
            self.give_notice(&key, version, subscriptions.into_iter().map(notice).collect());
        }
    }
}
