//! The default predictor. It chooses for each sidecar by one number: the chance that the sidecar
//! reads the item before it is next written.
//!
//! `history` keeps decayed counts for each item and reader, and turns them into evidence. `model`
//! learns what that evidence has meant for other entities of the same set, so an entity that is
//! rarely used starts from what is known of its kind.

mod history;
mod model;

use std::hash::{DefaultHasher, Hash, Hasher};

use attrium_sdk::predictor::{Costs, Item, Predictor, Recent, Strategy};

use history::History;
use model::Models;

pub struct Adaptive {
    items: Recent<History>,
    sets: Recent<Models>,
}

impl Adaptive {
    fn with<T>(&mut self, item: &Item, work: impl FnOnce(&mut History, &mut Models) -> T) -> T {
        let mut set = DefaultHasher::new();
        item.set.hash(&mut set);
        self.sets.update(set.finish(), |models| self.items.update(item.key, |history| work(history, models)))
    }
}

/// The chance of a read above which a subscription pays. It costs a notice and its acknowledgement if a write
/// comes first, and saves a validation if a read does. At the costs in SAFIAM's paper, this is 1/3.
fn worth_subscribing(costs: &Costs) -> f32 {
    let [query, not_modified, notice, ack] =
        [costs.query, costs.not_modified, costs.notice, costs.ack].map(|cost| cost as f32);
    (notice + ack) / (notice + ack + query + not_modified)
}

/// The chance of a read above which a push pays. A push always costs its bytes. If a read follows, it saves a
/// notice, its acknowledgement and a fetch.
fn worth_pushing(costs: &Costs) -> f32 {
    let [query, value, notice, push, ack] =
        [costs.query, costs.value, costs.notice, costs.push, costs.ack].map(|cost| cost as f32);
    (push + ack) / (notice + ack + query + value)
}

impl Predictor for Adaptive {
    fn configure(memory: u64) -> Self {
        Self {
            items: Recent::new(memory / 16 * 15, History::heap_bytes),
            sets: Recent::new(memory / 16, |_| 0),
        }
    }

    fn on_query(&mut self, item: &Item, sidecar: u64, reads: u32) -> Strategy {
        self.with(item, |history, models| {
            let subscribe = history.query(models, sidecar, reads) > worth_subscribing(&item.costs);
            if subscribe { Strategy::Invalidate } else { Strategy::Validate }
        })
    }

    fn on_write(&mut self, item: &Item, subscribers: &[u64]) -> Vec<Strategy> {
        let worth = worth_pushing(&item.costs);
        let choose = |chance| if chance > worth { Strategy::Push } else { Strategy::Invalidate };
        self.with(item, |history, models| {
            history.write(models, subscribers).into_iter().map(choose).collect()
        })
    }

    fn on_ack(&mut self, item: &Item, sidecar: u64, reads: u32) {
        self.with(item, |history, models| history.ack(models, sidecar, reads));
    }
}

attrium_sdk::export_predictor!(Adaptive);

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// One reader and one set, in which a request is a write with the given chance.
    struct Trial {
        adaptive: Adaptive,
        random: fastrand::Rng,
        /// The local reads of each subscribed item.
        subscribed: BTreeMap<u64, u32>,
    }

    impl Trial {
        fn new() -> Self {
            Self {
                adaptive: Adaptive::configure(1 << 24),
                random: fastrand::Rng::with_seed(1),
                subscribed: BTreeMap::new(),
            }
        }

        /// Returns the strategy that was chosen most often.
        fn run(&mut self, keys: impl Iterator<Item = u64>, writes: f64) -> Strategy {
            let mut chosen = Vec::new();
            for key in keys {
                let costs =
                    Costs { query: 450, not_modified: 150, value: 328, notice: 150, push: 328, ack: 150 };
                let item = Item { set: "user".into(), key, costs };
                if self.random.f64() < writes {
                    let reads = self.subscribed.remove(&key);
                    let strategies = self.adaptive.on_write(&item, if reads.is_some() { &[1] } else { &[] });
                    if let Some(reads) = reads {
                        self.adaptive.on_ack(&item, 1, reads);
                    }
                    self.subscribed.extend((strategies == [Strategy::Push]).then_some((key, 0)));
                    chosen.extend(strategies);
                } else if let Some(reads) = self.subscribed.get_mut(&key) {
                    *reads += 1;
                } else {
                    let strategy = self.adaptive.on_query(&item, 1, 0);
                    self.subscribed.extend((strategy != Strategy::Validate).then_some((key, 0)));
                    chosen.push(strategy);
                }
            }
            *chosen.iter().max_by_key(|&&one| chosen.iter().filter(|&&other| other == one).count()).unwrap()
        }
    }

    #[test]
    fn it_follows_an_item_whose_habits_change() {
        let mut trial = Trial::new();
        let phases = [0.2, 0.9, 0.2].map(|writes| trial.run(std::iter::repeat_n(1, 2000), writes));
        assert_eq!(phases, [Strategy::Push, Strategy::Validate, Strategy::Push]);
    }

    #[test]
    fn a_new_entity_starts_from_what_its_set_has_shown() {
        for (writes, first) in [(0.1, Strategy::Invalidate), (0.9, Strategy::Validate)] {
            let mut trial = Trial::new();
            trial.run((0..10_000).map(|n| n / 5), writes);
            assert_eq!(trial.run(std::iter::once(u64::MAX), 0.0), first);
        }
    }
}
