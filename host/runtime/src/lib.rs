//! Loads plugins, and runs them within limits.
//!
//! A guest reaches nothing but what its world imports, and no call outlasts its processor time or
//! outgrows its memory. An instance that failed is never used again. Start at [`Policy`] or
//! [`Predictor`].

mod code_cache;
mod compile;
mod fit;
mod metrics;
mod policy;
mod predictor;
mod sandbox;
mod similarity;
mod wasi;
mod watch;

pub use compile::{Code, MAX_COMPONENT_BYTES, Runtime};
pub use fit::{VERSION, World};
pub use metrics::Listing;
pub use policy::{Action, Answer, Effect, File, Policy, Reads, Verdict};
pub use predictor::{PREDICTORS, Predictor};
pub use sandbox::{Failure, Limits};
pub use similarity::{Described, SIMILARITIES, Similarity, Uses};
pub use watch::Watch;
