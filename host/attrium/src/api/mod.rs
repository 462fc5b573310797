//! The library's public interface.

mod builder;
mod decision;
mod error;
mod handle;
mod instance;
mod layer;
mod request;

pub use builder::Builder;
pub use decision::{Decision, Fault};
pub use error::{Error, ErrorKind};
pub use handle::Attrium;
pub use layer::{Authorize, AuthorizeLayer};
pub use request::{Entity, Request};
