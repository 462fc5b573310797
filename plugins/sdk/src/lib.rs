//! Write Attrium plugins in Rust.
//!
//! Implement a trait, export it with its macro, and build a `cdylib` for `wasm32-unknown-unknown`.
//! The same code runs natively under `cargo test`. Start at [`policy::Policy`],
//! [`predictor::Predictor`] or [`similarity::Similarity`].
//!
//! [`log!`] tells the plugin's author what it is doing. A panic's message, file and line go to the same log.

#[doc(hidden)]
pub mod logging;
pub mod policy;
pub mod predictor;
pub mod similarity;

pub use serde_json::{self, json};
