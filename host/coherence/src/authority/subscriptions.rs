//! Who holds what.

use std::collections::{BTreeMap, HashMap};

use attrium_model::{Attributes, EntityKey};

use crate::ids::SessionId;
use crate::layout::SetId;
use crate::message::{Digest, digest};

#[derive(Clone, Copy)]
pub struct Subscription {
    pub session: SessionId,
    pub set: SetId,
    /// The digest of the set as it was when the sidecar was last sent it, withheld attributes included.
    pub digest: Digest,
    /// False once the sidecar has said that it dropped its copy.
    pub may_push: bool,
}

/// An entity that has subscribers.
#[derive(Default)]
struct Tracked {
    /// The newest version that any subscriber was told of.
    version: u64,
    /// By session, then set. Those of closed sessions go when the entity is next changed.
    subscriptions: Vec<Subscription>,
    /// Its key in `by_age`, or 0 if it is not there.
    age: u64,
}

pub struct Subscriptions {
    limit: usize,
    count: usize,
    entities: HashMap<EntityKey, Tracked>,
    /// Entities with subscribers, by when one was last added.
    by_age: BTreeMap<u64, EntityKey>,
    clock: u64,
}

impl Tracked {
    fn position(&self, session: SessionId, set: SetId) -> Result<usize, usize> {
        self.subscriptions.binary_search_by_key(&(session, set), |found| (found.session, found.set))
    }
}

impl Subscriptions {
    pub fn new(limit: usize) -> Self {
        Self { limit, count: 0, entities: HashMap::new(), by_age: BTreeMap::new(), clock: 0 }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn note_version(&mut self, key: &EntityKey, version: u64) {
        if let Some(tracked) = self.entities.get_mut(key) {
            tracked.version = tracked.version.max(version);
        }
    }

    /// The subscriptions to a set that hold something else than `part`, or all if that is not known.
    /// From now on they count as holding it, so the caller must push it or end them.
    pub fn outdated(&mut self, key: &EntityKey, set: SetId, part: Option<&Attributes>) -> Vec<Subscription> {
        let all = self.entities.get_mut(key).into_iter().flat_map(|tracked| &mut tracked.subscriptions);
        let mut current = None;
        let update = |subscription: &mut Subscription| {
            let Some(part) = part else { return Some(*subscription) };
            let current = *current.get_or_insert_with(|| digest(part));
            (std::mem::replace(&mut subscription.digest, current) != current).then_some(*subscription)
        };
        all.filter(|subscription| subscription.set == set).filter_map(update).collect()
    }

    pub fn has(&self, key: &EntityKey, session: SessionId, set: SetId) -> bool {
        self.entities.get(key).is_some_and(|tracked| tracked.position(session, set).is_ok())
    }

    /// Whether any session subscribes to a set.
    pub fn has_any(&self, key: &EntityKey, set: SetId) -> bool {
        self.entities
            .get(key)
            .is_some_and(|tracked| tracked.subscriptions.iter().any(|found| found.set == set))
    }

    pub fn subscribe(&mut self, key: &EntityKey, subscription: Subscription) {
        let tracked = self.entities.entry(key.clone()).or_default();
        match tracked.position(subscription.session, subscription.set) {
            Ok(at) => {
                if let Some(existing) = tracked.subscriptions.get_mut(at) {
                    *existing = subscription;
                }
            }
            Err(at) => {
                // Most entities have one subscriber, and a `Vec` would start with room for four.
                tracked.subscriptions.reserve_exact(usize::from(tracked.subscriptions.is_empty()));
                tracked.subscriptions.insert(at, subscription);
                self.count += 1;
            }
        }
        self.clock += 1;
        let key = self
            .by_age
            .remove(&std::mem::replace(&mut tracked.age, self.clock))
            .unwrap_or_else(|| key.clone());
        self.by_age.insert(self.clock, key);
    }

    /// The sidecar dropped its copy, though it may have asked again since. So the subscription
    /// stays, and the next write ends it with a notice.
    pub fn stop_pushing(&mut self, key: &EntityKey, session: SessionId, set: SetId) {
        if let Some(tracked) = self.entities.get_mut(key)
            && let Ok(at) = tracked.position(session, set)
            && let Some(subscription) = tracked.subscriptions.get_mut(at)
        {
            subscription.may_push = false;
        }
    }

    /// Ends the subscriptions to an entity that `ends` picks.
    pub fn end(&mut self, key: &EntityKey, ends: impl Fn(SessionId, SetId) -> bool) {
        let Some(tracked) = self.entities.get_mut(key) else { return };
        self.count -= tracked.subscriptions.extract_if(.., |found| ends(found.session, found.set)).count();
        if tracked.subscriptions.is_empty() {
            self.by_age.remove(&tracked.age);
            self.entities.remove(key);
        }
    }

    pub fn end_all(&mut self) {
        *self = Self::new(self.limit);
    }

    pub fn tracks(&self, key: &EntityKey) -> bool {
        self.entities.contains_key(key)
    }

    /// An entity's version and its subscriptions, if it has any.
    pub fn of(&self, key: &EntityKey) -> Option<(u64, &[Subscription])> {
        self.entities.get(key).map(|tracked| (tracked.version, &tracked.subscriptions[..]))
    }

    /// While there are too many subscriptions: the entity to give up, its version and its subscribers.
    pub fn oldest_over_limit(&self) -> Option<(EntityKey, u64, Vec<Subscription>)> {
        let (_, key) = self.by_age.first_key_value().filter(|_| self.count > self.limit)?;
        let tracked = self.entities.get(key)?;
        Some((key.clone(), tracked.version, tracked.subscriptions.clone()))
    }
}
