//! attrium.toml: every setting, and its default. Start at [`Config`].

mod attributes;
pub(crate) mod changes;
pub(crate) mod consumers;
pub(crate) mod databases;
pub(crate) mod enforcement;
mod error;
#[cfg_attr(not(feature = "federation"), path = "without_federation.rs")]
mod federation;
mod log;
mod misspelling;
pub(crate) mod plugins;
pub(crate) mod policies;
mod rego;
pub(crate) mod root;
pub(crate) mod sections;
mod sources;
pub(crate) mod values;
pub(crate) mod writers;

pub use plugins::Remote;
pub use root::Config;
pub use sections::{LogFormat, Logging};
pub use values::{Threshold, Url, address, length_of_time};

/// A JSON Schema for attrium.toml.
pub const SCHEMA: &str = include_str!("../../../../docs/attrium.schema.json");
