//! Functions that select from nested documents, or change them.

pub mod objects;
pub mod patch;
pub mod paths;
