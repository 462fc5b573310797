//! Pushes a value that costs little more than a notice, and invalidates any other.

#[cfg(target_family = "wasm")]
#[macro_use]
mod print;

use attrium_sdk::predictor::*;

struct BySize;

impl Predictor for BySize {
    fn configure(_memory: u64) -> Self {
        Self
    }

    fn on_query(&mut self, _: &Item, _sidecar: u64, _reads: u32) -> Strategy {
        Strategy::Invalidate
    }

    fn on_write(&mut self, item: &Item, subscribers: &[u64]) -> Vec<Strategy> {
        let strategy = if item.costs.push / 2 <= item.costs.notice {
            Strategy::Push
        } else {
            Strategy::Invalidate
        };
        vec![strategy; subscribers.len()]
    }
}

attrium_sdk::export_predictor!(BySize);

#[cfg(test)]
mod tests {
    use super::*;

    fn item(bytes: u32) -> Item {
        let costs = Costs {
            query: 40,
            not_modified: 10,
            value: 10 + bytes,
            notice: 30,
            push: 30 + bytes,
            ack: 5,
        };
        let set = "user".into();
        Item { set, key: 1, costs }
    }

    #[test]
    fn only_small_values_are_pushed() {
        assert_eq!(BySize.on_write(&item(8), &[1, 2]), [Strategy::Push; 2]);
        assert_eq!(BySize.on_write(&item(500), &[1]), [Strategy::Invalidate]);
    }
}
