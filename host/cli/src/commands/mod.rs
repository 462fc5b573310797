//! One function for each command.

mod authority;
mod cases;
mod offline;
mod serve;
pub mod simulate;

pub use authority::authority;
pub use offline::{check, eval, test};
pub use serve::{seed, serve};
