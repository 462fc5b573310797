//! What a sidecar holds, in the form that decisions read without a lock.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use attrium_model::reserved::CONSENT;
use attrium_model::{Attribute, Attributes, EntityKey, ListIndex};

use crate::layout::{SetId, Sets};
use crate::predictor::Strategy;

/// Where cached entities are kept. A cache may drop any of them at any time, but must never bring an old one back.
pub trait EntityCache {
    fn get(&self, key: &EntityKey) -> Option<Arc<CachedEntity>>;
    fn insert(&self, key: EntityKey, copy: Arc<CachedEntity>);
    fn keys(&self) -> Vec<EntityKey>;

    /// Whether it holds an entity. This is no use of it, by which it might be kept longer.
    fn has(&self, key: &EntityKey) -> bool {
        self.get(key).is_some()
    }
}

/// A cache with no limit, for simulations.
pub type Unbounded = RefCell<BTreeMap<EntityKey, Arc<CachedEntity>>>;

impl EntityCache for Unbounded {
    fn get(&self, key: &EntityKey) -> Option<Arc<CachedEntity>> {
        self.borrow().get(key).cloned()
    }

    fn insert(&self, key: EntityKey, copy: Arc<CachedEntity>) {
        self.borrow_mut().insert(key, copy);
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.borrow().keys().cloned().collect()
    }
}

/// A sidecar's copy of one entity. It is replaced whole and never changed, so its subscribed sets
/// are all as they were at one moment.
#[derive(Clone, Debug, Default)]
pub struct CachedEntity {
    /// The session that `subscribed` and `version` belong to.
    pub(crate) session: u64,
    pub(crate) version: u64,
    pub(crate) subscribed: Sets,
    pub(crate) sets: Vec<CachedSet>,
}

/// One set of a cached entity.
#[derive(Clone, Debug)]
pub(crate) struct CachedSet {
    pub set: SetId,
    pub strategy: Strategy,
    /// While it is subscribed: the position from which it has been so, with these values.
    pub since: u64,
    pub held: Arc<SetValues>,
}

/// A set's values, which successive copies of an entity share.
#[derive(Debug)]
pub(crate) struct SetValues {
    pub attributes: Attributes,
    /// Local reads that the authority has not been told of.
    pub reads: AtomicU32,
    long_lists: Box<[LongList]>,
}

/// An attribute that is a long list. Its index is made when it is first wanted, and goes with this version of the value.
#[derive(Debug)]
struct LongList {
    /// The attribute's place in its set.
    at: usize,
    index: OnceLock<Option<ListIndex>>,
}

/// A long list in the cache, which is shared and not copied.
#[derive(Clone, Debug)]
pub struct CachedList {
    set: Arc<SetValues>,
    /// Its place among the set's long lists.
    number: usize,
}

impl CachedList {
    /// The attribute of this name, if it is a long list.
    pub(super) fn find(set: &Arc<SetValues>, name: &str) -> Option<Self> {
        let is_it =
            |list: &LongList| set.attribute_of(list).is_some_and(|attribute| *attribute.name == *name);
        Some(Self { number: set.long_lists.iter().position(is_it)?, set: set.clone() })
    }

    pub fn json(&self) -> &str {
        let attribute = self.set.long_lists.get(self.number).and_then(|list| self.set.attribute_of(list));
        attribute.map_or("", |attribute| &attribute.json)
    }

    pub fn index(&self) -> Option<&ListIndex> {
        self.set.long_lists.get(self.number)?.index.get_or_init(|| ListIndex::of(self.json())).as_ref()
    }
}

impl CachedSet {
    /// Whether the set has values that needed consent. Those are kept only while subscribed, so that a withdrawal
    /// reaches every copy.
    pub fn rests_on_consent(&self) -> bool {
        self.held.attributes.get(CONSENT).is_some()
    }
}

impl SetValues {
    pub fn new(attributes: Attributes) -> Arc<Self> {
        let long =
            attributes.iter().enumerate().filter(|(_, attribute)| ListIndex::is_long_list(&attribute.json));
        let long_lists = long.map(|(at, _)| LongList { at, index: OnceLock::new() }).collect();
        Arc::new(Self { attributes, reads: AtomicU32::new(0), long_lists })
    }

    fn attribute_of(&self, list: &LongList) -> Option<&Attribute> {
        self.attributes.iter().nth(list.at)
    }

    /// The bytes that its indexes take, once they are made.
    fn bytes_of_indexes(&self) -> usize {
        let lists = self.long_lists.iter().filter_map(|list| self.attribute_of(list));
        lists.map(|attribute| ListIndex::most_bytes(&attribute.json)).sum()
    }

    pub fn take_reads(&self) -> u32 {
        self.reads.swap(0, Ordering::Relaxed)
    }
}

impl CachedEntity {
    pub(crate) fn slot(&self, set: SetId) -> Option<&CachedSet> {
        self.sets.iter().find(|slot| slot.set == set)
    }

    /// The sets that are subscribed in a session, and have been as they are since `position` or before. If the copy
    /// was in the cache at that position or later, they are part of the state at that position.
    pub(crate) fn subscribed_at(&self, session: u64, position: u64) -> Sets {
        let older = self.sets.iter().filter(|slot| slot.since <= position).map(|slot| slot.set);
        if self.session == session { self.subscribed.among(older.collect()) } else { Sets::default() }
    }

    pub(crate) fn count_reads(&self, set: SetId, reads: u32) {
        if let Some(slot) = self.slot(set) {
            let add = |before: u32| Some(before.saturating_add(reads));
            slot.held.reads.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).ok();
        }
    }

    /// The copy without the sets that `goes` picks, or `None` if it picks none.
    pub(super) fn without(&self, goes: impl Fn(&CachedSet) -> bool) -> Option<Self> {
        let gone =
            self.sets.iter().filter(|slot| goes(slot)).map(|slot| Sets::one(slot.set)).reduce(Sets::with)?;
        let sets = self.sets.iter().filter(|slot| !gone.has(slot.set)).cloned().collect();
        Some(Self { subscribed: self.subscribed.without(gone), sets, ..*self })
    }

    /// Adds or replaces a set, and returns the strategy that it had before.
    pub(super) fn put(&mut self, slot: CachedSet, subscribed: bool) -> Option<Strategy> {
        let one = Sets::one(slot.set);
        self.subscribed = if subscribed { self.subscribed.with(one) } else { self.subscribed.without(one) };
        match self.sets.iter_mut().find(|old| old.set == slot.set) {
            Some(old) => Some(std::mem::replace(old, slot).strategy),
            None => {
                self.sets.reserve_exact(1);
                self.sets.push(slot);
                None
            }
        }
    }

    /// About how many bytes of memory it takes in a cache.
    pub fn weight(&self, key: &EntityKey) -> u32 {
        const ENTRY: usize = 384;
        const ALLOCATION: usize = 16;
        let attribute = size_of::<Attribute>() + ALLOCATION;
        let slot = |CachedSet { held, .. }: &CachedSet| {
            size_of::<(CachedSet, SetValues)>()
                + 2 * ALLOCATION
                + held.attributes.size()
                + held.bytes_of_indexes()
                + held.attributes.iter().len() * attribute
        };
        let own = size_of::<Self>() + 2 * ALLOCATION + self.sets.iter().map(slot).sum::<usize>();
        (ENTRY + key.size() + own).try_into().unwrap_or(u32::MAX)
    }
}
