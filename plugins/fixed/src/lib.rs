//! The predictors `validate`, `invalidate` and `push`. A Cargo feature chooses which is built.

use attrium_sdk::predictor::{Item, Predictor, Strategy};

const STRATEGY: Strategy = match (cfg!(feature = "validate"), cfg!(feature = "push")) {
    (true, _) => Strategy::Validate,
    (_, true) => Strategy::Push,
    _ => Strategy::Invalidate,
};

struct Fixed;

impl Predictor for Fixed {
    fn configure(_: u64) -> Self {
        Self
    }

    fn on_query(&mut self, _: &Item, _: u64, _: u32) -> Strategy {
        STRATEGY
    }

    fn on_write(&mut self, _: &Item, subscribers: &[u64]) -> Vec<Strategy> {
        vec![STRATEGY; subscribers.len()]
    }
}

attrium_sdk::export_predictor!(Fixed);
