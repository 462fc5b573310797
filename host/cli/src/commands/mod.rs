//! One function for each command.

mod authority;
mod cases;
mod offline;
mod serve;
pub mod sets;
pub mod simulate;
pub mod transfer;

pub use authority::{AuthorityOptions, authority};
pub use offline::{check, eval, test};
pub use serve::{seed, serve};
