//! What one decision holds of one entity.

use std::sync::Arc;

use attrium_model::{EntityKey, reserved};

use super::cache::{CachedEntity, EntityCache};
use super::fetch::FetchedEntity;
use super::local::LeaseState;
use crate::layout::{SetId, Sets};
use crate::predictor::Strategy;

/// Where a set came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    Validated,
    Miss,
}

#[derive(Default)]
pub(super) struct Pin {
    pub copy: Option<Arc<CachedEntity>>,
    /// The sets of `copy` that are part of the state at `position`, and are fresh if the decision has a lease.
    pub usable: Sets,
    position: u64,
    /// The sets that have been read.
    pub read: Sets,
    /// The sets that this round lacked.
    pub lacking: Sets,
    /// The sets that have been asked for.
    pub asked: Sets,
    /// Those of the asked sets whose values came with a reply.
    missed: Sets,
    /// Whether `copy` answers a query that was asked after the decision began.
    pub is_answer: bool,
    /// Whether it holds an origin's answer, which is no part of the store's state.
    pub is_origin: bool,
}

impl Pin {
    /// Pins the cached copy. `state` was published before this, so the copy has every notice that its lease covers.
    pub fn new(cache: &impl EntityCache, key: &EntityKey, state: &LeaseState) -> Self {
        let mut pin = Self { is_origin: reserved::is_origin_type(key.type_name()), ..Self::default() };
        pin.take_cached(cache, key, state);
        pin
    }

    fn take_cached(&mut self, cache: &impl EntityCache, key: &EntityKey, state: &LeaseState) {
        let position = if self.is_origin { u64::MAX } else { state.position };
        self.copy = cache.get(key);
        self.usable =
            self.copy.as_ref().map(|copy| copy.subscribed_at(state.session, position)).unwrap_or_default();
        self.position = state.position;
    }

    /// Pins a reply. Its subscribed sets are fresh under the lease. Its other sets are fresh only if `is_answer`.
    pub fn take_reply(&mut self, reply: FetchedEntity, is_answer: bool, needs_subscription: bool) {
        let unsubscribed = if is_answer && !needs_subscription { reply.sets } else { Sets::default() };
        self.usable = reply.copy.subscribed.with(unsubscribed);
        self.position = reply.state.position;
        self.is_answer = is_answer;
        self.missed = self.missed.with(reply.modified);
        self.copy = Some(reply.copy);
    }

    /// Keeps what is still known to hold at a later position.
    pub fn move_to(&mut self, cache: &impl EntityCache, key: &EntityKey, state: &LeaseState) {
        if self.is_origin || self.position == state.position {
            return;
        }
        if state.last_notice <= self.position && self.lacking.is_empty() {
            self.usable = self.usable.among(self.subscribed());
            self.position = state.position;
        } else {
            self.take_cached(cache, key, state);
        }
    }

    fn subscribed(&self) -> Sets {
        self.copy.as_ref().map(|copy| copy.subscribed).unwrap_or_default()
    }

    /// The usable sets that no notice would tell of. They are known to hold only at the pin's own position.
    pub fn unsubscribed(&self) -> Sets {
        if self.is_origin { Sets::default() } else { self.usable.without(self.subscribed()) }
    }

    /// Whether all that it lacks is in the cache, from a later position.
    pub fn lacks_only_newer(&self, session: u64) -> bool {
        let newer = self.copy.as_ref().map(|copy| copy.subscribed_at(session, u64::MAX).without(self.usable));
        self.lacking.without(newer.unwrap_or_default()).is_empty()
    }

    /// Whether it lacks a set that it has had or asked for before.
    pub fn has_lost(&self) -> bool {
        !self.lacking.among(self.read.with(self.asked)).is_empty()
    }

    /// Whether it lacks a set whose reply is likely to subscribe to nothing.
    pub fn lacks_validated(&self) -> bool {
        let slot = |set| self.copy.as_ref().and_then(|copy| copy.slot(set));
        self.lacking.iter().filter_map(slot).any(|slot| slot.strategy == Strategy::Validate)
    }

    pub fn outcome(&self, set: SetId) -> Outcome {
        match (self.asked.has(set), self.missed.has(set)) {
            (false, _) => Outcome::Hit,
            (true, false) => Outcome::Validated,
            (true, true) => Outcome::Miss,
        }
    }
}
