//! What only a store in PostgreSQL has.

pub mod connection;
pub mod feed;
mod open;
