//! The loop that notices changed files, loads them, and hands the outcome on.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use attrium_model::Problem;
use attrium_system::watch::Watch;

/// How often a thread looks whether its reloader is gone.
const STOP_INTERVAL: Duration = Duration::from_secs(1);
/// Compiling a plugin takes a deep stack.
pub const STACK_BYTES: usize = 8 << 20;

/// A part of a running process that follows some files.
pub trait Reloadable: Send + 'static {
    type Loaded;

    /// Reads the files. It must put nothing in force, since the outcome is dropped if the files change meanwhile.
    fn load(&mut self) -> Self::Loaded;

    /// Puts what was loaded in force, or reports why the last good version stays.
    fn apply(&mut self, loaded: Self::Loaded);

    /// How long after each turn [`Self::on_idle`] is due, if it ever is.
    fn idle_time(&self) -> Option<Duration> {
        None
    }

    /// Does periodic work, when the files have not changed for [`Self::idle_time`].
    fn on_idle(&mut self) {}
}

/// Runs each part on a thread of its own, so that a slow compilation never delays the revocation of a token.
/// Dropping it ends the threads.
pub struct Reloader {
    interval: Duration,
    alive: Arc<()>,
}

impl Reloader {
    /// `interval` is how often the files are looked at.
    pub fn new(interval: Duration) -> Self {
        Self { interval, alive: Arc::default() }
    }

    /// Follows the files of `watch`. That must have been made before the part first read them.
    pub fn follow(&self, name: &str, watch: Watch, part: impl Reloadable) -> Result<(), Problem> {
        let interval = self.interval;
        let alive = Arc::downgrade(&self.alive);
        let thread = std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES);
        thread.spawn(move || run(watch, part, interval, &alive)).map_err(Problem::new)?;
        Ok(())
    }
}

fn run(mut watch: Watch, mut part: impl Reloadable, interval: Duration, alive: &Weak<()>) {
    let mut last_turn = Instant::now();
    while alive.strong_count() > 0 {
        let idle_at = part.idle_time().map(|time| last_turn + time);
        let stop_check = Instant::now() + STOP_INTERVAL;
        let wake = idle_at.map_or(stop_check, |idle_at| idle_at.min(stop_check));
        match watch.next_before(Some(wake), interval, || part.load()) {
            _ if alive.strong_count() == 0 => return,
            Some(loaded) => part.apply(loaded),
            None if idle_at.is_some_and(|idle_at| idle_at <= Instant::now()) => part.on_idle(),
            None => continue,
        }
        last_turn = Instant::now();
    }
}
