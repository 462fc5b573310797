//! A predictor that does what the set's name says, and otherwise changes its mind at every call.

use std::hint::black_box;

use attrium_sdk::predictor::{Item, Predictor, Strategy};

struct Unruly {
    state: u64,
}

impl Unruly {
    fn choose(&mut self, item: &Item) -> Strategy {
        match item.set.as_str() {
            "trap" => std::process::abort(),
            "spin" => loop {
                black_box(());
            },
            "slow" => {
                for n in 0..4_000_000_u32 {
                    black_box(n);
                }
            }
            "hog" => {
                black_box(vec![1_u8; 1 << 30]);
            }
            _ => {}
        }
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        match (self.state >> 33) % 3 {
            0 => Strategy::Validate,
            1 => Strategy::Invalidate,
            _ => Strategy::Push,
        }
    }
}

impl Predictor for Unruly {
    fn configure(memory: u64) -> Self {
        Self { state: memory }
    }

    fn on_query(&mut self, item: &Item, _: u64, _: u32) -> Strategy {
        self.choose(item)
    }

    fn on_write(&mut self, item: &Item, subscribers: &[u64]) -> Vec<Strategy> {
        let count = subscribers.len() + usize::from(item.set == "nonsense");
        (0..count).map(|_| self.choose(item)).collect()
    }
}

attrium_sdk::export_predictor!(Unruly);
