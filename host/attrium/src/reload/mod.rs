//! Takes up changes to a project's files while it runs. `reloader` has the one loop, and the others say what it loads.

pub mod consumers;
pub mod credentials;
pub mod plugins;
pub mod policies;
pub mod reloader;
pub mod schema;
pub mod test_gate;
