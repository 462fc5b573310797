//! The copies that a relay keeps, within a limit of bytes and for as long as sidecars ask for them.

use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::sidecar::{CachedEntity, EntityCache, Evictions};
use attrium_model::{EntityKey, Moment};
use attrium_system::clock;
use moka::notification::RemovalCause;

/// Only the holder of the server's lock inserts, so an old copy never overwrites a newer one.
pub struct RelayCache {
    entries: moka::sync::Cache<EntityKey, Entry>,
    pub evictions: Arc<Evictions>,
}

#[derive(Clone)]
struct Entry {
    copy: Arc<CachedEntity>,
    /// When a sidecar last asked for it. A push from upstream does not count.
    asked: Moment,
}

impl EntityCache for RelayCache {
    fn get(&self, key: &EntityKey) -> Option<Arc<CachedEntity>> {
        self.entries.get(key).map(|entry| entry.copy)
    }

    fn insert(&self, key: EntityKey, copy: Arc<CachedEntity>) {
        let asked = self.entries.get(&key).map_or_else(clock::now, |entry| entry.asked);
        self.entries.insert(key, Entry { copy, asked });
    }

    fn has(&self, key: &EntityKey) -> bool {
        self.entries.contains_key(key)
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.entries.iter().map(|(key, _)| EntityKey::clone(&key)).collect()
    }
}

impl RelayCache {
    pub fn new(bytes: u64) -> Self {
        let weigh = |key: &EntityKey, entry: &Entry| entry.copy.weight(key);
        let evictions = Arc::<Evictions>::default();
        let noted = evictions.clone();
        let note = move |key: Arc<EntityKey>, entry: Entry, cause| {
            if cause != RemovalCause::Replaced {
                noted.add(&key, &entry.copy);
            }
        };
        let entries =
            moka::sync::Cache::builder().max_capacity(bytes).weigher(weigh).eviction_listener(note).build();
        Self { entries, evictions }
    }

    /// Notes that a sidecar has asked for an entity.
    pub fn touch(&self, key: &EntityKey) {
        if let Some(copy) = self.get(key) {
            self.entries.insert(key.clone(), Entry { copy, asked: clock::now() });
        }
    }

    /// Drops the copies that no sidecar has asked for within `idle`.
    pub fn sweep(&self, idle: Duration) {
        let now = clock::now();
        for (key, entry) in &self.entries {
            if entry.asked + idle <= now {
                self.entries.invalidate(&*key);
            }
        }
    }

    pub fn len(&self) -> u64 {
        self.entries.run_pending_tasks();
        self.entries.entry_count()
    }
}
