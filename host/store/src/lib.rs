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
mod journal;
#[cfg(feature = "postgres")]
mod postgres;
mod scans;
mod sqlite;
mod store;
#[cfg(test)]
mod tests;
mod timeouts;
mod transaction;

pub use error::Error;
#[cfg(feature = "postgres")]
pub use postgres::feed::{Changes, Feed, News, Signal};
pub use rows::{Names, Stored};
pub use store::{Store, Summary};
pub use transaction::{Duplicate, Seed, Transaction};
