//! The two clocks: one for leases, and the calendar.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use attrium_model::Moment;

/// The lease clock. It never goes back, and unlike `Instant` it runs while the machine is suspended.
pub fn now() -> Moment {
    #[cfg(feature = "paused-clock")]
    if let Some(now) = crate::paused::now() {
        return now;
    }
    system_now()
}

#[cfg(unix)]
fn system_now() -> Moment {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let time = clock_gettime(ClockId::Monotonic);
    time.try_into().unwrap_or_default()
}

/// On Windows, `Instant` runs while the machine is suspended.
#[cfg(not(unix))]
fn system_now() -> Moment {
    static START: std::sync::LazyLock<std::time::Instant> = std::sync::LazyLock::new(std::time::Instant::now);
    START.elapsed()
}

/// The processor time that this thread has used; where the system does not tell, the lease clock.
pub fn thread_time() -> Duration {
    #[cfg(unix)]
    return rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap_or_default();
    #[cfg(not(unix))]
    now()
}

/// The calendar, in milliseconds since 1970. It may jump.
pub fn unix_millis() -> i64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_millis().try_into().unwrap_or(i64::MAX)
}

/// The calendar, in seconds since 1970, as tokens give times.
pub fn unix_seconds() -> i64 {
    unix_millis() / 1000
}

/// Limits a log line to one a second, so that callers who can cause it cannot flood the log.
#[derive(Default)]
pub struct Pace(AtomicU64);

impl Pace {
    pub const fn new() -> Self {
        Self(AtomicU64::new(u64::MAX))
    }

    /// Whether the line may be logged now. It is true at most once in each second.
    pub fn is_due(&self) -> bool {
        let second = now().as_secs();
        self.0.swap(second, Ordering::Relaxed) != second
    }
}
