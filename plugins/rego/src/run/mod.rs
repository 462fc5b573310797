//! Runs a [`Tree`](crate::program::Tree), reading entities as rules reach them.
//!
//! `steps` searches for the solutions of a body, and asks `terms` for values. A reference into `data` goes through
//! `documents`, which asks `rules` or `entities`. `evaluation` has the state that they share.

mod calls;
mod collected;
mod documents;
mod entities;
mod evaluation;
mod overlay;
mod queries;
mod rules;
mod steps;
mod terms;
mod values;

pub use entities::{Entities, Read};
pub use evaluation::{Evaluation, Failure};
pub use queries::Lookup;
