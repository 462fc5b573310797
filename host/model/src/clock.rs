//! The two clocks: one for leases, and the calendar.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A time on the lease clock, counted from an arbitrary start. It means nothing on another machine.
pub type Moment = Duration;

/// The lease clock. It never goes back, and unlike `Instant` it runs while the machine is suspended.
#[cfg(unix)]
pub fn now() -> Moment {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let time = clock_gettime(ClockId::Monotonic);
    time.try_into().unwrap_or_default()
}

/// The lease clock. On Windows, `Instant` runs while the machine is suspended.
#[cfg(not(unix))]
pub fn now() -> Moment {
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

/// Keeps a log line that callers can cause to one a second.
#[derive(Default)]
pub struct Pace(AtomicU64);

impl Pace {
    pub const fn new() -> Self {
        Self(AtomicU64::new(u64::MAX))
    }

    pub fn is_due(&self) -> bool {
        let second = now().as_secs();
        self.0.swap(second, Ordering::Relaxed) != second
    }
}
