//! Attributes that live at another HTTP service, and are fetched when a decision needs them.

mod client;
mod freshness;
pub(crate) mod webhook;

pub use client::{OriginAddress, OriginSettings, OriginTokens};
pub use webhook::Origins;
