//! A server's connections: how many there may be, and which must close because they are idle.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use attrium_system::sync::lock;
use futures_util::task::AtomicWaker;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

/// How long a TLS handshake and a connection's first request may take.
const OPENING_TIME: Duration = Duration::from_secs(10);
/// How long a connection may be idle. It is longer than common clients keep one, so that they close it.
pub const IDLE_TIME: Duration = Duration::from_secs(120);
/// Time is counted in ticks, so that a request need not read a clock.
const TICK: Duration = Duration::from_millis(100);
const TICKS_BETWEEN_SWEEPS: u64 = 10;
/// A connection gives way to a new one only if it has been idle for this many ticks.
const LEAST_IDLE_TICKS: u64 = 2;

pub struct Seats {
    room: Arc<Semaphore>,
    ticks: AtomicU64,
    /// The connections that have not been told to close, oldest first.
    open: Mutex<BTreeMap<u64, Arc<Activity>>>,
    opened: AtomicU64,
}

/// What a connection and its server know of each other.
#[derive(Default)]
pub struct Activity {
    /// The tick of its latest request, or else of its opening.
    last: AtomicU64,
    has_asked: AtomicBool,
    must_close: AtomicBool,
    /// Whether another connection waits for its place.
    is_evicted: AtomicBool,
    waker: AtomicWaker,
}

/// A connection that the server watches, until this is dropped.
pub struct Seat {
    seats: Arc<Seats>,
    number: u64,
    pub activity: Arc<Activity>,
}

impl Activity {
    pub fn has_asked(&self) -> bool {
        self.has_asked.load(Ordering::Relaxed)
    }

    pub fn must_close(&self) -> bool {
        self.must_close.load(Ordering::SeqCst)
    }

    pub fn is_evicted(&self) -> bool {
        self.is_evicted.load(Ordering::Relaxed)
    }

    /// Has the connection's task woken when it must close.
    pub fn wake_on_close(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    fn close(&self) {
        self.must_close.store(true, Ordering::SeqCst);
        self.waker.wake();
    }
}

impl Seats {
    pub fn new(count: usize) -> Arc<Self> {
        let room = Semaphore::new(count).into();
        Arc::new(Self { room, ticks: AtomicU64::new(0), open: Mutex::default(), opened: AtomicU64::new(0) })
    }

    /// Waits until there is room for a connection that has just come, for which idle ones give way.
    pub async fn make_room(&self) -> Option<OwnedSemaphorePermit> {
        loop {
            if self.room.available_permits() == 0 {
                self.evict_some();
            }
            if let Ok(permit) = timeout(TICK, self.room.clone().acquire_owned()).await {
                return permit.ok();
            }
        }
    }

    /// Has a sixteenth of the connections close: those that have been idle longest.
    pub fn evict_some(&self) {
        let mut open = lock(&self.open);
        let mut idle =
            Vec::from_iter(open.iter().map(|(number, one)| (one.last.load(Ordering::Relaxed), *number)));
        idle.retain(|(last, _)| last + LEAST_IDLE_TICKS <= self.ticks.load(Ordering::Relaxed));
        idle.sort_unstable();
        idle.truncate(open.len().div_ceil(16));
        for activity in idle.iter().filter_map(|(_, number)| open.remove(number)) {
            activity.is_evicted.store(true, Ordering::Relaxed);
            activity.close();
        }
    }

    pub fn seat(self: &Arc<Self>) -> Seat {
        let number = self.opened.fetch_add(1, Ordering::Relaxed);
        let activity =
            Arc::new(Activity { last: self.ticks.load(Ordering::Relaxed).into(), ..Activity::default() });
        lock(&self.open).insert(number, activity.clone());
        Seat { seats: self.clone(), number, activity }
    }

    /// Keeps the time, and closes the connections that have been idle too long.
    pub async fn watch(&self) -> Infallible {
        loop {
            sleep(TICK).await;
            let now = self.ticks.fetch_add(1, Ordering::Relaxed) + 1;
            if !now.is_multiple_of(TICKS_BETWEEN_SWEEPS) {
                continue;
            }
            let is_overdue = |_: &u64, activity: &mut Arc<Activity>| {
                let idle = now.saturating_sub(activity.last.load(Ordering::Relaxed));
                let allowed = if activity.has_asked() { IDLE_TIME } else { OPENING_TIME };
                TICK.saturating_mul(idle.try_into().unwrap_or(u32::MAX)) > allowed
            };
            for (_, activity) in lock(&self.open).extract_if(.., is_overdue) {
                activity.close();
            }
        }
    }

    pub fn close_all(&self) {
        for activity in std::mem::take(&mut *lock(&self.open)).into_values() {
            activity.close();
        }
    }
}

impl Seat {
    pub fn note_request(&self) {
        self.activity.last.store(self.seats.ticks.load(Ordering::Relaxed), Ordering::Relaxed);
        self.activity.has_asked.store(true, Ordering::Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.seats.open).remove(&self.number);
    }
}
