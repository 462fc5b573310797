//! Groups that have been found: for the rest of a round, and for later decisions.

use std::sync::{Arc, Mutex};

use attrium_coherence::View;
use attrium_coherence::sidecar::{Local, Position};
use attrium_model::{EntityKey, Groups};
use attrium_system::sync::lock;

/// An entity's groups in one round.
#[derive(Clone)]
pub struct Walked {
    pub groups: Arc<Groups>,
    pub is_stale: bool,
    /// Whether any of the lists that led to them is masked.
    pub is_masked: bool,
}

#[derive(Clone)]
pub enum Walk {
    Done(Walked),
    /// The parents of this entity must be fetched, and perhaps those of others.
    Pending(EntityKey),
    /// Some parents are withheld, faulty, or no list of entities. Whoever asked must read them one by one, and so
    /// finds out which.
    Irregular,
}

/// The groups of entities that have many, within a limit of bytes.
pub struct RememberedGroups(moka::sync::Cache<EntityKey, Arc<Remembered>>);

pub struct Remembered {
    pub groups: Arc<Groups>,
    /// The position at which they were read, and the latest at which they are known to be the same.
    read_at: Position,
    same_at: Mutex<Position>,
    /// When the first of the lists that led to them expires.
    pub expires: Option<i64>,
}

impl RememberedGroups {
    pub fn new(bytes: u64) -> Self {
        const ENTRY_BYTES: usize = 384;
        let weigh = |member: &EntityKey, remembered: &Arc<Remembered>| {
            u32::try_from(ENTRY_BYTES + member.size() + remembered.groups.size()).unwrap_or(u32::MAX)
        };
        Self(moka::sync::Cache::builder().max_capacity(bytes).weigher(weigh).build())
    }

    pub fn get(&self, member: &EntityKey) -> Option<Arc<Remembered>> {
        self.0.get(member)
    }

    /// Keeps groups whose lists were all subscribed at a position.
    pub fn insert(&self, member: &EntityKey, groups: Arc<Groups>, read_at: Position, expires: Option<i64>) {
        self.0
            .insert(member.clone(), Remembered { groups, read_at, same_at: read_at.into(), expires }.into());
    }
}

impl Remembered {
    /// Whether finding the groups of `member` took a read of an entity.
    pub fn rests_on(&self, member: &EntityKey, entity: &EntityKey) -> bool {
        entity == member || self.groups.contains(entity)
    }

    /// Whether the store has the same lists at a view's position.
    pub fn is_current<C>(&self, member: &EntityKey, view: &View, local: &Local<C>) -> bool {
        let since = view.position().min(*lock(&self.same_at)).max(self.read_at);
        if !view.is_unchanged_since(local, since, |entity| self.rests_on(member, entity)) {
            return false;
        }
        let mut same_at = lock(&self.same_at);
        *same_at = view.position().max(*same_at);
        true
    }
}
