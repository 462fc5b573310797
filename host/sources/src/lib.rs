//! The ways by which attributes come into an authority: the write API, files, SCIM and origins.
//!
//! No source logs a change or tells a sidecar of it. Each hands its writes to the authority's commit pipeline.
//! Start at [`entity_routes`], and then read [`Scim`].
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

mod export;
pub mod files;
mod import;
mod origins;
mod routes;
mod scim;
mod seed;

pub use import::ImportRefusal;
pub use origins::{OriginAddress, OriginSettings, Origins};
pub use routes::{entity_properties, entity_routes};
pub use scim::{MappingError, MappingSettings, Mappings, Scim};
pub use seed::{SeedFiles, SeedMode, SeedReport};
