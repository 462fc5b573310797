//! The writes that are committed, and whose callers still wait for the sidecars.
//!
//! An import must not undo a write that is acknowledged after the import began. A write that commits after the import
//! is registered keeps its changes in the store. One that has committed by then is known only from this list.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use attrium_model::EntityKey;
use attrium_store::BulkWrite;
use attrium_system::sync::lock;

use super::kept::KeptChange;

/// What one request has written.
#[derive(Default)]
pub struct KeptWrite {
    pub changes: Vec<(EntityKey, KeptChange)>,
    /// It is set if the request has also brought staged values into force.
    pub bulk: Option<BulkWrite>,
}

#[derive(Clone, Default)]
pub struct Unanswered {
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    last_id: u64,
    writes: BTreeMap<u64, Arc<KeptWrite>>,
    /// What each [`Collector`] has gathered.
    collected: BTreeMap<u64, Vec<Arc<KeptWrite>>>,
}

/// Keeps a write on the list. It must be dropped before the write's caller is answered, or when that caller has gone.
pub struct Listing {
    list: Unanswered,
    id: u64,
}

/// Gathers each write that is on the list at any time while it lives.
pub struct Collector {
    list: Unanswered,
    id: u64,
}

impl Unanswered {
    /// Lists a write. Call this in the write's turn, so that the list has the order of the commits.
    pub fn add(&self, write: KeptWrite) -> Listing {
        let write = Arc::new(write);
        let mut state = lock(&self.state);
        state.last_id += 1;
        let id = state.last_id;
        for collected in state.collected.values_mut() {
            collected.push(write.clone());
        }
        state.writes.insert(id, write);
        Listing { list: self.clone(), id }
    }

    pub fn collect(&self) -> Collector {
        let mut state = lock(&self.state);
        state.last_id += 1;
        let id = state.last_id;
        let listed = state.writes.values().cloned().collect();
        state.collected.insert(id, listed);
        Collector { list: self.clone(), id }
    }
}

impl Collector {
    /// The gathered writes, in the order of their commits.
    pub fn finish(self) -> Vec<Arc<KeptWrite>> {
        lock(&self.list.state).collected.remove(&self.id).unwrap_or_default()
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        lock(&self.list.state).writes.remove(&self.id);
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        lock(&self.list.state).collected.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write_to(id: &str) -> KeptWrite {
        KeptWrite { changes: vec![(EntityKey::new("user", id), KeptChange::Overtaken)], bulk: None }
    }

    fn ids(collector: Collector) -> Vec<String> {
        collector.finish().iter().map(|write| write.changes[0].0.id().into()).collect()
    }

    #[test]
    fn a_collector_gets_the_writes_that_are_answered_after_it_began_and_no_others() {
        let list = Unanswered::default();
        drop(list.add(write_to("answered before")));
        let waiting = list.add(write_to("waiting"));
        let first = list.collect();
        drop(waiting);
        drop(list.add(write_to("made meanwhile")));
        let second = list.collect();

        assert_eq!(ids(first), ["waiting", "made meanwhile"]);
        assert!(ids(second).is_empty());
    }
}
