//! What a sidecar holds, in the form that decisions read without a lock.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use attrium_model::clock::Moment;
use attrium_model::{Attribute, Attributes, EntityKey};

use crate::{CONSENT, Catalog, SetId, Sets, Strategy};

/// Where copies are kept. It may drop any of them at any time, but never brings an old one back.
pub trait Copies {
    fn get(&self, key: &EntityKey) -> Option<Arc<Copy>>;
    fn insert(&self, key: EntityKey, copy: Arc<Copy>);
    fn keys(&self) -> Vec<EntityKey>;
}

/// Copies with no bound, for simulations.
pub type Unbounded = RefCell<BTreeMap<EntityKey, Arc<Copy>>>;

impl Copies for Unbounded {
    fn get(&self, key: &EntityKey) -> Option<Arc<Copy>> {
        self.borrow().get(key).cloned()
    }

    fn insert(&self, key: EntityKey, copy: Arc<Copy>) {
        self.borrow_mut().insert(key, copy);
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.borrow().keys().cloned().collect()
    }
}

/// A sidecar's copy of one entity. It is replaced whole and never changed, so its subscribed sets
/// are all as they were at one moment.
#[derive(Clone, Debug, Default)]
pub struct Copy {
    /// The session that `subscribed` and `version` belong to.
    pub(crate) session: u64,
    pub(crate) version: u64,
    pub(crate) subscribed: Sets,
    pub(crate) sets: Vec<Slot>,
}

#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub set: SetId,
    pub strategy: Strategy,
    pub held: Arc<Held>,
}

#[derive(Debug)]
pub(crate) struct Held {
    pub attributes: Attributes,
    /// Local reads that the authority has not been told of.
    pub reads: AtomicU32,
}

impl Slot {
    /// Such a value is kept only while it is subscribed, so that a withdrawal reaches every copy.
    pub fn rests_on_consent(&self) -> bool {
        self.held.attributes.get(CONSENT).is_some()
    }
}

impl Held {
    pub fn new(attributes: Attributes) -> Arc<Self> {
        Arc::new(Self { attributes, reads: AtomicU32::new(0) })
    }

    pub fn take_reads(&self) -> u32 {
        self.reads.swap(0, Ordering::Relaxed)
    }
}

impl Copy {
    pub(crate) fn slot(&self, set: SetId) -> Option<&Slot> {
        self.sets.iter().find(|slot| slot.set == set)
    }

    pub(crate) fn count_reads(&self, set: SetId, reads: u32) {
        let add = |before: u32| Some(before.saturating_add(reads));
        self.slot(set).map(|slot| slot.held.reads.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add));
    }

    /// The copy without some sets, if it has any of them.
    pub(super) fn without(&self, goes: impl Fn(&Slot) -> bool) -> Option<Self> {
        let gone =
            self.sets.iter().filter(|slot| goes(slot)).map(|slot| Sets::one(slot.set)).reduce(Sets::with)?;
        let sets = self.sets.iter().filter(|slot| !gone.has(slot.set)).cloned().collect();
        Some(Self { subscribed: self.subscribed.without(gone), sets, ..*self })
    }

    /// Puts a set in, subscribed or not, and returns the strategy that it had.
    pub(super) fn put(&mut self, slot: Slot, subscribed: bool) -> Option<Strategy> {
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
        let slot = |Slot { held, .. }: &Slot| {
            size_of::<(Slot, Held)>()
                + 2 * ALLOCATION
                + held.attributes.size()
                + held.attributes.iter().len() * attribute
        };
        let own = size_of::<Self>() + 2 * ALLOCATION + self.sets.iter().map(slot).sum::<usize>();
        (ENTRY + key.size() + own).try_into().unwrap_or(u32::MAX)
    }
}

/// The sidecar's session, its lease, and the catalog that came with it.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    /// Counts this sidecar's sessions from 1.
    pub session: u64,
    /// A decision that begins before this may trust the session's subscriptions and catalog.
    pub until: Moment,
    pub catalog: Arc<Catalog>,
    /// The last few sessions under the same layout, newest first, and when each one's lease ended.
    /// `max_stale` may still use their copies.
    earlier: Vec<(u64, Moment)>,
}

impl Standing {
    /// The standing that a welcome brings.
    pub(super) fn next(&self, until: Moment, catalog: Catalog) -> Self {
        let earlier = [(self.session, self.until)].into_iter().chain(self.earlier.iter().copied());
        let earlier = earlier.take(if catalog.layout == self.catalog.layout { 64 } else { 0 }).collect();
        Self { session: self.session + 1, until, catalog: Arc::new(catalog), earlier }
    }

    /// Whether a session's lease ended less than `limit` before `now`.
    pub(super) fn ended_within(&self, session: u64, limit: Duration, now: Moment) -> bool {
        let mut sessions = [(self.session, self.until)].into_iter().chain(self.earlier.iter().copied());
        sessions.any(|(number, until)| number == session && now < until.saturating_add(limit))
    }
}

/// The part of a sidecar that decisions share. Only [`super::Sidecar`] changes it.
pub struct Local<C> {
    pub copies: C,
    pub(super) standing: ArcSwap<Standing>,
    /// How many queries have been asked. It tells those asked after a decision began.
    pub(super) asked: AtomicU64,
}

impl<C> Local<C> {
    pub fn new(copies: C) -> Self {
        Self { copies, standing: ArcSwap::default(), asked: AtomicU64::new(0) }
    }

    pub fn standing(&self) -> Arc<Standing> {
        self.standing.load_full()
    }
}
