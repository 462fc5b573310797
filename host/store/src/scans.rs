//! Reads of many entities within a transaction.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use attrium_model::{Attributes, Entity, EntityKey};
use futures_util::TryStreamExt;
use sqlx::QueryBuilder;

use crate::{Error, PAGE_BYTES, Transaction};

impl Transaction {
    /// The attributes of those of up to 10,000 entities that exist.
    pub async fn load_all(&mut self, keys: &[&EntityKey]) -> Result<HashMap<EntityKey, Attributes>, Error> {
        if keys.is_empty() {
            return Ok(HashMap::new());
        }
        let mut query = QueryBuilder::new("SELECT type, id, properties FROM (");
        query.push_values(keys, |mut row, key| _ = row.push_bind(key.type_name()).push_bind(key.id()));
        query.push(") CROSS JOIN entities ON type = column1 AND id = column2");
        let rows: Vec<(String, String, String)> =
            query.build_query_as().persistent(false).fetch_all(&mut *self.0).await?;
        rows.iter()
            .map(|(kind, id, properties)| Ok((EntityKey::new(kind, id), Attributes::from_json(properties)?)))
            .collect()
    }

    /// The next entities after `key`, by type and then by id. It is empty only at the end.
    pub async fn after(&mut self, key: &EntityKey) -> Result<Vec<Entity>, Error> {
        let query = sqlx::query_as(
            "SELECT type, id, version, properties FROM entities WHERE (type, id) > (?, ?) ORDER BY type, id LIMIT 1000",
        );
        let (mut rows, mut entities, mut bytes) =
            (query.bind(key.type_name()).bind(key.id()).fetch(&mut *self.0), Vec::new(), 0);
        while bytes <= PAGE_BYTES
            && let Some::<(String, String, u64, String)>((kind, id, version, properties)) =
                rows.try_next().await?
        {
            bytes += id.len() + properties.len();
            entities.push(Entity {
                key: EntityKey::new(&kind, &id),
                version,
                attributes: Attributes::from_json(&properties)?,
            });
        }
        Ok(entities)
    }

    /// The ids of a type that begin with `prefix`, in order.
    pub async fn ids(&mut self, type_name: &str, prefix: &str) -> Result<Vec<String>, Error> {
        let query =
            sqlx::query_scalar("SELECT id FROM entities WHERE type = ? AND id >= ? AND id < ? ORDER BY id");
        Ok(query
            .bind(type_name)
            .bind(prefix)
            .bind(format!("{prefix}{}", char::MAX))
            .fetch_all(&mut *self.0)
            .await?)
    }

    /// Up to `limit` of a type's ids, past the first `skip`, and how many there are in all.
    pub async fn some_ids(
        &mut self,
        type_name: &str,
        skip: usize,
        limit: usize,
    ) -> Result<(Vec<String>, usize), Error> {
        let [skip, limit] = [skip, limit].map(|number| i64::try_from(number).unwrap_or(i64::MAX));
        let count: u64 = sqlx::query_scalar("SELECT count(*) FROM entities WHERE type = ?")
            .bind(type_name)
            .fetch_one(&mut *self.0)
            .await?;
        let query = sqlx::query_scalar("SELECT id FROM entities WHERE type = ? ORDER BY id LIMIT ? OFFSET ?");
        Ok((query.bind(type_name).bind(limit).bind(skip).fetch_all(&mut *self.0).await?, count as usize))
    }

    /// Every attribute name that has ever been written, by type.
    pub async fn names(&mut self) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
        let mut names = BTreeMap::<_, BTreeSet<_>>::new();
        for (type_name, name) in sqlx::query_as::<_, (String, String)>("SELECT type, name FROM names")
            .fetch_all(&mut *self.0)
            .await?
        {
            names.entry(type_name).or_default().insert(name);
        }
        Ok(names)
    }
}
