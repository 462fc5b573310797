//! What is told of a decision once it is made: its explanation, its record in the log, and its place among the
//! recent ones. Nothing here reads an attribute, or has a verdict to change.

pub mod auditor;
pub mod masking;
pub mod recent;
mod record;
