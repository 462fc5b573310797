use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::eventually;

/// Repeats `request` on three threads while `change` runs. That is given a function that waits for 20 more requests.
pub fn under_load(request: impl Fn() + Sync, change: impl FnOnce(&dyn Fn())) {
    let made = AtomicU64::new(0);
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let repeat = || {
            while !is_over.load(SeqCst) {
                request();
                made.fetch_add(1, SeqCst);
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        let threads = [(); 3].map(|()| scope.spawn(repeat));
        let await_requests = || {
            let before = made.load(SeqCst);
            eventually("more requests are made", || {
                made.load(SeqCst) > before + 20 || threads.iter().any(|thread| thread.is_finished())
            });
        };
        let changed = catch_unwind(AssertUnwindSafe(|| {
            await_requests();
            change(&await_requests);
        }));
        is_over.store(true, SeqCst);
        if let Err(panic) = changed {
            resume_unwind(panic);
        }
    });
}
