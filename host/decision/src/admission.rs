//! Limits the requests that are being decided at once. Past the limit, waiting would only make all of them late.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use attrium_transport::Error;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::metrics;

/// How many searches may ask the authority at once. Each asks much, and more of them would make all its answers late.
const SEARCH_TURNS: usize = 32;

pub struct Admission {
    limit: usize,
    taken: AtomicUsize,
    search_turns: Semaphore,
}

/// Holds a request's place until it is dropped.
pub struct Admitted<'a>(&'a Admission);

impl Admission {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, taken: AtomicUsize::new(0), search_turns: Semaphore::new(SEARCH_TURNS) }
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
        metrics::SHED.inc();
        Err(Error::unavailable(format_args!(
            "the limit of {} requests are being decided; try again",
            self.limit
        )))
    }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Ordering::Relaxed);
    }
}
