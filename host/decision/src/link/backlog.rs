//! Counts the entities that decisions wait for, so that batches can hold back while they are many.

use std::sync::atomic::{AtomicUsize, Ordering};

use attrium_model::Moment;
use attrium_system::clock;
use tokio::sync::Notify;

/// An authority answers this many well within a decision's time.
const MANY: usize = 4096;

#[derive(Default)]
pub struct Backlog {
    entities: AtomicUsize,
    shrunk: Notify,
}

/// Entities that count until this is dropped.
pub struct Awaited<'a> {
    backlog: &'a Backlog,
    entities: usize,
}

impl Backlog {
    pub fn add(&self, entities: usize) -> Awaited<'_> {
        self.entities.fetch_add(entities, Ordering::Relaxed);
        Awaited { backlog: self, entities }
    }

    pub fn is_long(&self) -> bool {
        self.entities.load(Ordering::Relaxed) >= MANY
    }

    /// Waits until it is not long, or until `end`. Those who wait go on one at a time, since each may make it long again.
    pub async fn until_short(&self, end: Moment) {
        let short = async {
            while self.is_long() {
                self.shrunk.notified().await;
            }
        };
        tokio::time::timeout(end.saturating_sub(clock::now()), short).await.ok();
        self.shrunk.notify_one();
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.backlog.entities.fetch_sub(self.entities, Ordering::Relaxed);
        self.backlog.shrunk.notify_one();
    }
}
