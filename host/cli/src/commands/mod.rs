//! One function for each command.

mod cases;
mod offline;
mod serve;

pub use offline::{check, eval, test};
pub use serve::{seed, serve};
