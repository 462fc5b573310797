//! Files of entities: JSON, JSON Lines, Cedar's JSON and CSV, read and written an entity at a time.

mod cells;
pub(crate) mod chunks;
pub(crate) mod entry;
mod json;
mod reading;
mod table;
mod writing;

pub use entry::{Defaults, Entry, note_names};
pub use reading::{is_known, read};
pub use writing::{Format, write};
