//! What only a store in PostgreSQL has.

mod address;
pub mod connection;
pub mod feed;
pub mod format;
mod open;
pub mod shared;
pub mod signals;
#[cfg(unix)]
mod tunnel;
