//! The ways by which attributes come into an authority: the write API, files, SCIM, origins and followed databases.
//!
//! No source logs a change or tells a sidecar of it. Each hands its writes to the authority's commit pipeline.
//! Start at [`entity_routes`], and then read [`Scim`].
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

mod credentials;
mod database;
mod export;
pub mod files;
mod grants;
mod headers;
mod import;
#[cfg(test)]
#[path = "../../../tests/mutations.rs"]
mod mutations;
mod origins;
mod pages;
mod routes;
mod scim;
mod seed;
mod staged_log;
mod transactions;

pub use credentials::Credentials;
pub use database::{Database, Findings, Mapping, Sources, TableSettings, follower_name};
pub use files::KindSource;
pub use import::refusal::ImportRefusal;
pub use import::{Counts, ImportOptions, ImportReport, ImportWarning};
pub use origins::{OriginAddress, OriginSettings, OriginTokens, Origins};
pub use routes::entity_routes;
pub use scim::{MappingError, MappingSettings, Mappings, Scim, complete_marks};
pub use seed::{SeedFiles, SeedMode, SeedReport};
pub use transactions::{entity_properties, parse_transaction};
