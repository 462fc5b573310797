//! The state that a sidecar shares with its decisions: its lease, its catalog and its cache.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use attrium_model::Moment;

use super::notices::RecentNotices;
use crate::catalog::Catalog;

/// The sidecar's session, its lease, its catalog, and how far it has come in the authority's messages. All are
/// published together, and only when the cache has caught up with them.
#[derive(Clone, Debug, Default)]
pub struct LeaseState {
    /// Counts this sidecar's sessions from 1.
    pub session: u64,
    /// A decision that begins before this may trust the session's subscriptions and catalog.
    pub until: Moment,
    pub catalog: Arc<Catalog>,
    /// Counts the units of replies and of notices that have been applied.
    pub(crate) position: u64,
    /// The position that the last unit of notices led to.
    pub(super) last_notice: u64,
    /// The latest that the authority's calendar can have been when the lease clock was at zero.
    pub(super) calendar_offset: Option<i64>,
    /// The last few sessions under the same layout, newest first, and when each one's lease ended.
    /// `max_stale` may still use their copies.
    earlier: Arc<[(u64, Moment)]>,
}

impl LeaseState {
    /// The state after a welcome.
    pub(super) fn next(&self, until: Moment, catalog: Catalog) -> Self {
        let earlier = [(self.session, self.until)].into_iter().chain(self.earlier.iter().copied());
        let earlier = earlier.take(if catalog.layout == self.catalog.layout { 64 } else { 0 }).collect();
        Self { session: self.session + 1, until, catalog: Arc::new(catalog), earlier, ..*self }
    }

    pub(super) fn with_lease_of(&self, later: &Self) -> Self {
        Self { until: later.until, ..self.clone() }
    }

    /// The time by which to judge expiries, which the authority's calendar has set. It is `own`, this machine's
    /// calendar at `now`, unless the authority's may be later.
    pub fn calendar(&self, now: Moment, own: i64) -> i64 {
        self.calendar_offset.map_or(own, |offset| own.max(offset.saturating_add(now.as_millis() as i64)))
    }

    /// Whether the present session's lease runs at `now`, or ended less than `limit` before.
    pub fn is_within(&self, limit: Duration, now: Moment) -> bool {
        self.session > 0 && self.ended_within(self.session, limit, now)
    }

    /// Whether a session's lease ended less than `limit` before `now`.
    pub(super) fn ended_within(&self, session: u64, limit: Duration, now: Moment) -> bool {
        let mut sessions = [(self.session, self.until)].into_iter().chain(self.earlier.iter().copied());
        sessions.any(|(number, until)| number == session && now < until.saturating_add(limit))
    }
}

/// The part of a sidecar that decisions share. Only the sidecar's state machine changes it.
pub struct Local<C> {
    pub cache: C,
    pub(super) lease_state: ArcSwap<LeaseState>,
    /// How many queries have been asked. A decision notes it at its start, to tell later queries from earlier ones.
    pub(super) asked: AtomicU64,
    /// A notice is added before its position is published.
    notices: Mutex<RecentNotices>,
}

impl<C> Local<C> {
    pub fn new(cache: C) -> Self {
        Self { cache, lease_state: ArcSwap::default(), asked: AtomicU64::new(0), notices: Mutex::default() }
    }

    pub(super) fn notices(&self) -> MutexGuard<'_, RecentNotices> {
        self.notices.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn lease_state(&self) -> Arc<LeaseState> {
        self.lease_state.load_full()
    }
}
