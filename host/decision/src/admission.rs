//! Limits the requests that are being decided at once. Past the limit, waiting would only make all of them late.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use attrium_transport::{Error, budget};
use tokio::sync::{Semaphore, SemaphorePermit};

/// How many searches may ask the authority at once. Each asks much, and more of them would make all its answers late.
const SEARCH_TURNS: usize = 32;

/// How many items of all batches may be under way at once, beyond the few that each batch always has.
const BATCH_PLACES: usize = 2048;

pub struct Admission {
    limit: usize,
    taken: AtomicUsize,
    search_turns: Semaphore,
    batch_places: Semaphore,
}

/// Holds a request's place until it is dropped.
pub struct Admitted<'a>(&'a Admission);

impl Admission {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            limit,
            taken: AtomicUsize::new(0),
            search_turns: Semaphore::new(SEARCH_TURNS),
            batch_places: Semaphore::new(BATCH_PLACES),
        }
    }

    /// A place for a further item of a batch, if one is free.
    pub fn batch_place(&self) -> Option<SemaphorePermit<'_>> {
        self.batch_places.try_acquire().ok()
    }

    /// Waits until a search may take its next step, or gives `None` at the `deadline`.
    pub async fn search_turn(&self, deadline: Instant) -> Option<SemaphorePermit<'_>> {
        tokio::time::timeout_at(deadline.into(), self.search_turns.acquire()).await.ok()?.ok()
    }

    pub fn enter(&self) -> Result<Admitted<'_>, Error> {
        let before = self.taken.fetch_add(1, Ordering::Relaxed);
        let place = Admitted(self);
        if before < self.limit {
            return Ok(place);
        }
        Err(budget::shed(format_args!("the limit of {} requests are being decided", self.limit)))
    }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Ordering::Relaxed);
    }
}
