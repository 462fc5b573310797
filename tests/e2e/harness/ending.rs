//! Stops the threads of a run together.

use std::sync::atomic::{AtomicBool, Ordering};

/// Sets a run's flag when any of its threads ends, even by a failed assertion.
pub struct Ending<'a>(pub &'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}
