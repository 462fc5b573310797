//! The sidecar's copies, within a limit of bytes.

use std::sync::Arc;

use attrium_coherence::sidecar::{Copies, Copy};
use attrium_model::EntityKey;

/// Only the link's task inserts, and nothing loads through the cache, so an old copy can never
/// overwrite a newer one. An eviction needs no listener: the next notice finds the copy gone.
pub struct Cache(moka::sync::Cache<EntityKey, Arc<Copy>>);

impl Cache {
    pub fn new(bytes: u64) -> Self {
        Self(
            moka::sync::Cache::builder()
                .max_capacity(bytes)
                .weigher(|key, copy: &Arc<Copy>| copy.weight(key))
                .build(),
        )
    }

    /// About how many bytes it holds.
    pub fn bytes(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.weighted_size()
    }
}

impl Copies for Cache {
    fn get(&self, key: &EntityKey) -> Option<Arc<Copy>> {
        self.0.get(key)
    }

    fn insert(&self, key: EntityKey, copy: Arc<Copy>) {
        self.0.insert(key, copy);
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.0.iter().map(|(key, _)| EntityKey::clone(&key)).collect()
    }
}
