//! Seeding: what the data folder listed the last time, and so what has changed in it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use attrium_model::reserved::GRANT_TYPE;
use attrium_model::source::SourceScopes;
use attrium_model::{Attributes, EntityKey, Grant};
use attrium_system::clock;
use sqlx::QueryBuilder;

use crate::error::Error;
use crate::index::live_parents;
use crate::long_writes::{BulkWrite, TouchedTypes};
use crate::rows::Duplicate;
use crate::transaction::Transaction;

/// How long a statement may take that reads all seeds.
const SCAN_TIME: Duration = Duration::from_secs(3600);

/// An entity as the seed files list it.
pub struct Seed {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// The digest of the attributes.
    pub digest: [u8; 16],
}

/// A seed replaces its entity whole, so it would replace what a source gives.
fn check_unsourced(sources: &SourceScopes, key: &EntityKey) -> Result<(), Error> {
    sources.feeder(key).map_or(Ok(()), |name| Err(Error::Sourced { key: key.clone(), name: name.into() }))
}

impl Transaction {
    /// Lists up to 5,000 entities in the seeding numbered `version`. It writes those that the last seeding did not
    /// list or listed with other attributes, and returns how many that was. An entity may come again in a later
    /// call, with the same attributes.
    pub async fn seed(&mut self, version: u64, seeds: &[Seed]) -> Result<Result<usize, Duplicate>, Error> {
        if let Some(duplicate) = Duplicate::among(seeds.iter().map(|seed| &seed.key)) {
            return Ok(Err(duplicate));
        }
        let listed: Vec<(String, String, bool)> = in_transaction!(&mut self.open, |open| {
            let mut query = QueryBuilder::new("INSERT INTO seeds ");
            query.push_values(seeds, |mut row, Seed { key, digest, .. }| {
                row.push_bind(key.type_name())
                    .push_bind(key.id())
                    .push_bind(digest.as_slice())
                    .push(version)
                    .push(version);
            });
            query.push(
                " ON CONFLICT (type, id) DO UPDATE SET digest = excluded.digest, listed = excluded.listed,
                  changed = CASE WHEN seeds.digest = excluded.digest THEN seeds.changed ELSE excluded.changed END
                  WHERE seeds.listed < excluded.listed RETURNING type, id, changed = listed",
            );
            query.build_query_as().fetch_all(&mut **open).await?
        });
        let listed: HashMap<_, _> =
            listed.iter().map(|(kind, id, changed)| ((&**kind, &**id), *changed)).collect();
        let sources = self.source_scopes().await?;
        let mut changed = 0;
        for (at, Seed { key, attributes, digest }) in seeds.iter().enumerate() {
            match listed.get(&(key.type_name(), key.id())) {
                Some(true) => {
                    check_unsourced(&sources, key)?;
                    self.write(key, version, Some(attributes.clone()));
                    changed += 1;
                }
                Some(false) => {}
                None if self.seed_digest(key).await? == digest => {}
                None => return Ok(Err(Duplicate(at))),
            }
        }
        self.forget().await?;
        Ok(Ok(changed))
    }

    /// The digest with which an entity was listed.
    async fn seed_digest(&mut self, key: &EntityKey) -> Result<Vec<u8>, Error> {
        let query = "SELECT digest FROM seeds WHERE type = $1 AND id = $2";
        Ok(in_transaction!(&mut self.open, |open| {
            sqlx::query_scalar(query).bind(key.type_name()).bind(key.id()).fetch_one(&mut **open).await?
        }))
    }

    /// Ends a seeding: deletes what the last one listed and this one did not, and says how many.
    pub async fn finish_seed(&mut self, version: u64, digest: &str) -> Result<u64, Error> {
        if self.has_long_writes() {
            let written =
                self.seed_types("SELECT DISTINCT type FROM seeds WHERE changed = $1", version).await?;
            let mut removed =
                self.seed_types("SELECT DISTINCT type FROM seeds WHERE listed < $1", version).await?;
            if !removed.is_empty() {
                removed.insert(GRANT_TYPE.into());
            }
            self.keep_bulk_edit(&BulkWrite { version, types: TouchedTypes { written, removed } });
        }
        let removed = self.remove_unlisted(version).await?;
        let version = version.cast_signed();
        in_transaction!(&mut self.open, SCAN_TIME, |open| {
            sqlx::query("DELETE FROM seeds WHERE listed < $1").bind(version).execute(&mut **open).await?;
            sqlx::query("UPDATE state SET seed_digest = $1").bind(digest).execute(&mut **open).await?;
        });
        // It may have changed consents, and has not said whose.
        self.journal.is_everything = true;
        Ok(removed)
    }

    /// Deletes the entities that only earlier seedings have listed, with those of their grants that this one does not.
    async fn remove_unlisted(&mut self, version: u64) -> Result<u64, Error> {
        let query = "SELECT type, id FROM seeds WHERE listed < $1 AND (type, id) > ($2, $3) ORDER BY type, id LIMIT 1000";
        let now = clock::unix_millis();
        let sources = self.source_scopes().await?;
        let mut removed = 0;
        let mut had_grants = HashSet::new();
        let mut after = EntityKey::new("", "");
        loop {
            let rows: Vec<(String, String)> = in_transaction!(&mut self.open, SCAN_TIME, |open| {
                let query = sqlx::query_as(query).bind(version.cast_signed());
                query.bind(after.type_name()).bind(after.id()).fetch_all(&mut **open).await?
            });
            let keys = Vec::from_iter(rows.iter().map(|(type_name, id)| EntityKey::new(type_name, id)));
            let Some(last) = keys.last() else { break };
            after = last.clone();
            // What a source has taken over is no longer the files' to remove.
            let keys = Vec::from_iter(keys.iter().filter(|key| sources.feeder(key).is_none()));
            let grants = self.grants_naming(&keys, i32::MAX as usize).await?.unwrap_or_default();
            for (id, grant) in grants {
                if self.is_seeded_grant(&id).await? || sources.feeder(&Grant::key(&id)?).is_some() {
                    continue;
                }
                let named = grant.parties().filter(|party| keys.contains(party) && grant.is_live(now));
                had_grants.extend(named.cloned());
                self.write(&Grant::key(&id)?, version, None);
                removed += 1;
            }
            self.preload(&keys, usize::MAX).await?;
            for key in keys {
                removed += u64::from(self.load(key).await?.exists);
                self.write(key, version, None);
            }
            self.forget().await?;
        }
        for child in self.children_after(&had_grants, &EntityKey::new("", ""), now).await? {
            let parents = live_parents(&child.attributes, Some(now));
            if let Some(parent) = parents.into_iter().find(|parent| had_grants.contains(parent)) {
                return Err(Error::StillParent { parent, child: child.key });
            }
        }
        Ok(removed)
    }

    /// Whether a grant comes from the files, which alone then say when it goes.
    async fn is_seeded_grant(&mut self, id: &str) -> Result<bool, Error> {
        let query = "SELECT EXISTS (SELECT 1 FROM seeds WHERE type = $1 AND id = $2)";
        Ok(in_transaction!(&mut self.open, |open| {
            sqlx::query_scalar(query).bind(GRANT_TYPE).bind(id).fetch_one(&mut **open).await?
        }))
    }

    async fn seed_types(&mut self, query: &'static str, version: u64) -> Result<BTreeSet<String>, Error> {
        let types: Vec<String> = in_transaction!(&mut self.open, SCAN_TIME, |open| {
            sqlx::query_scalar(query).bind(version.cast_signed()).fetch_all(&mut **open).await?
        });
        Ok(types.into_iter().collect())
    }
}
