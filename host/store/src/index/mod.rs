//! The index: which entities have a value, and which grants name an entity.
//!
//! It changes in the transaction that changes an entity. It has the terms of the value in force, and by the switch
//! those of a staged value too. So it may name too many entities, and never too few. What must be exact is checked
//! against the entities themselves.

mod answer;
mod build;
mod candidates;
pub(crate) mod holders;
pub(crate) mod late_terms;
mod members;
pub(crate) mod reader;
mod relations;
mod search;
mod terms;
pub(crate) mod upkeep;

pub use relations::{GrantFilter, live_parents};
