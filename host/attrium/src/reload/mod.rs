//! Takes up changes to a project's files while it runs. `reloader` has the one loop, and the others say what it loads.

pub mod certificates;
pub mod consumers;
pub mod gate;
pub mod general;
pub mod plugins;
pub mod policies;
mod policy_status;
mod published;
pub mod reloader;
pub mod schema;
pub mod settings;
pub mod settings_status;
pub mod signers;
pub mod test_gate;
pub mod tokens;
