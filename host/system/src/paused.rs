//! Runs a test on paused time, in which the lease clock and Tokio's timers move only when the test says so.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use attrium_model::Moment;
use tokio::time::Instant;

/// The lease clock's reading when a test begins. Zero has special meanings, such as "no lease yet".
const START: Moment = Duration::from_secs(1000);
/// [`advance`] moves in steps of this size, so that tasks can react to each timer before the next fires.
const STEP: Duration = Duration::from_millis(10);
/// How many turns each step gives to other tasks. A message and its answer take about ten.
const TURNS: usize = 50;
/// How long a test may take by the real clock. Its own timeouts cannot end it, since they are paused too.
const REAL_TIME: Duration = Duration::from_secs(120);

thread_local! {
    static BEGAN: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// The paused lease clock, if this thread belongs to a test under [`run`].
pub(crate) fn now() -> Option<Moment> {
    BEGAN.get().map(|began| START + began.elapsed())
}

/// Runs `test` on a runtime of its own, whose time only [`advance`] moves. It fails if the test hangs.
pub fn run<T>(test: impl Future<Output = T>) -> io::Result<T> {
    let began = Instant::now();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .on_thread_start(move || BEGAN.set(Some(began)))
        .build()?;
    // Tokio skips ahead to the next timer when idle, unless a blocking task is running. Without this task,
    // timeouts would fire while a test waits for SQLite's thread.
    let (finished, until_finished) = std::sync::mpsc::channel::<()>();
    let watchdog = runtime.spawn_blocking(move || until_finished.recv_timeout(REAL_TIME));

    BEGAN.set(Some(began));
    let result = runtime.block_on(async {
        tokio::select! {
            result = test => Ok(result),
            _ = watchdog => Err(io::Error::new(io::ErrorKind::TimedOut, "the test waits for something that does not happen")),
        }
    });
    BEGAN.set(None);
    drop(finished);
    result
}

/// Moves time forward, and lets every task do what falls due on the way.
pub async fn advance(time: Duration) {
    let end = Instant::now() + time;
    loop {
        for _ in 0..TURNS {
            tokio::task::yield_now().await;
        }
        let remaining = end.saturating_duration_since(Instant::now());
        if remaining.is_zero() {
            return;
        }
        tokio::time::advance(remaining.min(STEP)).await;
    }
}
