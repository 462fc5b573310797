//! A user's side of federation.

mod file;
mod link;
mod negotiate;
mod user;

pub use file::{HeldCredential, Requirement, Wallet};
pub use link::{Account, Linker};
pub use negotiate::Outcome;
pub use user::{Direction, User};
