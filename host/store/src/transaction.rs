//! Writes. A transaction that is dropped changes nothing.

use std::collections::{HashMap, HashSet};

use attrium_model::{Attributes, EntityKey};
use sqlx::{Postgres, QueryBuilder, Sqlite};

use crate::feed::Journal;
use crate::postgres::in_time;
use crate::{Either, Error, LOAD, Stored};

/// An entity as the seed files list it.
pub struct Seed {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// Of the attributes.
    pub digest: [u8; 16],
}

type Open = Either<sqlx::Transaction<'static, Sqlite>, sqlx::Transaction<'static, Postgres>>;

pub struct Transaction {
    pub(crate) open: Open,
    journal: Journal,
}

/// The index of the first key that is there twice.
fn repeated<'a>(keys: impl IntoIterator<Item = &'a EntityKey>) -> Option<usize> {
    let mut seen = HashSet::new();
    keys.into_iter().position(|key| !seen.insert(key))
}

impl Transaction {
    pub(crate) fn new(open: Open) -> Self {
        Self { open, journal: Journal::default() }
    }

    /// PostgreSQL ends one that is idle for five seconds, so call this while waiting for input.
    pub async fn keep_alive(&mut self) -> Result<(), Error> {
        in_transaction!(&mut self.open, |open| _ = sqlx::query("SELECT 1").execute(&mut **open).await?);
        Ok(())
    }

    pub async fn load(&mut self, key: &EntityKey) -> Result<Stored, Error> {
        let id = Some(key.id()).filter(|id| !id.contains('\0'));
        Stored::new(
            key.clone(),
            in_transaction!(&mut self.open, |open| sqlx::query_as(LOAD)
                .bind(key.type_name())
                .bind(id)
                .fetch_one(&mut **open)
                .await?),
        )
    }

    /// The number of the next write.
    pub async fn next_version(&mut self) -> Result<u64, Error> {
        self.journal.has_version = true;
        let query = "UPDATE state SET head = head + 1 RETURNING head";
        Ok(i64::cast_unsigned(in_transaction!(&mut self.open, |open| sqlx::query_scalar(query)
            .fetch_one(&mut **open)
            .await?)))
    }

    /// Tells other replicas that an entity has changed which is not stored.
    pub fn touch(&mut self, key: &EntityKey) {
        self.journal.note([key]);
    }

    pub async fn put(&mut self, key: &EntityKey, version: u64, attributes: &Attributes) -> Result<(), Error> {
        self.put_all(version, &[(key, attributes.to_json())]).await.map(drop)
    }

    /// Writes up to 5,000 entities, with their properties as JSON, as part of the write numbered
    /// `version`. An error is the index of one that this write already had.
    pub async fn put_all(
        &mut self,
        version: u64,
        rows: &[(&EntityKey, String)],
    ) -> Result<Result<(), usize>, Error> {
        if let (at @ Some(_), _) | (at, []) = (repeated(rows.iter().map(|(key, _)| *key)), rows) {
            return Ok(at.map_or(Ok(()), Err));
        }
        self.journal.note(rows.iter().map(|(key, _)| *key));
        let written: Vec<(String, String)> = in_transaction!(&mut self.open, |open| {
            let mut query = QueryBuilder::new("INSERT INTO entities ");
            query.push_values(rows, |mut row, (key, properties)| {
                row.push_bind(key.type_name())
                    .push_bind(key.id())
                    .push_bind(version.cast_signed())
                    .push_bind(properties);
            });
            query.push(
                " ON CONFLICT (type, id) DO UPDATE SET version = excluded.version, properties = excluded.properties
                  WHERE entities.version < excluded.version RETURNING type, id",
            );
            query.build_query_as().persistent(rows.len() % 1000 < 2).fetch_all(&mut **open).await?
        });
        let written: HashSet<_> = written.iter().map(|(kind, id)| (&**kind, &**id)).collect();
        Ok(rows
            .iter()
            .position(|(key, _)| !written.contains(&(key.type_name(), key.id())))
            .map_or(Ok(()), Err))
    }

    pub async fn delete(&mut self, key: &EntityKey) -> Result<(), Error> {
        self.journal.note([key]);
        let query = "DELETE FROM entities WHERE type = $1 AND id = $2";
        in_transaction!(&mut self.open, |open| _ =
            sqlx::query(query).bind(key.type_name()).bind(key.id()).execute(&mut **open).await?);
        Ok(())
    }

    /// Records names of a type as owned. If that would make more than `limit` in all, it records
    /// none and returns false.
    pub async fn own(&mut self, type_name: &str, names: &[&str], limit: usize) -> Result<bool, Error> {
        in_transaction!(&mut self.open, |open| {
            let mut new = Vec::new();
            for &name in names.iter().take(limit + 1) {
                let known = sqlx::query("SELECT 1 FROM names WHERE type = $1 AND name = $2")
                    .bind(type_name)
                    .bind(name);
                new.extend(known.fetch_optional(&mut **open).await?.is_none().then_some(name));
            }
            if !new.is_empty() {
                let owned: i64 =
                    sqlx::query_scalar("SELECT count(*) FROM names").fetch_one(&mut **open).await?;
                if owned as usize + new.len() > limit {
                    return Ok(Ok(false));
                }
            }
            for name in new {
                self.journal.has_names = true;
                sqlx::query("INSERT INTO names VALUES ($1, $2)")
                    .bind(type_name)
                    .bind(name)
                    .execute(&mut **open)
                    .await?;
            }
            Ok(true)
        })
    }

    /// Lists up to 5,000 entities in the seeding numbered `version`, and writes those that the last
    /// seeding listed otherwise or not at all. Returns how many that was, or the index of one that
    /// this seeding had already listed.
    pub async fn seed(&mut self, version: u64, seeds: &[Seed]) -> Result<Result<usize, usize>, Error> {
        if let Some(at) = repeated(seeds.iter().map(|seed| &seed.key)) {
            return Ok(Err(at));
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
        let mut changed = Vec::new();
        for (at, Seed { key, attributes, .. }) in seeds.iter().enumerate() {
            match listed.get(&(key.type_name(), key.id())) {
                Some(is_changed) => changed.extend(is_changed.then(|| (key, attributes.to_json()))),
                None => return Ok(Err(at)),
            }
        }
        Ok(self.put_all(version, &changed).await?.map(|()| changed.len()))
    }

    /// Ends a seeding: deletes what the last one listed and this one did not, and says how many.
    pub async fn finish_seed(&mut self, version: u64, digest: &str) -> Result<u64, Error> {
        let version = version.cast_signed();
        let removed = in_transaction!(&mut self.open, std::time::Duration::from_secs(3600), |open| {
            let unlisted = sqlx::query(
                "DELETE FROM entities WHERE (type, id) IN (SELECT type, id FROM seeds WHERE listed < $1)",
            );
            let removed = unlisted.bind(version).execute(&mut **open).await?.rows_affected();
            sqlx::query("DELETE FROM seeds WHERE listed < $1").bind(version).execute(&mut **open).await?;
            sqlx::query("UPDATE state SET seed_digest = $1").bind(digest).execute(&mut **open).await?;
            removed
        });
        self.journal.is_everything |= removed > 0;
        Ok(removed)
    }

    pub async fn commit(mut self) -> Result<(), Error> {
        if let Either::Postgres(open) = &mut self.open {
            in_time(self.journal.write(open)).await?;
        }
        in_transaction!(self.open, |open| Ok(open.commit().await?))
    }
}
