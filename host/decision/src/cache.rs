//! The sidecar's cached entities, within a limit of bytes.

use std::sync::Arc;

use attrium_coherence::sidecar::{CachedEntity, EntityCache, Evictions};
use attrium_model::EntityKey;

/// Only the link's task inserts, and nothing loads through the cache, so an old copy of an entity can never
/// overwrite a newer one.
pub struct Cache {
    entities: moka::sync::Cache<EntityKey, Arc<CachedEntity>>,
    pub evictions: Arc<Evictions>,
}

impl Cache {
    pub fn new(bytes: u64) -> Self {
        let evictions = Arc::<Evictions>::default();
        let noted = evictions.clone();
        let entities = moka::sync::Cache::builder()
            .max_capacity(bytes)
            .weigher(|key, copy: &Arc<CachedEntity>| copy.weight(key))
            .eviction_listener(move |key, copy, cause| {
                if cause.was_evicted() {
                    noted.add(&key, &copy);
                }
            })
            .build();
        Self { entities, evictions }
    }

    /// How many bytes it may hold.
    pub fn capacity(&self) -> u64 {
        self.entities.policy().max_capacity().unwrap_or_default()
    }

    /// About how many bytes it holds.
    pub fn bytes(&self) -> u64 {
        self.entities.run_pending_tasks();
        self.entities.weighted_size()
    }
}

impl EntityCache for Cache {
    fn get(&self, key: &EntityKey) -> Option<Arc<CachedEntity>> {
        self.entities.get(key)
    }

    fn insert(&self, key: EntityKey, copy: Arc<CachedEntity>) {
        self.entities.insert(key, copy);
    }

    fn has(&self, key: &EntityKey) -> bool {
        self.entities.contains_key(key)
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.entities.iter().map(|(key, _)| EntityKey::clone(&key)).collect()
    }
}
