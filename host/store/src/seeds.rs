//! Seeding: what the data folder listed the last time, and so what has changed in it.

use std::collections::HashMap;

use attrium_model::{Attributes, EntityKey};
use sqlx::QueryBuilder;

use crate::error::Error;
use crate::long_writes::BulkWrite;
use crate::rows::Duplicate;
use crate::transaction::Transaction;

/// An entity as the seed files list it.
pub struct Seed {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// The digest of the attributes.
    pub digest: [u8; 16],
}

impl Transaction {
    /// Lists up to 5,000 entities in the seeding numbered `version`. It writes those that the last seeding did not
    /// list or listed with other attributes, and returns how many that was.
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
        let mut changed = 0;
        for (at, Seed { key, attributes, .. }) in seeds.iter().enumerate() {
            match listed.get(&(key.type_name(), key.id())) {
                Some(true) => {
                    self.write(key, version, Some(attributes.clone()));
                    changed += 1;
                }
                Some(false) => {}
                None => return Ok(Err(Duplicate(at))),
            }
        }
        self.forget().await?;
        Ok(Ok(changed))
    }

    /// Ends a seeding: deletes what the last one listed and this one did not, and says how many.
    pub async fn finish_seed(&mut self, version: u64, digest: &str) -> Result<u64, Error> {
        let seeding = version.cast_signed();
        let (removed, removed_types) = in_transaction!(
            &mut self.open,
            std::time::Duration::from_secs(3600),
            |open| {
                let types = sqlx::query_scalar("SELECT DISTINCT type FROM seeds WHERE listed < $1");
                let types: Vec<String> = types.bind(seeding).fetch_all(&mut **open).await?;
                let unlisted = sqlx::query(
                    "DELETE FROM entity_rows WHERE (type, id) IN (SELECT type, id FROM seeds WHERE listed < $1)",
                );
                let removed = unlisted.bind(seeding).execute(&mut **open).await?.rows_affected();
                sqlx::query("DELETE FROM seeds WHERE listed < $1").bind(seeding).execute(&mut **open).await?;
                sqlx::query("UPDATE state SET seed_digest = $1").bind(digest).execute(&mut **open).await?;
                (removed, types.into_iter().collect())
            }
        );
        self.keep_bulk_edit(&BulkWrite { version, removed_types });
        self.journal.is_everything |= removed > 0;
        Ok(removed)
    }
}
