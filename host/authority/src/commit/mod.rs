//! The one way by which the store changes while an authority runs. Start at [`pipeline`].

pub mod author;
pub mod cascade;
pub mod change;
pub mod earlier;
pub mod edit;
pub mod kept;
pub mod long_write;
pub mod names;
pub mod pipeline;
pub mod queue;
pub mod records;
pub mod request;
pub mod rules;
pub mod schema;
pub mod sourced;
pub mod tidier;
pub mod unanswered;
