//! Clocks and files: what Attrium asks of the operating system, apart from the network.
//!
//! A file reads the same however it was saved, within a stated limit, and is replaced whole or not at all.
//! Start at [`text`] for reading, [`disk`] for writing, and [`clock`] for time.
//!
//! This crate is internal to Attrium, and may change in any release. Programs use the `attrium` crate.

pub mod clock;
mod data_file;
pub mod disk;
#[cfg(feature = "paused-clock")]
pub mod paused;
mod sorter;
pub mod sync;
pub mod table;
pub mod text;
pub mod watch;

pub use data_file::{DataFile, Encoding};
pub use sorter::{Sorted, Sorter};
