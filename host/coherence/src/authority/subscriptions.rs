//! Who holds what, and which queries wait for the store.

use std::collections::{BTreeMap, HashMap};

use attrium_model::{Attributes, Entity, EntityKey};

use crate::ids::SessionId;
use crate::layout::{SetId, Sets};
use crate::message::{Digest, Want, digest};

#[derive(Clone, Copy)]
pub struct Subscription {
    pub session: SessionId,
    pub set: SetId,
    /// The digest of the set as it was when the sidecar was last sent it, withheld attributes included.
    pub digest: Digest,
    /// False once the sidecar has said that it dropped its copy.
    pub may_push: bool,
}

pub struct Query {
    pub session: SessionId,
    pub id: u64,
    pub wants: Vec<Want>,
    pub subscribe: bool,
}

impl Query {
    pub fn sets(&self) -> Sets {
        self.wants.iter().map(|want| want.set).collect()
    }
}

/// An entity that has subscribers or is being loaded.
#[derive(Default)]
struct Tracked {
    /// The newest version observed while it was tracked.
    version: u64,
    /// By session, then set. Those of closed sessions go when the entity is next observed.
    subscriptions: Vec<Subscription>,
    /// Its key in `by_age`, or 0 if it is not there.
    age: u64,
    loading: Option<Box<Loading>>,
}

#[derive(Default)]
struct Loading {
    queries: Vec<Query>,
    newest: Option<Entity>,
    /// Whether the load may have missed a write that will never be observed, and so must be repeated.
    is_doubtful: bool,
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

    /// Queues a query, and returns whether it needs a load. It may share one that began before it:
    /// a write that the load misses is observed before it is done, and overtakes the load.
    pub fn enqueue(&mut self, key: &EntityKey, query: Query) -> bool {
        let queries =
            &mut self.entities.entry(key.clone()).or_default().loading.get_or_insert_default().queries;
        queries.push(query);
        queries.len() == 1
    }

    /// Whether the load that has just ended must be made again. From here on it counts as a new one.
    pub fn must_reload(&mut self, key: &EntityKey) -> bool {
        let loading = self.entities.get_mut(key).and_then(|tracked| tracked.loading.as_mut());
        loading.is_some_and(|loading| std::mem::take(&mut loading.is_doubtful))
    }

    /// Ends a load: the queries that waited, and the newest state observed meanwhile.
    pub fn take_queries(&mut self, key: &EntityKey) -> (Vec<Query>, Option<Entity>) {
        let loading =
            self.entities.get_mut(key).and_then(|tracked| tracked.loading.take()).unwrap_or_default();
        (loading.queries, loading.newest)
    }

    /// Notes a state of an entity. Returns false if it is no news: this or a newer one was observed.
    pub fn advance(&mut self, entity: &Entity, is_open: impl Fn(SessionId) -> bool) -> bool {
        let Some(tracked) = self.entities.get_mut(&entity.key) else { return true };
        if let Some(loading) = &mut tracked.loading
            && entity.version >= tracked.version
        {
            loading.newest = Some(entity.clone());
        }
        let news = entity.version > tracked.version;
        tracked.version = tracked.version.max(entity.version);
        self.end(&entity.key, |session, _| !is_open(session));
        news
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
        self.tidy(key);
    }

    /// Ends every subscription, and forgets every state that was observed.
    pub fn end_all(&mut self) {
        self.entities.retain(|_, tracked| {
            tracked.subscriptions = Vec::new();
            tracked.age = 0;
            tracked.version = 0;
            if let Some(loading) = &mut tracked.loading {
                loading.newest = None;
                loading.is_doubtful = true;
            }
            tracked.loading.is_some()
        });
        self.count = 0;
        self.by_age = BTreeMap::new();
    }

    pub fn tracks(&self, key: &EntityKey) -> bool {
        self.entities.contains_key(key)
    }

    /// Forgets an entity that nobody holds or waits for.
    pub fn tidy(&mut self, key: &EntityKey) {
        let Some(tracked) = self.entities.get_mut(key).filter(|tracked| tracked.subscriptions.is_empty())
        else {
            return;
        };
        self.by_age.remove(&std::mem::take(&mut tracked.age));
        if tracked.loading.is_none() {
            self.entities.remove(key);
        }
    }

    /// While there are too many subscriptions: the entity to give up, its version and its subscribers.
    pub fn oldest_over_limit(&self) -> Option<(EntityKey, u64, Vec<Subscription>)> {
        let (_, key) = self.by_age.first_key_value().filter(|_| self.count > self.limit)?;
        let tracked = self.entities.get(key)?;
        Some((key.clone(), tracked.version, tracked.subscriptions.clone()))
    }
}
