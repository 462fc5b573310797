//! How long what an issuer publishes is kept.

use std::sync::Arc;
use std::time::Duration;

use attrium_jose::{CachePolicy, DocumentError, Published};

use crate::metrics;

/// An issuer's outage should not lock everyone out, so its last good keys are used for a day.
const POLICY: CachePolicy = CachePolicy {
    max_age: Duration::from_secs(86_400),
    keeps_last_good: true,
    pause: Duration::from_secs(5),
    on_fetch: metrics::count_fetch,
};

/// Opens an issuer's keys or metadata. A file is read at once, and a URL is not asked yet.
pub async fn open<T, F>(
    is_file: bool,
    load: impl Fn() -> F + Send + Sync + 'static,
) -> Result<Arc<Published<T>>, DocumentError>
where
    T: Send + Sync + 'static,
    F: Future<Output = Result<T, DocumentError>> + Send + 'static,
{
    if is_file { Published::from_file(POLICY, load).await } else { Ok(Published::new(POLICY, load)) }
}
