//! Writes. A transaction that is dropped changes nothing.

use std::collections::{HashMap, HashSet};

use attrium_model::{Attributes, EntityKey};
use sqlx::QueryBuilder;

use crate::backend::OpenTransaction;
use crate::error::Error;
use crate::journal::Journal;
use crate::rows::{LOAD, Names, Stored};

/// An entity as the seed files list it.
pub struct Seed {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// The digest of the attributes.
    pub digest: [u8; 16],
}

/// One write has listed an entity twice. This is the index of the second entry, among those just given.
#[derive(Debug, PartialEq, Eq)]
pub struct Duplicate(pub usize);

pub struct Transaction {
    pub(crate) open: OpenTransaction,
    journal: Journal,
    owned: Names,
}

fn find_duplicate<'a>(keys: impl IntoIterator<Item = &'a EntityKey>) -> Option<Duplicate> {
    let mut seen = HashSet::new();
    keys.into_iter().position(|key| !seen.insert(key)).map(Duplicate)
}

impl Transaction {
    pub(crate) fn new(open: OpenTransaction) -> Self {
        Self { open, journal: Journal::default(), owned: Names::new() }
    }

    /// Call this while waiting for input, since PostgreSQL ends a transaction that is idle for five seconds.
    pub async fn keep_alive(&mut self) -> Result<(), Error> {
        in_transaction!(&mut self.open, |open| {
            sqlx::query("SELECT 1").execute(&mut **open).await?;
        });
        Ok(())
    }

    pub async fn load(&mut self, key: &EntityKey) -> Result<Stored, Error> {
        // PostgreSQL refuses a NUL. No stored id has one, so such a key is looked up as NULL, and is not found.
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

    /// Takes the number of the next write.
    pub async fn next_version(&mut self) -> Result<u64, Error> {
        self.journal.has_version = true;
        let query = "UPDATE state SET head = head + 1 RETURNING head";
        Ok(i64::cast_unsigned(in_transaction!(&mut self.open, |open| sqlx::query_scalar(query)
            .fetch_one(&mut **open)
            .await?)))
    }

    /// Tells the other replicas of a change to an entity that is not stored, such as an origin's answer.
    pub fn touch(&mut self, key: &EntityKey) {
        self.journal.note([key]);
    }

    pub async fn put(&mut self, key: &EntityKey, version: u64, attributes: &Attributes) -> Result<(), Error> {
        // A version of its own is new to the entity, so this cannot be a duplicate.
        self.put_all(version, &[(key, attributes.to_json())]).await?.ok();
        Ok(())
    }

    /// Writes up to 5,000 entities, with their properties as JSON, as part of the write numbered `version`.
    pub async fn put_all(
        &mut self,
        version: u64,
        rows: &[(&EntityKey, String)],
    ) -> Result<Result<(), Duplicate>, Error> {
        if rows.is_empty() {
            return Ok(Ok(()));
        }
        if let Some(duplicate) = find_duplicate(rows.iter().map(|(key, _)| *key)) {
            return Ok(Err(duplicate));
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
            // Only the statements for one row and for a full chunk come again, so only those are worth caching.
            let is_usual_size = rows.len() % 1000 < 2;
            query.build_query_as().persistent(is_usual_size).fetch_all(&mut **open).await?
        });
        let written: HashSet<_> = written.iter().map(|(kind, id)| (&**kind, &**id)).collect();
        // A row that was not written already had this version, from an earlier call.
        let skipped = rows.iter().position(|(key, _)| !written.contains(&(key.type_name(), key.id())));
        Ok(skipped.map_or(Ok(()), |at| Err(Duplicate(at))))
    }

    pub async fn delete(&mut self, key: &EntityKey) -> Result<(), Error> {
        self.journal.note([key]);
        let query = "DELETE FROM entities WHERE type = $1 AND id = $2";
        in_transaction!(&mut self.open, |open| {
            sqlx::query(query).bind(key.type_name()).bind(key.id()).execute(&mut **open).await?;
        });
        Ok(())
    }

    /// Records names of a type as owned. If that would make more than `limit` in all, it records
    /// none and returns false.
    pub async fn own(&mut self, type_name: &str, names: &[&str], limit: usize) -> Result<bool, Error> {
        let known = self.owned.get(type_name);
        let names: Vec<&str> =
            names.iter().copied().filter(|name| known.is_none_or(|known| !known.contains(*name))).collect();
        if names.is_empty() {
            return Ok(true);
        }
        let fits = self.insert_names(type_name, &names, limit).await?;
        if fits {
            self.owned.entry(type_name.into()).or_default().extend(names.into_iter().map(String::from));
        }
        Ok(fits)
    }

    /// All names that [`Self::own`] has accepted, whether or not the store had them before.
    pub fn owned_names(&self) -> &Names {
        &self.owned
    }

    async fn insert_names(&mut self, type_name: &str, names: &[&str], limit: usize) -> Result<bool, Error> {
        in_transaction!(&mut self.open, |open| {
            let mut new = Vec::new();
            for &name in names.iter().take(limit + 1) {
                let known = sqlx::query("SELECT 1 FROM names WHERE type = $1 AND name = $2")
                    .bind(type_name)
                    .bind(name);
                if known.fetch_optional(&mut **open).await?.is_none() {
                    new.push(name);
                }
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

    /// Lists up to 5,000 entities in the seeding numbered `version`. It writes those that the last seeding did not
    /// list or listed with other attributes, and returns how many that was.
    pub async fn seed(&mut self, version: u64, seeds: &[Seed]) -> Result<Result<usize, Duplicate>, Error> {
        if let Some(duplicate) = find_duplicate(seeds.iter().map(|seed| &seed.key)) {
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
        let mut changed = Vec::new();
        for (at, Seed { key, attributes, .. }) in seeds.iter().enumerate() {
            match listed.get(&(key.type_name(), key.id())) {
                Some(true) => changed.push((key, attributes.to_json())),
                Some(false) => {}
                None => return Ok(Err(Duplicate(at))),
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

    pub async fn commit(self) -> Result<(), Error> {
        match self.open {
            OpenTransaction::Sqlite(open) => Ok(open.commit().await?),
            #[cfg(feature = "postgres")]
            OpenTransaction::Postgres(mut open) => {
                use crate::timeouts::{STATEMENT_TIME, in_time, within};
                in_time(self.journal.write(&mut open)).await?;
                within(STATEMENT_TIME, async { Ok(open.commit().await?) }).await
            }
        }
    }
}
