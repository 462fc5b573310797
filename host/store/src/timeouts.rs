//! Time limits for PostgreSQL, whose connections can go silent without ending.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use attrium_system::clock;

use crate::error::Error;

/// How long connecting, or a short statement, may take.
pub const SHORT_TIME: Duration = Duration::from_secs(10);
/// How long a statement within a transaction may take.
pub const STATEMENT_TIME: Duration = Duration::from_secs(30);

/// The second, on the lease clock, until which connections are checked as they return to their pool.
static SUSPECT_UNTIL: AtomicU64 = AtomicU64::new(0);

/// Runs connecting, or a short statement, within its time limit.
pub async fn in_time<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    within(SHORT_TIME, work).await
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(limit, std::pin::pin!(work)).await.unwrap_or_else(|_| {
        SUSPECT_UNTIL.store(clock::now().as_secs() + 60, Ordering::SeqCst);
        Err(Error::TimedOut)
    })
}

/// Whether a statement has lately timed out, so that any connection may be a silent one.
pub fn are_connections_suspect() -> bool {
    clock::now().as_secs() < SUSPECT_UNTIL.load(Ordering::SeqCst)
}
