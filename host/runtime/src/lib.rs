//! Loads plugins, and runs them within limits.
//!
//! A guest reaches nothing but what its world imports, and no call outlasts its processor time or
//! outgrows its memory. An instance that failed is never used again. Start at [`Policy`] or
//! [`Predictor`].
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

mod bindings;
mod cedar_reader;
mod code_cache;
mod compile;
mod extensions;
mod failure;
mod languages;
mod metrics;
mod policy;
mod precompiled;
mod predictor;
mod sandbox;
mod similarity;
mod wasi;
mod world;

pub use bindings::cut;
pub use compile::{Code, CompileError, MAX_COMPONENT_BYTES, Runtime};
pub use extensions::{Finding, MatchingGrants, Rule};
pub use failure::{Failure, LoadError};
pub use languages::{CEDAR, LANGUAGES, Language, MAX_TEXT_BYTES};
pub use metrics::PluginMetrics;
pub use policy::{
    Action, AttributeAnswer, Effect, File, Policy, PolicyRole, PolicySettings, Reads, Truth, Verdict,
};
pub use precompiled::precompile;
pub use predictor::{PREDICTORS, Predictor};
pub use sandbox::Limits;
pub use similarity::{Described, SIMILARITIES, Similarity, Uses};
pub use world::{Interface, VERSION, World, WorldError};
