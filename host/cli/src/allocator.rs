//! The binary's allocator.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERVAL: Duration = Duration::from_secs(2);

/// Has free memory given back to the system now and then. By itself the allocator does so only while it is busy, so a
/// process that fell idle would keep its peak.
pub fn give_back_free_memory() {
    let work = || {
        // The call does nothing on a thread that has never allocated.
        drop(std::hint::black_box(Box::new(0)));
        loop {
            std::thread::sleep(INTERVAL);
            // SAFETY: any thread may call this at any time, and it touches no memory that is in use.
            #[expect(unsafe_code)]
            unsafe {
                libmimalloc_sys::mi_collect(true);
            }
        }
    };
    std::thread::Builder::new().name("allocator".into()).spawn(work).ok();
}
