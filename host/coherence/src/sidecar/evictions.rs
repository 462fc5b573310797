//! The entities that a cache has evicted, until the authority is told.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use attrium_model::EntityKey;

use super::cache::CachedEntity;

/// A cache may evict an entity as it arrives. A decision that is still using it would have to fetch it again if its
/// subscription ended, so each is kept here for one interval at least.
#[derive(Default)]
pub struct Evictions(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    earlier: Vec<EntityKey>,
    latest: Vec<EntityKey>,
}

impl Evictions {
    /// How often to call [`Self::take_due`].
    pub const INTERVAL: Duration = Duration::from_millis(500);

    pub fn add(&self, key: &EntityKey, copy: &CachedEntity) {
        if !copy.subscribed.is_empty() {
            self.0.lock().unwrap_or_else(PoisonError::into_inner).latest.push(key.clone());
        }
    }

    /// Takes those that were there at the last call.
    pub fn take_due(&self) -> Vec<EntityKey> {
        let mut lists = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let latest = std::mem::take(&mut lists.latest);
        std::mem::replace(&mut lists.earlier, latest)
    }
}
