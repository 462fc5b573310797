//! What only a store in PostgreSQL has.

pub mod address;
pub mod connection;
#[cfg(unix)]
pub mod destination;
pub mod feed;
pub mod format;
mod open;
pub mod rolls;
pub mod shared;
pub mod signals;
#[cfg(unix)]
mod tunnel;
