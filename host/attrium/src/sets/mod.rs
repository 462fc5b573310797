//! Groups each type's attributes into sets, from their ratings, pins, handling and usage.

mod grouping;
pub(crate) mod plan;
mod ratings;

pub use grouping::{Grouped, TypePlan};
pub use plan::SetPlan;
