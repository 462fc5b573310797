//! Notices: who is told of a change, and whether with its value.

use attrium_model::{Attributes, Entity, EntityKey};

use super::leases::Topic;
use super::subscriptions::Subscription;
use super::{Authority, SessionId};
use crate::layout::SetId;
use crate::message::{Change, Down};
use crate::predictor::{Item, Predictor, Strategy};

/// How much one write may push of a set, over all its subscribers. The rest get a notice.
const MAX_PUSHED_BYTES: usize = 16 << 20;

/// What one session is to be told of one set.
struct SetNotice {
    session: SessionId,
    change: Change,
    /// The set's new size, if a write is the cause.
    size: Option<usize>,
}

impl SetNotice {
    fn position(&self) -> (SessionId, SetId) {
        (self.session, self.change.set)
    }
}

impl<P: Predictor> Authority<P> {
    /// Every state of an entity passes through here before any sidecar is sent it (*notice first*).
    /// A read can meet a write before [`Self::handle_change`] does; the first to arrive gives notice.
    pub(super) fn observe(&mut self, entity: &Entity, before: Option<&Attributes>) {
        let key = &entity.key;
        let type_name = entity.key.type_name();
        self.handle_names(type_name, entity.attributes.iter().map(|attribute| &*attribute.name));
        if !self.advance(entity) {
            return;
        }
        let layout = self.catalog.layout.clone();
        let mut changes = Vec::new();
        for set in layout.sets(type_name) {
            let part = layout.part(type_name, set, &entity.attributes);
            let is_written = before.is_some_and(|before| layout.part(type_name, set, before) != part);
            self.outdate(key, set, Some(&part), is_written, &mut changes);
        }
        self.give_notice(key, entity.version, changes);
    }

    /// Takes a notice from a relay's upstream, and passes it on to the subscribers here.
    pub(crate) fn forward_notice(&mut self, key: &EntityKey, version: u64, sets: Vec<Change>) {
        let sessions = self.leases.lock();
        self.subscriptions.end(key, |session, _| !sessions.is_open(session));
        drop(sessions);
        self.subscriptions.note_version(key, version);
        let mut changes = Vec::new();
        for Change { set, attributes, .. } in sets {
            self.outdate(key, set, attributes.as_ref(), true, &mut changes);
        }
        self.give_notice(key, version, changes);
    }

    /// Works out what each subscriber is told of a set that now holds `part`, which is `None` if it is not known.
    fn outdate(
        &mut self,
        key: &EntityKey,
        set: SetId,
        part: Option<&Attributes>,
        is_written: bool,
        changes: &mut Vec<SetNotice>,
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
            let (strategy, attributes) = match (chosen.next(), part.zip(self.access(session))) {
                (Some(Strategy::Push), Some((part, access))) if may_push && at < pushes => {
                    (Strategy::Push, Some(self.catalog.visible(&access, key.type_name(), part).into_owned()))
                }
                (Some(Strategy::Validate), _) => (Strategy::Validate, None),
                _ => (Strategy::Invalidate, None),
            };
            changes.push(SetNotice {
                session,
                change: Change { set, strategy, attributes },
                size: Some(item.size),
            });
        }
    }

    /// Sends each session its changes in one notice, so that it applies all of a write or none.
    fn give_notice(&mut self, key: &EntityKey, version: u64, mut changes: Vec<SetNotice>) {
        changes.sort_by_key(SetNotice::position);
        // A change that pushes no value ends its subscription.
        self.subscriptions.end(key, |session, set| {
            let found = changes.binary_search_by_key(&(session, set), SetNotice::position);
            found.ok().and_then(|at| changes.get(at)).is_some_and(|notice| notice.change.attributes.is_none())
        });
        let mut changes = changes.into_iter().peekable();
        while let Some(&SetNotice { session, .. }) = changes.peek() {
            let mut sets = Vec::new();
            let mut written = Vec::<(SetId, usize)>::new();
            while let Some(SetNotice { change, size, .. }) = changes.next_if(|next| next.session == session) {
                written.extend(size.map(|size| (change.set, size)));
                sets.push(change);
            }
            let notice = Down::Notice { key: key.clone(), version, sets };
            self.leases.lock().notify(session, Topic::Entity { key: key.clone(), written }, notice);
        }
    }

    /// Ends subscriptions until they are within their limit, each with a notice as for a write (*notice last*).
    pub(super) fn end_oldest_subscriptions(&mut self) {
        while let Some((key, version, subscriptions)) = self.subscriptions.oldest_over_limit() {
            let notice = |Subscription { session, set, .. }| {
                let change = Change { set, strategy: Strategy::Invalidate, attributes: None };
                SetNotice { session, change, size: None }
            };
            self.give_notice(&key, version, subscriptions.into_iter().map(notice).collect());
        }
    }
}
