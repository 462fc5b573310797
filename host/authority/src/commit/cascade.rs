//! What deleting or renaming an entity means for the grants that name it.
//!
//! They go with it, so that a new entity of the same id inherits nothing. But a grant also applies to all that is in the
//! entity, and it may forbid. So the deletion of a parent that has grants must be forced.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use attrium_model::{Attributes, EntityKey, Grant};
use attrium_store::live_parents;
use attrium_transport::Error;
use axum::http::StatusCode;

use super::change::Change;
use super::pipeline::Commit;
use crate::errors::{still_parent, store_failed};

/// How many grants one request may remove or move along with its entities.
pub const MAX_CASCADE: usize = 100_000;

/// The deletions of one request, and the grants that they may reach.
#[derive(Default)]
pub(super) struct Cascade {
    /// For each entity that the request deletes, the grants that name it or have named it.
    grants: HashMap<EntityKey, BTreeSet<EntityKey>>,
    /// The entities that have lost a live grant in a deletion that was not forced.
    unforced: HashSet<EntityKey>,
}

pub fn too_many_grants() -> Error {
    let cause =
        format_args!("this would remove more than the limit of {MAX_CASCADE} grants; remove some first");
    Error::new(StatusCode::PAYLOAD_TOO_LARGE, cause)
}

impl Commit {
    /// The stored grants that name any of some entities, or `None` if they are past [`MAX_CASCADE`]. A source's grants
    /// are left out, since they go only with their rows.
    async fn grants_naming(
        &mut self,
        entities: &[&EntityKey],
    ) -> Result<Option<Vec<(EntityKey, Grant)>>, Error> {
        let found = self.transaction().grants_naming(entities, MAX_CASCADE).await.map_err(store_failed)?;
        let Some(found) = found else { return Ok(None) };
        let with_key = |(id, grant): (String, Grant)| Ok((Grant::key(&id)?, grant));
        let mut grants = found.into_iter().map(with_key).collect::<Result<Vec<_>, Error>>()?;
        let sources = self.rules().sources();
        grants.retain(|(key, _)| sources.feeder(key).is_none());
        Ok(Some(grants))
    }

    pub async fn has_live_grant(&mut self, entity: &EntityKey) -> Result<bool, Error> {
        let grants = self.grants_naming(&[entity]).await?.ok_or_else(too_many_grants)?;
        Ok(grants.iter().any(|(_, grant)| grant.is_live(self.now())))
    }

    /// Has the grants that name an entity name its `successor`, or with `None` removes them.
    pub async fn move_grants(
        &mut self,
        entity: &EntityKey,
        successor: Option<&EntityKey>,
    ) -> Result<(), Error> {
        let grants = self.grants_naming(&[entity]).await?.ok_or_else(too_many_grants)?;
        self.try_preload(&Vec::from_iter(grants.iter().map(|(key, _)| key))).await?;
        for (key, grant) in grants {
            let change = match successor {
                Some(successor) => Change::Put(grant.renamed(entity, successor).to_attributes()?),
                None => Change::Delete,
            };
            self.write(&key, &change).await?;
        }
        Ok(())
    }
}

impl Cascade {
    /// Gives `None` if the entities have too many grants.
    pub async fn find(commit: &mut Commit, deleted: &[&EntityKey]) -> Result<Option<Self>, Error> {
        let mut cascade = Self::default();
        if deleted.is_empty() {
            return Ok(Some(cascade));
        }
        cascade.grants.extend(deleted.iter().map(|key| (EntityKey::clone(key), BTreeSet::new())));
        let Some(stored) = commit.grants_naming(deleted).await? else { return Ok(None) };
        for (key, grant) in stored {
            cascade.note_grant(&key, &grant);
        }
        Ok(Some(cascade))
    }

    /// The grants that it has noted.
    pub fn keys(&self) -> impl Iterator<Item = &EntityKey> {
        self.grants.values().flatten()
    }

    /// Notes a grant that is stored, or that the request writes.
    pub fn note_grant(&mut self, key: &EntityKey, grant: &Grant) {
        for party in grant.parties() {
            if let Some(grants) = self.grants.get_mut(party) {
                grants.insert(key.clone());
            }
        }
    }

    /// The grants that go with an entity that is deleted `now`. `current` gives a grant as the request has left it so far.
    pub fn take_grants(
        &mut self,
        entity: &EntityKey,
        is_forced: bool,
        now: i64,
        current: impl Fn(&EntityKey) -> Option<Grant>,
    ) -> Vec<EntityKey> {
        let mut going = Vec::new();
        for key in self.grants.get_mut(entity).map(std::mem::take).unwrap_or_default() {
            let Some(grant) = current(&key).filter(|grant| grant.parties().any(|party| party == entity))
            else {
                continue;
            };
            if grant.is_live(now) && !is_forced {
                self.unforced.insert(entity.clone());
            }
            going.push(key);
        }
        going
    }

    /// The refusal for a request that leaves these `results`, if anything is then still in an entity that lost grants.
    pub async fn refusal(
        &self,
        commit: &mut Commit,
        results: &BTreeMap<EntityKey, Option<Attributes>>,
    ) -> Result<Option<Error>, Error> {
        if self.unforced.is_empty() {
            return Ok(None);
        }
        let now = commit.now();
        let refusal = |child: &EntityKey, attributes: &Attributes| {
            let parents = live_parents(attributes, Some(now));
            parents
                .iter()
                .find(|parent| self.unforced.contains(parent))
                .map(|parent| still_parent(parent, child))
        };
        let of_result = |(key, result): (&EntityKey, &Option<Attributes>)| refusal(key, result.as_ref()?);
        if let Some(refusal) = results.iter().find_map(of_result) {
            return Ok(Some(refusal));
        }
        let mut after = EntityKey::new("", "");
        loop {
            let children = commit
                .transaction()
                .children_after(&self.unforced, &after, now)
                .await
                .map_err(store_failed)?;
            if let Some(child) = children.iter().find(|child| !results.contains_key(&child.key)) {
                return Ok(refusal(&child.key, &child.attributes));
            }
            let Some(last) = children.last() else { return Ok(None) };
            after = last.key.clone();
        }
    }
}
