//! The read path. A policy's read enters at `reader`, which asks `lookup`, which asks the decision's view of the
//! cache. Only a name that federation defines goes by way of `proofs`. Before the policies run, `grants` finds
//! those that bear on the request.

pub mod entities;
pub mod facts;
pub mod grants;
pub mod lookup;
mod proofs;
pub mod reader;
pub mod sources;
pub mod trail;
mod withheld;
