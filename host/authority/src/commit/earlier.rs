//! The writes that were committed before a long write was registered, and had not been answered when it began.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_model::EntityKey;
use attrium_store::BulkWrite;
use attrium_transport::Error;

use super::kept::KeptChange;
use super::pipeline::Commit;
use super::unanswered::KeptWrite;

/// How many changes one step of a long write takes.
const CHANGES_AT_ONCE: usize = 10_000;

pub struct EarlierWrites {
    changes: Vec<(EntityKey, KeptChange)>,
    /// How many of the changes have been read.
    read: usize,
    bulk_writes: Vec<BulkWrite>,
}

impl EarlierWrites {
    /// Checks `writes` against the store. A write that is not among them, such as another replica's, may have followed.
    pub async fn new(writes: &[Arc<KeptWrite>], commit: &mut Commit) -> Result<Self, Error> {
        let mut by_entity = BTreeMap::<&EntityKey, Vec<KeptChange>>::new();
        for (key, change) in writes.iter().flat_map(|write| &write.changes) {
            by_entity.entry(key).or_default().push(change.clone());
        }
        commit.try_preload(&Vec::from_iter(by_entity.keys().copied())).await?;
        let mut checked = Vec::new();
        for (key, changes) in by_entity {
            let stored = commit.load(key).await?;
            let changes = KeptChange::unless_overtaken(changes, key, stored.attributes());
            checked.extend(changes.into_iter().map(|change| (key.clone(), change)));
        }
        let bulk_writes = writes.iter().filter_map(|write| write.bulk.clone()).collect();
        Ok(Self { changes: checked, read: 0, bulk_writes })
    }

    /// The next changes. The result is empty only when all have been read.
    pub fn read_changes(&mut self) -> Vec<(EntityKey, KeptChange)> {
        let changes = Vec::from_iter(self.changes.iter().skip(self.read).take(CHANGES_AT_ONCE).cloned());
        self.read += changes.len();
        changes
    }

    /// Has [`Self::read_changes`] start over.
    pub fn rewind(&mut self) {
        self.read = 0;
    }

    pub fn bulk_writes(&self) -> &[BulkWrite] {
        &self.bulk_writes
    }
}
