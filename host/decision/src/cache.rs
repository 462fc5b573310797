//! The sidecar's cached entities, within a limit of bytes.

use std::sync::Arc;

use attrium_coherence::sidecar::{CachedEntity, EntityCache};
use attrium_model::EntityKey;

/// Only the link's task inserts, and nothing loads through the cache, so an old copy of an entity can never
/// overwrite a newer one. An eviction needs no listener: the next notice finds that the entity is gone.
pub struct Cache(moka::sync::Cache<EntityKey, Arc<CachedEntity>>);

impl Cache {
    pub fn new(bytes: u64) -> Self {
        Self(
            moka::sync::Cache::builder()
                .max_capacity(bytes)
                .weigher(|key, copy: &Arc<CachedEntity>| copy.weight(key))
                .build(),
        )
    }

    /// About how many bytes it holds.
    pub fn bytes(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.weighted_size()
    }
}

impl EntityCache for Cache {
    fn get(&self, key: &EntityKey) -> Option<Arc<CachedEntity>> {
        self.0.get(key)
    }

    fn insert(&self, key: EntityKey, copy: Arc<CachedEntity>) {
        self.0.insert(key, copy);
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.0.iter().map(|(key, _)| EntityKey::clone(&key)).collect()
    }
}
