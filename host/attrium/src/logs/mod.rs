//! Reads decision logs: to search them, to verify them, and to decide their requests again.

mod find;
mod records;
mod replay;
mod verify;

pub use find::find;
pub use records::{Filter, Record, Records};
pub use replay::{Replay, SavedTests};
pub use verify::{Expectations, Verification, Verified};
