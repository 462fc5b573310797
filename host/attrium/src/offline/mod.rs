//! What can be done from a project's files alone: checking it, testing it, and deciding one request.
//!
//! These decide just as a server does, but on a throwaway store, so they can run beside one.

pub mod cases;
pub(crate) mod check;
mod inventory;
mod links;
mod mismatches;
mod own_tests;
mod scratch;
pub(crate) mod testing;

pub use check::{Contents, check};
pub use scratch::ScratchSidecar;
pub use testing::{CaseResult, TestResults, run_tests, summarize_tests};
