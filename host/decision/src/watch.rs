//! Watches over decisions that must stay true, as an open stream's must.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use attrium_coherence::sidecar::Local;
use attrium_model::EntityKey;
use attrium_system::clock;
use attrium_system::clock::Moment;
use attrium_system::sync::lock;
use dashmap::DashMap;
use tokio_util::sync::CancellationToken;

use crate::cache::Cache;

/// How long a decision stands when nothing is known to have changed. A policy may look at the time.
const LONGEST: Duration = Duration::from_secs(60);
/// How long a decision stands if it was made without a lease, and so can hear of no change.
const WITHOUT_LEASE: Duration = Duration::from_secs(1);

/// All of a sidecar's watches.
#[derive(Default)]
pub struct Watches {
    /// The parent of every watch's token.
    all: Mutex<CancellationToken>,
    by_entity: DashMap<EntityKey, HashMap<u64, CancellationToken>>,
    made: AtomicU64,
}

impl Watches {
    pub fn is_watched(&self, key: &EntityKey) -> bool {
        self.by_entity.contains_key(key)
    }

    /// Ends the watches over an entity, or with `None` all of them.
    pub fn end(&self, key: Option<&EntityKey>) {
        match key {
            Some(key) => {
                let Some((_, watches)) = self.by_entity.remove(key) else { return };
                for ended in watches.values() {
                    ended.cancel();
                }
            }
            // The lock is held meanwhile, so that a second caller cannot return before these are cancelled.
            None => std::mem::take(&mut *lock(&self.all)).cancel(),
        }
    }
}

/// Tells when a decision may have gone out of date. The watch is made before the decision reads anything, and
/// hears of each entity before that is read, so it can miss no change.
pub struct Watch {
    watches: Arc<Watches>,
    local: Arc<Local<Cache>>,
    id: u64,
    ended: CancellationToken,
    began: Moment,
    entities: Mutex<HashSet<EntityKey>>,
    /// The earliest expiry of anything that the decision used, by the calendar.
    expires: AtomicI64,
}

impl Watch {
    pub(crate) fn new(watches: Arc<Watches>, local: Arc<Local<Cache>>, expires: i64) -> Self {
        let id = watches.made.fetch_add(1, Ordering::Relaxed);
        let ended = lock(&watches.all).child_token();
        Self {
            watches,
            local,
            id,
            ended,
            began: clock::now(),
            entities: Mutex::default(),
            expires: expires.into(),
        }
    }

    pub(crate) fn add(&self, key: &EntityKey) {
        if lock(&self.entities).insert(key.clone()) {
            self.watches.by_entity.entry(key.clone()).or_default().insert(self.id, self.ended.clone());
        }
    }

    pub(crate) fn expire_by(&self, time: i64) {
        self.expires.fetch_min(time, Ordering::Relaxed);
    }

    /// How long the decision stands if nothing is written. A renewed lease makes it longer.
    fn left(&self) -> Duration {
        let state = self.local.lease_state();
        let lease = state.until;
        let until =
            if self.began < lease { lease.min(self.began + LONGEST) } else { self.began + WITHOUT_LEASE };
        let unexpired = self
            .expires
            .load(Ordering::Relaxed)
            .saturating_sub(state.calendar(clock::now(), clock::unix_millis()));
        until.saturating_sub(clock::now()).min(Duration::from_millis(unexpired.try_into().unwrap_or(0)))
    }

    /// Polls `work` only while the decision stands, and returns `None` as soon as it may not.
    pub async fn during<F: Future>(&self, mut work: Pin<&mut F>) -> Option<F::Output> {
        let mut lapsed = pin!(self.ended.run_until_cancelled(async {
            while !self.left().is_zero() {
                tokio::time::sleep(self.left()).await;
            }
        }));
        poll_fn(|context| {
            // The time is checked here too, since a timer fires late, and stops while the machine is suspended.
            if self.left().is_zero() || self.ended.is_cancelled() || lapsed.as_mut().poll(context).is_ready()
            {
                return Poll::Ready(None);
            }
            work.as_mut().poll(context).map(Some)
        })
        .await
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        for key in lock(&self.entities).iter() {
            self.watches.by_entity.remove_if_mut(key, |_, all| {
                all.remove(&self.id);
                all.is_empty()
            });
        }
    }
}
