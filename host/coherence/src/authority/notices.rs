//! Notices: who is told of a change, and whether with its value.

use std::collections::BTreeMap;

use attrium_model::reserved::SOURCES;
use attrium_model::{Attributes, Entity, EntityKey};

use super::announcement::{Announcement, EntityNotice};
use super::leases::Topic;
use super::subscriptions::Subscription;
use super::{Authority, SessionId};
use crate::catalog::Names;
use crate::layout::SetId;
use crate::message::{Change, Down, Protocol};
use crate::predictor::{Item, Predictor, Strategy};

impl<P: Predictor> Authority<P> {
    /// Adds an entity's new state to an announcement. `before` lets the predictor hear of sets that nobody holds.
    pub(super) fn gather(
        &mut self,
        announcement: &mut Announcement,
        before: Option<&Attributes>,
        after: &Entity,
    ) {
        let Entity { key, version, attributes } = after;
        self.loads.observe(after);
        self.listings.observe(after);
        self.begin_change(key, *version);
        let layout = self.catalog.layout.clone();
        for set in layout.sets(key.type_name()) {
            let part = layout.part(key.type_name(), set, attributes);
            let is_written = before.is_some_and(|before| layout.part(key.type_name(), set, before) != part);
            self.outdate(announcement, (key, *version), set, Some(&part), is_written);
        }
    }

    /// Adds a notice from a relay's upstream to an announcement.
    pub(crate) fn gather_notice(
        &mut self,
        announcement: &mut Announcement,
        key: &EntityKey,
        version: u64,
        sets: &[Change],
    ) {
        self.begin_change(key, version);
        for Change { set, attributes, .. } in sets {
            self.outdate(announcement, (key, version), *set, attributes.as_ref(), true);
        }
    }

    /// Tells the predictor of a write's sets that nobody holds. It is for a replica, whose notices come from the
    /// store's list of changes, which has no old values.
    pub fn count_write(&mut self, before: &Attributes, after: &Entity) {
        let key = &after.key;
        let layout = &self.catalog.layout;
        for set in layout.sets(key.type_name()) {
            let part = layout.part(key.type_name(), set, &after.attributes);
            if layout.part(key.type_name(), set, before) != part && !self.subscriptions.has_any(key, set) {
                let item = Item { key, set: layout.label(key.type_name(), set), size: part.size() };
                self.predictor.on_write(item, &[]);
            }
        }
    }

    /// Notes an entity's new version, and drops the subscriptions of closed sessions to it.
    fn begin_change(&mut self, key: &EntityKey, version: u64) {
        let sessions = self.leases.lock();
        self.subscriptions.end(key, |session, _| !sessions.is_open(session));
        self.subscriptions.note_version(key, version);
    }

    /// Works out what each subscriber is told of a set that now holds `part`, which is `None` if it is not known.
    fn outdate(
        &mut self,
        announcement: &mut Announcement,
        (key, version): (&EntityKey, u64),
        set: SetId,
        part: Option<&Attributes>,
        is_written: bool,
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
        for Subscription { session, may_push, .. } in outdated {
            // Every decision reads the list of sources, which changes each second. No decision should wait for it.
            let choice =
                if key.type_name() == SOURCES.type_name { Some(Strategy::Push) } else { chosen.next() };
            let (strategy, attributes) = match (choice, part.zip(self.access(session))) {
                (Some(Strategy::Push), Some((part, access)))
                    if may_push && announcement.reserve_push(item.size) =>
                {
                    (Strategy::Push, Some(self.catalog.visible(&access, key.type_name(), part).into_owned()))
                }
                (Some(Strategy::Validate), _) => (Strategy::Validate, None),
                _ => (Strategy::Invalidate, None),
            };
            if let Some(notice) = announcement.notice(session, key, version) {
                notice.sets.push(Change { set, strategy, attributes });
                notice.written.push((set, item.size));
            }
        }
    }

    /// Sends each session its part of an announcement, and any of `names` that are new, as one unit.
    pub(crate) fn announce(&mut self, announcement: Announcement, names: &Names) {
        let mut by_session = announcement.into_notices();
        let names = self.catalog.own_new(names);
        if !names.is_empty() {
            for session in self.leases.lock().ids() {
                by_session.entry(session).or_default();
            }
        }
        // A change that pushes no value ends its subscription. Those of one entity are ended in one pass.
        let mut ended = BTreeMap::<EntityKey, Vec<(SessionId, SetId)>>::new();
        for (session, mut notices) in by_session {
            if notices.len() > 1 && self.leases.lock().protocol(session) == Some(Protocol::V1) {
                withhold_pushes(&mut notices);
            }
            let mut unit = Vec::with_capacity(names.len() + notices.len());
            for (type_name, names) in &names {
                let names = names.iter().cloned().collect();
                unit.push((Topic::Catalog, Down::Owned { type_name: type_name.clone(), names }));
            }
            for EntityNotice { key, version, sets, written } in notices {
                let unpushed = sets.iter().filter(|change| change.attributes.is_none());
                ended.entry(key.clone()).or_default().extend(unpushed.map(|change| (session, change.set)));
                unit.push((Topic::Entity { key: key.clone(), written }, Down::Notice { key, version, sets }));
            }
            self.leases.lock().notify(session, unit);
        }
        for (key, mut ended) in ended {
            ended.sort_unstable();
            self.subscriptions.end(&key, |session, set| ended.binary_search(&(session, set)).is_ok());
        }
    }

    /// Ends a session's subscriptions to some entities, with notices as for a write (*notice last*).
    pub(super) fn end_subscriptions_of(&mut self, session: SessionId, mut keys: Vec<EntityKey>) {
        keys.sort_unstable();
        keys.dedup();
        let mut announcement = Announcement::default();
        for key in &keys {
            let Some((version, subscriptions)) = self.subscriptions.of(key) else { continue };
            for &Subscription { set, .. } in subscriptions.iter().filter(|one| one.session == session) {
                if let Some(notice) = announcement.notice(session, key, version) {
                    notice.sets.push(Change { set, strategy: Strategy::Invalidate, attributes: None });
                }
            }
        }
        self.announce(announcement, &Names::new());
    }

    /// Ends subscriptions until they are within their limit, each with a notice as for a write (*notice last*).
    pub(super) fn end_oldest_subscriptions(&mut self) {
        while let Some((key, version, subscriptions)) = self.subscriptions.oldest_over_limit() {
            let mut announcement = Announcement::default();
            for Subscription { session, set, .. } in subscriptions {
                if let Some(notice) = announcement.notice(session, &key, version) {
                    notice.sets.push(Change { set, strategy: Strategy::Invalidate, attributes: None });
                }
            }
            self.announce(announcement, &Names::new());
        }
    }
}

/// Turns pushes into plain notices, for a session whose protocol has no units. Applied one by one, these only take
/// old values away, and any new value follows them all. So a sidecar beneath a released relay holds no mixture.
fn withhold_pushes(notices: &mut [EntityNotice]) {
    for change in notices.iter_mut().flat_map(|notice| &mut notice.sets) {
        if change.attributes.take().is_some() {
            change.strategy = Strategy::Invalidate;
        }
    }
}
