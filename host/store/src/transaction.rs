//! Writes. A transaction that is dropped changes nothing.

use std::collections::{HashMap, HashSet};

use attrium_model::{Attributes, EntityKey};
use sqlx::{QueryBuilder, Sqlite};

use crate::{Error, Stored};

/// An entity as the seed files list it.
pub struct Seed {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// Of the attributes.
    pub digest: [u8; 16],
}

pub struct Transaction(pub(crate) sqlx::Transaction<'static, Sqlite>);

impl Transaction {
    pub async fn load(&mut self, key: &EntityKey) -> Result<Stored, Error> {
        crate::load(&mut *self.0, key).await
    }

    /// The number of the next write.
    pub async fn next_version(&mut self) -> Result<u64, Error> {
        Ok(sqlx::query_scalar("UPDATE state SET head = head + 1 RETURNING head")
            .fetch_one(&mut *self.0)
            .await?)
    }

    pub async fn put(&mut self, key: &EntityKey, version: u64, attributes: &Attributes) -> Result<(), Error> {
        let query = sqlx::query(
            "INSERT INTO entities (type, id, version, properties) VALUES (?, ?, ?, ?)
             ON CONFLICT DO UPDATE SET version = excluded.version, properties = excluded.properties",
        );
        let query =
            query.bind(key.type_name()).bind(key.id()).bind(version.cast_signed()).bind(attributes.to_json());
        query.execute(&mut *self.0).await?;
        Ok(())
    }

    /// Writes up to 5,000 entities, with their properties as JSON, as part of the write numbered
    /// `version`. An error is the index of one that this write already had.
    pub async fn put_all(
        &mut self,
        version: u64,
        rows: &[(&EntityKey, String)],
    ) -> Result<Result<(), usize>, Error> {
        let mut query = QueryBuilder::new("INSERT INTO entities ");
        query.push_values(rows, |mut row, (key, properties)| {
            row.push_bind(key.type_name())
                .push_bind(key.id())
                .push_bind(version.cast_signed())
                .push_bind(properties);
        });
        query.push(
            " ON CONFLICT DO UPDATE SET version = excluded.version, properties = excluded.properties
              WHERE version < excluded.version RETURNING type, id",
        );
        let written: Vec<(String, String)> = query
            .build_query_as()
            .persistent(rows.len().is_multiple_of(1000))
            .fetch_all(&mut *self.0)
            .await?;
        let mut written: HashSet<_> = written.iter().map(|(kind, id)| (&**kind, &**id)).collect();
        Ok(rows.iter().position(|(key, _)| !written.remove(&(key.type_name(), key.id()))).map_or(Ok(()), Err))
    }

    pub async fn delete(&mut self, key: &EntityKey) -> Result<(), Error> {
        let query = sqlx::query("DELETE FROM entities WHERE type = ? AND id = ?");
        query.bind(key.type_name()).bind(key.id()).execute(&mut *self.0).await?;
        Ok(())
    }

    /// Records names of a type as owned. If that would make more than `limit` in all, it records
    /// none and returns false.
    pub async fn own(&mut self, type_name: &str, names: &[&str], limit: usize) -> Result<bool, Error> {
        let mut new = Vec::new();
        for &name in names.iter().take(limit + 1) {
            let known =
                sqlx::query("SELECT 1 FROM names WHERE type = ? AND name = ?").bind(type_name).bind(name);
            new.extend(known.fetch_optional(&mut *self.0).await?.is_none().then_some(name));
        }
        if !new.is_empty() {
            let owned: u64 = sqlx::query_scalar("SELECT count(*) FROM names").fetch_one(&mut *self.0).await?;
            if owned as usize + new.len() > limit {
                return Ok(false);
            }
        }
        for name in new {
            sqlx::query("INSERT INTO names VALUES (?, ?)")
                .bind(type_name)
                .bind(name)
                .execute(&mut *self.0)
                .await?;
        }
        Ok(true)
    }

    /// Lists up to 5,000 entities in the seeding numbered `version`, and writes those that the last
    /// seeding listed otherwise or not at all. Returns how many that was, or the index of one that
    /// this seeding had already listed.
    pub async fn seed(&mut self, version: u64, seeds: &[Seed]) -> Result<Result<usize, usize>, Error> {
        let version = version.cast_signed();
        let mut query = QueryBuilder::new("INSERT INTO seeds ");
        query.push_values(seeds, |mut row, Seed { key, digest, .. }| {
            row.push_bind(key.type_name())
                .push_bind(key.id())
                .push_bind(digest.as_slice())
                .push(version)
                .push(version);
        });
        query.push(
            " ON CONFLICT DO UPDATE SET digest = excluded.digest, listed = excluded.listed,
              changed = iif(digest = excluded.digest, changed, excluded.changed)
              WHERE listed < excluded.listed RETURNING type, id, changed = listed",
        );
        let listed: Vec<(String, String, bool)> = query.build_query_as().fetch_all(&mut *self.0).await?;
        let mut listed: HashMap<_, _> =
            listed.iter().map(|(kind, id, changed)| ((&**kind, &**id), *changed)).collect();
        let mut changed = Vec::new();
        for (at, seed) in seeds.iter().enumerate() {
            match listed.remove(&(seed.key.type_name(), seed.key.id())) {
                Some(is_changed) => changed.extend(is_changed.then_some(seed)),
                None => return Ok(Err(at)),
            }
        }

        if !changed.is_empty() {
            let mut query = QueryBuilder::new("INSERT OR REPLACE INTO entities ");
            query.push_values(&changed, |mut row, Seed { key, attributes, .. }| {
                row.push_bind(key.type_name())
                    .push_bind(key.id())
                    .push(version)
                    .push_bind(attributes.to_json());
            });
            query.build().persistent(changed.len() == seeds.len()).execute(&mut *self.0).await?;
        }
        Ok(Ok(changed.len()))
    }

    /// Ends a seeding: deletes what the last one listed and this one did not, and says how many.
    pub async fn finish_seed(&mut self, version: u64, digest: &str) -> Result<u64, Error> {
        let version = version.cast_signed();
        let unlisted = sqlx::query(
            "DELETE FROM entities WHERE (type, id) IN (SELECT type, id FROM seeds WHERE listed < ?)",
        );
        let removed = unlisted.bind(version).execute(&mut *self.0).await?.rows_affected();
        sqlx::query("DELETE FROM seeds WHERE listed < ?").bind(version).execute(&mut *self.0).await?;
        sqlx::query("UPDATE state SET seed_digest = ?").bind(digest).execute(&mut *self.0).await?;
        Ok(removed)
    }

    pub async fn commit(self) -> Result<(), Error> {
        Ok(self.0.commit().await?)
    }
}
