//! Loads plugins, and runs them within limits.
//!
//! A guest reaches nothing but what its world imports, and no call outlasts its processor time or
//! outgrows its memory. An instance that failed is never used again. Start at [`Policy`].

mod code_cache;
mod compile;
mod metrics;
mod policy;
mod sandbox;
mod wasi;
mod watch;

pub use compile::{Code, MAX_COMPONENT_BYTES, Runtime};
pub use metrics::Listing;
pub use policy::{Action, Answer, Effect, File, Policy, Reads, Verdict};
pub use sandbox::{Failure, Limits};
pub use watch::Watch;
