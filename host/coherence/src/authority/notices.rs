//! Notices: who is told of a change, and whether with its value.

use attrium_model::{Attributes, Entity, EntityKey};

use super::sessions::Subject;
use super::subscriptions::Subscription;
use super::{Authority, SessionId};
use crate::{Change, Down, Item, Predictor, SetId, Strategy};

/// How much one write may push of a set, over all its subscribers. The rest get a notice.
const MAX_PUSHED_BYTES: usize = 16 << 20;

/// What a session is to be told of one set, with the set's new size if a write caused it.
type Told = (SessionId, Change, Option<usize>);

impl<P: Predictor> Authority<P> {
    /// Every state of an entity passes through here before any sidecar is sent it (*notice first*).
    /// A read can meet a write before [`Self::handle_write`] does; the first to arrive gives notice.
    pub(super) fn observe(&mut self, entity: &Entity, before: Option<&Attributes>) {
        let (key, type_name) = (&entity.key, entity.key.type_name());
        self.handle_names(type_name, entity.attributes.iter().map(|attribute| &*attribute.name));
        if !self.subscriptions.advance(entity, |session| self.sessions.is_open(session)) {
            return;
        }
        let (layout, mut changes) = (self.catalog.layout.clone(), Vec::new());
        for set in layout.sets(type_name) {
            let part = layout.part(type_name, set, &entity.attributes);
            let is_written = before.is_some_and(|before| layout.part(type_name, set, before) != part);
            self.outdate(key, set, Some(&part), is_written, &mut changes);
        }
        self.give_notice(key, entity.version, changes);
    }

    /// Takes a notice from the authority above a relay.
    pub(crate) fn pass_notice(&mut self, key: &EntityKey, version: u64, sets: Vec<Change>) {
        self.subscriptions.end(key, |session, _| !self.sessions.is_open(session));
        self.subscriptions.note_version(key, version);
        let mut changes = Vec::new();
        for Change { set, attributes, .. } in sets {
            self.outdate(key, set, attributes.as_ref(), true, &mut changes);
        }
        self.give_notice(key, version, changes);
    }

    /// Works out what each subscriber is told of a set that now holds `part`, or something unknown.
    fn outdate(
        &mut self,
        key: &EntityKey,
        set: SetId,
        part: Option<&Attributes>,
        is_written: bool,
        changes: &mut Vec<Told>,
    ) {
        let outdated = self.subscriptions.outdated(key, set, part);
        if outdated.is_empty() && !is_written {
            return;
        }
        let item = Item {
            key,
            set: self.catalog.layout.label(key.type_name(), set),
            size: part.map_or(0, Attributes::size),
        };
        let subscribers: Vec<SessionId> = outdated.iter().map(|subscription| subscription.session).collect();
        let mut chosen = self.predictor.on_write(item, &subscribers).into_iter();
        let pushes = MAX_PUSHED_BYTES / item.size.max(1);
        for (at, Subscription { session, may_push, .. }) in outdated.into_iter().enumerate() {
            let (strategy, attributes) = match (chosen.next(), part.zip(self.sessions.access(session))) {
                (Some(Strategy::Push), Some((part, access))) if may_push && at < pushes => {
                    (Strategy::Push, Some(access.show(&self.catalog, key.type_name(), part).into_owned()))
                }
                (Some(Strategy::Validate), _) => (Strategy::Validate, None),
                _ => (Strategy::Invalidate, None),
            };
            changes.push((session, Change { set, strategy, attributes }, Some(item.size)));
        }
    }

    /// Sends each session its changes in one notice, so that it applies all of a write or none.
    fn give_notice(&mut self, key: &EntityKey, version: u64, mut changes: Vec<Told>) {
        changes.sort_by_key(|(session, change, _)| (*session, change.set));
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

    /// Keeps the bound, by notices as for a write (*notice last*).
    pub(super) fn end_oldest_subscriptions(&mut self) {
        while let Some((key, version, subscriptions)) = self.subscriptions.oldest_over_limit() {
            let notice = |Subscription { session, set, .. }| {
                (session, Change { set, strategy: Strategy::Invalidate, attributes: None }, None)
            };
            self.give_notice(&key, version, subscriptions.into_iter().map(notice).collect());
        }
    }
}
