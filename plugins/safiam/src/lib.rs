//! SAFIAM's predictor (Cha and Chang, 2012): one strategy for all readers of an item, chosen again
//! every 100 requests by the paper's equations 17 to 19.

use attrium_sdk::predictor::{Costs, Item, Predictor, Recent, Strategy};

/// How many requests there are between two choices. The paper calls it T.
const PERIOD: u32 = 100;
/// How many readers of one item are told apart.
const MAX_READERS: usize = 4096;

struct Safiam(Recent<Counts>);

struct Counts {
    strategy: Strategy,
    reads: u32,
    writes: u32,
    /// The readers' session numbers, sorted, so the oldest sessions come first.
    readers: Vec<u64>,
}

impl Default for Counts {
    fn default() -> Self {
        Self { strategy: Strategy::Invalidate, reads: 0, writes: 0, readers: Vec::new() }
    }
}

impl Counts {
    fn strategy(&mut self, costs: &Costs) -> Strategy {
        let requests = self.reads.saturating_add(self.writes);
        if requests > PERIOD {
            self.strategy = cheapest(f64::from(self.writes) / f64::from(requests), self.readers.len(), costs);
            self.reads = 0;
            self.writes = 0;
        }
        self.strategy
    }
}

/// The strategy that costs least from one write to the next, if a request is a write with chance
/// `p`. As in the paper, acknowledgements are left out.
fn cheapest(p: f64, readers: usize, costs: &Costs) -> Strategy {
    if p == 0.0 {
        return Strategy::Push;
    }
    let [query, not_modified, value, notice, push] =
        [costs.query, costs.not_modified, costs.value, costs.notice, costs.push].map(f64::from);
    let readers = readers.max(1) as f64;
    let reads = 1.0 / p - 1.0;
    // Equation 16: how many of the readers those reads reach.
    let reached = readers * (1.0 - ((readers - 1.0) / readers).powf(reads));
    let totals = [
        (
            Strategy::Validate,
            (1.0 - p) * (reached * (query + value) + (reads - reached) * (query + not_modified)),
        ),
        (Strategy::Invalidate, (1.0 - p) * reached * (query + value + notice)),
        (Strategy::Push, readers * push),
    ];
    totals
        .into_iter()
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map_or(Strategy::Invalidate, |(strategy, _)| strategy)
}

impl Predictor for Safiam {
    fn configure(memory: u64) -> Self {
        Self(Recent::new(memory, |counts| counts.readers.capacity() * size_of::<u64>()))
    }

    fn on_query(&mut self, item: &Item, sidecar: u64, reads: u32) -> Strategy {
        self.0.update(item.key, |counts| {
            if let Err(at) = counts.readers.binary_search(&sidecar) {
                counts.readers.insert(at, sidecar);
                counts.readers.drain(..counts.readers.len().saturating_sub(MAX_READERS));
            }
            counts.reads = counts.reads.saturating_add(reads).saturating_add(1);
            counts.strategy(&item.costs)
        })
    }

    fn on_write(&mut self, item: &Item, subscribers: &[u64]) -> Vec<Strategy> {
        self.0.update(item.key, |counts| {
            counts.writes += 1;
            vec![counts.strategy(&item.costs); subscribers.len()]
        })
    }

    fn on_ack(&mut self, item: &Item, _: u64, reads: u32) {
        self.0.update(item.key, |counts| counts.reads = counts.reads.saturating_add(reads));
    }
}

attrium_sdk::export_predictor!(Safiam);

#[cfg(test)]
mod tests {
    use super::*;

    const PAPER: Costs =
        Costs { query: 450, not_modified: 150, value: 328, notice: 150, push: 328, ack: 150 };

    #[test]
    fn the_equations_push_what_is_read_and_validate_what_is_written() {
        assert_eq!(
            [0.0, 0.5, 0.8].map(|p| cheapest(p, 1, &PAPER)),
            [Strategy::Push, Strategy::Push, Strategy::Validate]
        );
        assert_eq!([0.05, 0.2].map(|p| cheapest(p, 32, &PAPER)), [Strategy::Push, Strategy::Validate]);
    }

    #[test]
    fn the_choice_changes_only_after_a_hundred_requests() {
        let mut safiam = Safiam::configure(1 << 20);
        let item = Item { set: "user".into(), key: 1, costs: PAPER };
        assert_eq!(safiam.on_query(&item, 1, 49), Strategy::Invalidate);
        safiam.on_ack(&item, 1, 49);
        assert_eq!(safiam.on_write(&item, &[1]), [Strategy::Invalidate]);
        assert_eq!(safiam.on_query(&item, 1, 0), Strategy::Push);
    }
}
