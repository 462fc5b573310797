//! Settings that change in a running process, and those that keep one up. The proxy's are in `front::reloading`.

mod changes;
mod rotation;
mod staying_up;

use crate::fleet::admins;
use crate::harness::Project;

/// Settings under which a change is noticed at once.
fn quick(settings: &str) -> String {
    format!("policies.poll = '10ms'\n{settings}")
}

fn project(settings: &str) -> Project {
    admins(&quick(settings))
}
