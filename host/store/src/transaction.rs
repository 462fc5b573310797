//! Writes. A transaction that is dropped changes nothing.

use std::collections::HashSet;

use attrium_model::{Attributes, EntityKey};
use sqlx::{QueryBuilder, Sqlite};

use crate::{Error, Stored};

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

    /// Writes up to 5,000 entities as part of the seeding numbered `version`. Returns the index of one
    /// that this seeding had already written, if there is one.
    pub async fn seed(
        &mut self,
        version: u64,
        entities: &[(EntityKey, Attributes)],
    ) -> Result<Option<usize>, Error> {
        let version = version.cast_signed();
        let mut query = QueryBuilder::new("INSERT INTO entities (type, id, version, properties, seeded) ");
        query.push_values(entities, |mut row, (key, attributes)| {
            row.push_bind(key.type_name()).push_bind(key.id()).push_bind(version);
            row.push_bind(attributes.to_json()).push_bind(version);
        });
        query.push(
            " ON CONFLICT DO UPDATE SET version = excluded.version, properties = excluded.properties,
              seeded = excluded.seeded WHERE seeded IS NOT excluded.seeded RETURNING type, id",
        );
        let written: Vec<(String, String)> =
            query.build_query_as().persistent(false).fetch_all(&mut *self.0).await?;
        let mut written: HashSet<_> = written.iter().map(|(type_name, id)| (&**type_name, &**id)).collect();
        Ok(entities.iter().position(|(key, _)| !written.remove(&(key.type_name(), key.id()))))
    }

    /// Ends a seeding: deletes what an earlier one wrote and this one did not, and says how many.
    pub async fn finish_seed(&mut self, version: u64, digest: &str) -> Result<u64, Error> {
        sqlx::query("UPDATE state SET seed_digest = ?").bind(digest).execute(&mut *self.0).await?;
        let delete = sqlx::query("DELETE FROM entities WHERE seeded < ?").bind(version.cast_signed());
        Ok(delete.execute(&mut *self.0).await?.rows_affected())
    }

    pub async fn commit(self) -> Result<(), Error> {
        Ok(self.0.commit().await?)
    }
}
