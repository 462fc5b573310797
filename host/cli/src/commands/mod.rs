//! One function for each command.

mod archiver;
mod authority;
mod cases;
pub mod credential;
pub mod link;
pub mod log;
pub mod negotiate;
mod offline;
pub mod plugin;
pub mod scaffold;
mod serve;
pub mod sets;
pub mod simulate;
pub mod transfer;

pub use archiver::archiver;
pub use authority::{AuthorityOptions, authority};
pub use offline::{check, eval, test};
pub use serve::{seed, serve};
