//! The read path. A policy's read enters at `reader`, which asks `lookup`, which asks the decision's view of the
//! cache. Only a name that federation defines goes by way of `proofs`. Before the policies run, `grants` finds
//! those that bear on the request. `groups` follows `parents`, for both.

pub mod entities;
pub mod facts;
pub mod grants;
mod groups;
pub mod known_groups;
pub mod lookup;
mod proofs;
pub mod reader;
pub mod sources;
mod text;
pub mod trail;
mod withheld;
