//! The one way by which the store changes while an authority runs. Start at [`pipeline`].

pub mod edit;
pub mod pipeline;
pub mod queue;
mod records;
pub mod rules;
mod spill;
