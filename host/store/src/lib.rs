//! Keeps entities in SQLite or PostgreSQL.
//!
//! A committed transaction is on the disk, and every read that begins afterwards sees it. One
//! transaction writes at a time. One process has a SQLite store; those that share PostgreSQL hear
//! of each other's writes through a `Feed`. Start at [`Store`].
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.
#![cfg_attr(not(feature = "postgres"), allow(dead_code))]

#[macro_use]
mod backend;
#[macro_use]
mod rows;

mod error;
mod index;
mod journal;
mod login;
mod long_writes;
#[cfg(feature = "postgres")]
mod postgres;
mod receipts;
mod scans;
mod scratch;
mod seeds;
mod sqlite;
mod store;
#[cfg(test)]
mod tests;
mod tidying;
mod timeouts;
mod transaction;

pub use attrium_coherence::Names;
pub use backend::ServerId;
pub use error::Error;
pub use index::late_terms::{LateTerm, LateTerms};
pub use index::{GrantFilter, live_parents};
pub use login::Login;
pub use long_writes::{BulkWrite, Edits, LongWriteId, Staged, TouchedTypes};
#[cfg(feature = "postgres")]
pub use postgres::{
    feed::{Changes, Feed, News},
    rolls::Roll,
    signals::Signal,
};
pub use receipts::Receipt;
pub use rows::{Duplicate, Stored};
pub use scratch::{Effect, Scratch, ScratchRow};
pub use seeds::Seed;
pub use store::{Store, Summary};
pub use tidying::Tidying;
pub use transaction::Transaction;
