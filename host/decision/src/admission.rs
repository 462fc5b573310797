//! Limits the requests that are being decided at once. Past the limit, waiting would only make all of them late.

use std::sync::atomic::{AtomicUsize, Ordering};

use attrium_transport::Error;

use crate::metrics;

pub struct Admission {
    limit: usize,
    taken: AtomicUsize,
}

/// Holds a request's place until it is dropped.
pub struct Admitted<'a>(&'a Admission);

impl Admission {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, taken: AtomicUsize::new(0) }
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
