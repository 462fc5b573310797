//! Each command's arguments, and what it prints.

pub mod check;
#[cfg(feature = "federation")]
pub mod credential;
pub mod eval;
pub mod init;
pub mod keys;
#[cfg(feature = "federation")]
pub mod link;
pub mod log;
#[cfg(feature = "federation")]
pub mod negotiate;
pub mod plugin;
pub mod policy;
pub mod serve;
pub mod sets;
pub mod simulate;
pub mod source;
pub mod status;
pub mod test;
pub mod transfer;
