//! Applies a unit of replies or of notices to the cache, as one step.
//!
//! Each new value is marked with the position that the unit leads to, and that position is published last. So a
//! decision at an earlier position passes over the new values, and one at this position finds them all.

use std::sync::Arc;

use attrium_model::EntityKey;

use super::cache::{CachedEntity, CachedSet, EntityCache, SetValues};
use super::fetch::{Fetched, FetchedEntity, Response, Wanted};
use super::local::LeaseState;
use super::queries::SentQuery;
use super::{Output, Sidecar};
use crate::layout::Sets;
use crate::message::{Change, Down, ProtocolError, Up};
use crate::predictor::Strategy;
use crate::query::Intent;

const MIXED_UNIT: ProtocolError = ProtocolError("a unit has both replies and notices");

impl<C: EntityCache, W> Sidecar<C, W> {
    pub(super) fn apply_notices(&mut self, unit: Vec<Down>) -> Result<(), ProtocolError> {
        let mut next = self.next_position();
        next.last_notice = next.position;
        let mut outdated = Vec::new();
        let mut acks = Vec::new();
        for message in unit {
            match message {
                Down::Owned { type_name, names } => {
                    Arc::make_mut(&mut next.catalog).own(&type_name, names);
                    outdated.push(None);
                    acks.push(Up::Ack { reads: Vec::new() });
                }
                Down::Notice { key, version, sets } => {
                    acks.push(Up::Ack { reads: self.apply_notice(&next, &key, version, sets)? });
                    outdated.push(Some(key));
                }
                _ => return Err(MIXED_UNIT),
            }
        }
        for key in &outdated {
            self.local.notices().add(next.position, key.clone());
        }
        self.local.lease_state.store(Arc::new(next));
        self.outputs.extend(outdated.into_iter().map(Output::Outdated));
        self.outputs.extend(acks.into_iter().map(Output::Send));
        Ok(())
    }

    pub(super) fn apply_replies(&mut self, unit: Vec<Down>) -> Result<(), ProtocolError> {
        let next = Arc::new(self.next_position());
        let mut entities = Vec::with_capacity(unit.len());
        for message in unit {
            let Down::Reply { id, version, sets } = message else { return Err(MIXED_UNIT) };
            entities.push(self.apply_reply(&next, id, version, sets)?);
        }
        self.local.lease_state.store(next);
        for entity in entities {
            self.finish(entity.query, &Response::Fetched(Fetched(vec![entity])))?;
        }
        Ok(())
    }

    fn next_position(&self) -> LeaseState {
        let mut next = LeaseState::clone(&self.local.lease_state.load());
        next.position += 1;
        next
    }

    /// Returns, for each change, the reads to report, or `None` if the set is not held.
    fn apply_notice(
        &mut self,
        next: &LeaseState,
        key: &EntityKey,
        version: u64,
        changes: Vec<Change>,
    ) -> Result<Vec<Option<u32>>, ProtocolError> {
        let mut copy = revise(self.local.cache.get(key), next.session, version)?;
        let mut reads = Vec::with_capacity(changes.len());
        for Change { set, strategy, attributes } in changes {
            let old = copy.slot(set).map(|slot| slot.held.clone());
            reads.push(old.as_ref().map(|held| held.take_reads()));
            if let Some(old) = old {
                // Without a push the old value is kept, unreadable: it may yet be "not modified".
                let is_pushed = attributes.is_some();
                let held = attributes.map_or(old, SetValues::new);
                self.put(&mut copy, CachedSet { set, strategy, since: next.position, held }, is_pushed);
            }
        }
        if !copy.sets.is_empty() {
            self.keep(next, key, &Arc::new(copy));
        }
        Ok(reads)
    }

    fn apply_reply(
        &mut self,
        next: &Arc<LeaseState>,
        id: u64,
        version: u64,
        changes: Vec<Change>,
    ) -> Result<FetchedEntity, ProtocolError> {
        let SentQuery { wanted: Wanted { key, sets, intent }, offered } = self.queries.sent(id)?;
        if !changes.iter().map(|change| change.set).eq(sets.iter()) {
            return Err(ProtocolError("a reply has other sets than its query"));
        }
        let cached = self.local.cache.get(&key);
        let was_cached = cached.is_some();
        let mut copy = revise(cached, next.session, version)?;
        let mut modified = Sets::default();
        for Change { set, mut strategy, attributes } in changes {
            let held = if let Some(attributes) = attributes {
                modified.add(set);
                SetValues::new(attributes)
            } else {
                // What the query offered, which the cache may have dropped or replaced since.
                let slot = offered.as_ref().and_then(|offered| offered.slot(set));
                slot.ok_or(ProtocolError("a set that was not held is not modified"))?.held.clone()
            };
            let is_subscribed = strategy != Strategy::Validate;
            // A set that stays subscribed has had no notice, so it is as it was.
            let unchanged = copy.slot(set).filter(|_| is_subscribed && copy.subscribed.has(set));
            let since = unchanged.map_or(next.position, |slot| slot.since);
            if intent == Intent::Confirm {
                // The predictor was not asked, so its last choice stands.
                strategy = copy.slot(set).map_or(strategy, |slot| slot.strategy);
            }
            self.put(&mut copy, CachedSet { set, strategy, since, held }, is_subscribed);
        }
        let copy = Arc::new(copy);
        // A search's candidates are confirmed too, and must not crowd out what decisions use.
        if was_cached || intent != Intent::Confirm {
            self.keep(next, &key, &copy);
        }
        Ok(FetchedEntity { key, copy, state: next.clone(), query: id, sets, modified })
    }

    fn put(&mut self, copy: &mut CachedEntity, slot: CachedSet, subscribed: bool) {
        let to = slot.strategy;
        let from = copy.put(slot, subscribed).filter(|from| *from != to);
        self.outputs.extend(from.map(|from| Output::Switched(from, to)));
    }

    /// Puts a copy in the cache, leaving out the sets that may not be kept.
    fn keep(&self, state: &LeaseState, key: &EntityKey, copy: &Arc<CachedEntity>) {
        let is_never_at_relay = |name: &str| state.catalog.handling(key.type_name(), name).never_at_relay;
        let rest = copy.without(|slot| {
            (slot.rests_on_consent() && !copy.subscribed.has(slot.set))
                || (self.is_relay && slot.held.attributes.iter().any(|held| is_never_at_relay(&held.name)))
        });
        self.local.cache.insert(key.clone(), rest.map_or_else(|| copy.clone(), Arc::new));
    }
}

/// Starts the next copy of an entity from the cached one, in the given session and at `version`.
fn revise(old: Option<Arc<CachedEntity>>, session: u64, version: u64) -> Result<CachedEntity, ProtocolError> {
    match old.as_deref().cloned().unwrap_or_default() {
        copy if copy.session != session => {
            Ok(CachedEntity { session, version, subscribed: Sets::default(), ..copy })
        }
        copy if copy.version <= version => Ok(CachedEntity { version, ..copy }),
        _ => Err(ProtocolError("an entity's version went back")),
    }
}
