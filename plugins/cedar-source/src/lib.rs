//! Parses Cedar's files, in every form that its tools write: policies and schemas, as text or as JSON.
//!
//! The policy plugin and the reader share this, so that they never disagree on what a file holds. Start at
//! [`Source::is_schema`], [`read_schema`] and [`read_policies`].

mod pieces;
mod policies;
mod schema;
mod source;

pub use policies::{NamedPolicy, read_policies};
pub use schema::read_schema;
pub use source::{Problem, Source};
