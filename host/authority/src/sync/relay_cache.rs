//! The copies that a relay keeps, within a limit of bytes and for as long as sidecars ask for them.

use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::sidecar::{CachedEntity, EntityCache};
use attrium_model::{EntityKey, Moment};
use attrium_system::clock;

/// Only the holder of the server's lock inserts, so an old copy never overwrites a newer one.
pub struct RelayCache(moka::sync::Cache<EntityKey, Entry>);

#[derive(Clone)]
struct Entry {
    copy: Arc<CachedEntity>,
    /// When a sidecar last asked for it. A push from upstream does not count.
    asked: Moment,
}

impl EntityCache for RelayCache {
    fn get(&self, key: &EntityKey) -> Option<Arc<CachedEntity>> {
        self.0.get(key).map(|entry| entry.copy)
    }

    fn insert(&self, key: EntityKey, copy: Arc<CachedEntity>) {
        let asked = self.0.get(&key).map_or_else(clock::now, |entry| entry.asked);
        self.0.insert(key, Entry { copy, asked });
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.0.iter().map(|(key, _)| EntityKey::clone(&key)).collect()
    }
}

impl RelayCache {
    pub fn new(bytes: u64) -> Self {
        let weigh = |key: &EntityKey, entry: &Entry| entry.copy.weight(key);
        Self(moka::sync::Cache::builder().max_capacity(bytes).weigher(weigh).build())
    }

    /// Notes that a sidecar has asked for an entity.
    pub fn touch(&self, key: &EntityKey) {
        if let Some(copy) = self.get(key) {
            self.0.insert(key.clone(), Entry { copy, asked: clock::now() });
        }
    }

    /// Drops the copies that no sidecar has asked for within `idle`.
    pub fn sweep(&self, idle: Duration) {
        let now = clock::now();
        for (key, entry) in &self.0 {
            if entry.asked + idle <= now {
                self.0.invalidate(&*key);
            }
        }
    }

    pub fn len(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.entry_count()
    }
}
