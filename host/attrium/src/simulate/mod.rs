//! Works out what a predictor would cost on a trace.

pub mod plot;
mod run;
mod trace;

pub use run::{FIXED_STRATEGIES, Run};
pub use trace::Trace;
