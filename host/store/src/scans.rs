//! Reads of many entities within a transaction.

use std::collections::BTreeSet;

use attrium_coherence::Names;
use attrium_model::{Attributes, Entity, EntityKey};
use futures_util::TryStreamExt;

use crate::error::Error;
use crate::index::reader::Reader;
use crate::rows::{NAMES, PAGE_BYTES, Stored, by_type};
use crate::timeouts::{STATEMENT_TIME, within};
use crate::transaction::Transaction;

impl Transaction {
    /// The next entities after `key`, by type and then by id. The result is empty only at the end of the store.
    pub async fn after(&mut self, key: &EntityKey) -> Result<Vec<Entity>, Error> {
        self.flush().await?;
        let query = "SELECT type, id, version, properties FROM entities WHERE (type, id) > ($1, $2) ORDER BY type, id LIMIT 1000";
        let mut rows = either!(OpenTransaction, &mut self.open, |open| sqlx::query_as(query)
            .bind(key.type_name())
            .bind(key.id())
            .fetch(&mut **open));
        let mut entities = Vec::new();
        let mut bytes = 0;
        while bytes <= PAGE_BYTES
            && let Some::<(String, String, i64, String)>((kind, id, version, properties)) =
                within(STATEMENT_TIME, async { Ok(rows.try_next().await?) }).await?
        {
            bytes += id.len() + properties.len();
            entities.push(Stored::new(EntityKey::new(&kind, &id), (version, Some(properties)))?.entity);
        }
        Ok(entities)
    }

    /// The ids of a type that begin with `prefix`, in order.
    pub async fn ids(&mut self, type_name: &str, prefix: &str) -> Result<Vec<String>, Error> {
        self.flush().await?;
        let query = "SELECT id FROM entities WHERE type = $1 AND id >= $2 AND id < $3 ORDER BY id";
        let end = format!("{prefix}{}", char::MAX);
        if prefix.contains('\0') {
            return Ok(Vec::new());
        }
        Ok(in_transaction!(&mut self.open, |open| sqlx::query_scalar(query)
            .bind(type_name)
            .bind(prefix)
            .bind(end)
            .fetch_all(&mut **open)
            .await?))
    }

    /// The first `limit` ids of a type that come after `after`.
    pub(crate) async fn ids_after(
        &mut self,
        type_name: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        self.flush().await?;
        let query = "SELECT id FROM entities WHERE type = $1 AND id > $2 ORDER BY id LIMIT $3";
        Ok(in_transaction!(&mut self.open, |open| {
            let query = sqlx::query_scalar(query).bind(type_name).bind(after).bind(limit as i64);
            query.fetch_all(&mut **open).await?
        }))
    }

    /// Up to `limit` of a type's ids, past the first `skip`, and how many there are in all.
    pub async fn some_ids(
        &mut self,
        type_name: &str,
        skip: usize,
        limit: usize,
    ) -> Result<(Vec<String>, usize), Error> {
        self.flush().await?;
        let [skip, limit] = [skip, limit].map(|number| i64::from(i32::try_from(number).unwrap_or(i32::MAX)));
        in_transaction!(&mut self.open, |open| {
            let query = sqlx::query_scalar("SELECT count(*) FROM entities WHERE type = $1");
            let count: i64 = query.bind(type_name).fetch_one(&mut **open).await?;
            let query =
                sqlx::query_scalar("SELECT id FROM entities WHERE type = $1 ORDER BY id LIMIT $2 OFFSET $3");
            Ok((query.bind(type_name).bind(limit).bind(skip).fetch_all(&mut **open).await?, count as usize))
        })
    }

    /// The names that a type's entities have, of those that were written after a version.
    pub async fn names_in_use(
        &mut self,
        type_name: &str,
        after_version: u64,
    ) -> Result<BTreeSet<String>, Error> {
        self.flush().await?;
        let query = "SELECT properties FROM entities WHERE type = $1 AND version > $2";
        let mut rows = either!(OpenTransaction, &mut self.open, |open| sqlx::query_scalar(query)
            .bind(type_name)
            .bind(after_version.cast_signed())
            .fetch(&mut **open));
        let mut names = BTreeSet::new();
        while let Some::<String>(properties) =
            within(STATEMENT_TIME, async { Ok(rows.try_next().await?) }).await?
        {
            names.extend(
                Attributes::from_json(&properties)?.iter().map(|attribute| attribute.name.to_string()),
            );
        }
        Ok(names)
    }

    /// The number of the latest write that a snapshot shows.
    pub async fn read_head(&mut self) -> Result<u64, Error> {
        Reader::of(&mut self.open).head().await
    }

    /// Every attribute name that has ever been written, by type.
    pub async fn names(&mut self) -> Result<Names, Error> {
        Ok(by_type(in_transaction!(&mut self.open, |open| sqlx::query_as(NAMES)
            .fetch_all(&mut **open)
            .await?)))
    }
}
