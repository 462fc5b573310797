//! The attributes that one round has read, kept for the audit.

use std::collections::BTreeMap;

use attrium_coherence::sidecar::Outcome;
use attrium_model::EntityKey;

use super::lookup::{Lookup, Resolved};
use crate::decision::{AttributeRead, AttributeSource};

/// How many attributes a trail holds, and so a record in the log.
const MAX_READS: usize = 20_000;

#[derive(Default)]
pub struct Trail {
    /// Without this it holds only masked values, which must be kept out of a fault's message.
    is_whole: bool,
    reads: BTreeMap<(EntityKey, String), AttributeRead>,
}

impl Trail {
    pub fn keep_whole(&mut self) {
        self.is_whole = true;
    }

    pub fn clear(&mut self) {
        self.reads.clear();
    }

    pub fn add(&mut self, lookup: &Lookup, entity: &EntityKey, name: &str, resolved: &Resolved) {
        self.add_as(lookup, entity, name, resolved, lookup.is_masked(entity, name));
    }

    pub fn keeps(&self, is_masked: bool) -> bool {
        self.is_whole || is_masked
    }

    pub fn add_as(
        &mut self,
        lookup: &Lookup,
        entity: &EntityKey,
        name: &str,
        resolved: &Resolved,
        is_masked: bool,
    ) {
        if !self.keeps(is_masked) || self.reads.len() >= MAX_READS {
            return;
        }
        let source = match (resolved.source, lookup.view().outcome(entity, name)) {
            (AttributeSource::Cache, Outcome::Validated) => AttributeSource::Validated,
            (AttributeSource::Cache, Outcome::Miss) => AttributeSource::Authority,
            (source, _) => source,
        };
        let read = AttributeRead {
            entity: entity.clone(),
            name: name.into(),
            present: resolved.value.is_some(),
            value: resolved.value.as_deref().map(String::from),
            is_masked,
            version: resolved.version,
            source,
        };
        self.reads.insert((entity.clone(), name.into()), read);
    }

    /// The reads, ordered by entity and name.
    pub fn reads(&self) -> impl Iterator<Item = &AttributeRead> {
        self.reads.values()
    }

    pub fn into_reads(self) -> Vec<AttributeRead> {
        self.reads.into_values().collect()
    }
}
