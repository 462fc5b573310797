//! Searches and plans. Both begin with `residual`, which turns the policies into a filter on the entity that is sought.
//! `candidates` runs that on the store's index, and `plan` makes it one that a caller's database can run.

pub mod candidates;
pub mod plan;
mod residual;
