//! Gets plugins and bundles of policies from URLs and OCI registries, pushes them there, and signs and verifies them.
//!
//! Credentials go only to the origin that they were given for, and a layer counts only if it has the digest that its
//! manifest gives. Start at [`RemoteSource::download`], and then read [`signature`].
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

mod bundle;
mod digest;
mod error;
mod http;
mod oci;
mod reference;
pub mod signature;
mod source;

pub use bundle::{Bundle, Seal};
pub use digest::{Digest, digest};
pub use error::TransferError;
pub use http::TRANSFER_TIME;
pub use oci::{Artifact, LastManifest, Registry};
pub use reference::Reference;
pub use source::RemoteSource;
