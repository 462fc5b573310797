//! Files of entities: JSON, JSON Lines, Cedar's JSON, OPA's data and CSV, read and written an entity at a time.

mod cells;
pub(crate) mod chunks;
mod columns;
pub(crate) mod entry;
mod json;
mod links;
mod lists;
mod numbers;
pub(crate) mod opa;
mod reading;
mod spellings;
mod table;
mod writing;

pub use entry::{Defaults, Entry, KindSource, note_names};
pub use reading::{is_known, read};
pub use writing::{Format, write};
