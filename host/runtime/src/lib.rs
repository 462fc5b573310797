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
mod guest_log;
mod imports;
mod instance;
mod languages;
mod metrics;
mod plugin_log;
mod policy;
mod pool;
mod precompiled;
mod predictor;
mod sandbox;
mod similarity;
mod wasi;
mod world;

pub use bindings::cut;
pub use compile::{Code, CompileError, MAX_COMPONENT_BYTES, Runtime};
pub use extensions::{Document, Finding, MatchingGrants, Rule, TestOutcome, TestStatus};
pub use failure::{Failure, LoadError};
pub use imports::{AttributeAnswer, GroupsAnswer, ListAnswer, Outputs, Reads, Truth};
pub use languages::{CEDAR, LANGUAGES, Language, MAX_TEXT_BYTES, REGO, REGO_MANIFEST, REGO_SETTINGS};
pub use metrics::PluginMetrics;
pub use plugin_log::{PluginLog, capture_plugin_logs};
pub use policy::{Action, Effect, File, Policy, PolicyRole, PolicySettings, Verdict};
pub use precompiled::precompile;
pub use predictor::{PREDICTORS, Predictor};
pub use sandbox::Limits;
pub use similarity::{Described, SIMILARITIES, Similarity, Uses};
pub use world::{Interface, VERSION, World, WorldError};
