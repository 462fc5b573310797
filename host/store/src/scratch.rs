//! A temporary table of entities beside the store, in which an import or a source works out what it changes.

use std::path::Path;

use attrium_model::EntityKey;
use attrium_model::reserved::GRANT_TYPE;
use futures_util::TryStreamExt;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{Connection, QueryBuilder, SqliteConnection};
use tempfile::TempPath;

use crate::error::Error;
use crate::rows::{Duplicate, ROWS_AT_ONCE, comes_again};

/// A page of changes ends once it has this many bytes.
const PAGE_BYTES: usize = 4 << 20;
/// The members of a grant that name entities.
const GRANT_PARTIES: [&str; 2] = ["principal", "resource"];

/// What an import does to an entity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// It is stored, and stays as it is.
    Unchanged,
    /// It is not stored, and will not be.
    Absent,
    Created,
    Changed,
    Removed,
}

impl Effect {
    const ALL: [Self; 5] = [Self::Unchanged, Self::Absent, Self::Created, Self::Changed, Self::Removed];

    pub fn is_change(self) -> bool {
        !matches!(self, Self::Unchanged | Self::Absent)
    }

    /// Whether the entity is stored afterwards.
    pub fn leaves_entity(self) -> bool {
        !matches!(self, Self::Absent | Self::Removed)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScratchRow {
    pub key: EntityKey,
    pub effect: Effect,
    /// As JSON: the properties that the entity is to have, or those that it had if it is removed.
    pub properties: String,
    /// For an entry that is merged into its entity: the attributes that it names, as a JSON list.
    pub merged_names: Option<String>,
}

type Columns = (String, String, i64, String, Option<String>);

impl ScratchRow {
    fn new((type_name, id, effect, properties, merged_names): Columns) -> Self {
        let effect = Effect::ALL.into_iter().find(|known| *known as i64 == effect).unwrap_or(Effect::Absent);
        Self { key: EntityKey::new(&type_name, &id), effect, properties, merged_names }
    }
}

/// Dropping it deletes the file.
pub struct Scratch {
    connection: SqliteConnection,
    _path: TempPath,
}

impl Scratch {
    /// What the names of an import's temporary files begin with.
    pub const PREFIX: &str = ".import-";

    pub async fn create(folder: &Path) -> Result<Self, Error> {
        let path = tempfile::Builder::new().prefix(Self::PREFIX).tempfile_in(folder)?.into_temp_path();
        let options = SqliteConnectOptions::new()
            .filename(&path)
            .journal_mode(SqliteJournalMode::Off)
            .synchronous(SqliteSynchronous::Off)
            .row_buffer_size(ROWS_AT_ONCE / 16)
            .pragma("cache_size", "-16384");
        let mut connection = SqliteConnection::connect_with(&options).await?;
        // On Unix the open file needs no name, and without one a crash leaves nothing behind.
        if cfg!(unix) {
            std::fs::remove_file(&path)?;
        }
        // The transaction is never committed, so that pages are written only when the cache is full.
        let table = "BEGIN; CREATE TABLE scratch (
            type TEXT, id TEXT, effect INTEGER, properties TEXT, merged_names TEXT, PRIMARY KEY (type, id)
        ) WITHOUT ROWID";
        sqlx::raw_sql(table).execute(&mut connection).await?;
        Ok(Self { connection, _path: path })
    }

    /// Adds up to 1,000 rows, and fails on the first whose entity has one already.
    pub async fn add(&mut self, rows: &[ScratchRow]) -> Result<Result<(), Duplicate>, Error> {
        match self.insert("INSERT OR FAIL INTO scratch ", rows).await {
            Err(Error::Database(sqlx::Error::Database(error))) if error.is_unique_violation() => {}
            outcome => return outcome.map(Ok),
        }
        // `OR FAIL` keeps the rows before the faulty one, so their number says which that was.
        let kept: i64 = sqlx::query_scalar("SELECT changes()").fetch_one(&mut self.connection).await?;
        Ok(Err(Duplicate(kept as usize)))
    }

    /// Adds rows, each in place of any that its entity has.
    pub async fn replace(&mut self, rows: &[ScratchRow]) -> Result<(), Error> {
        self.insert("INSERT OR REPLACE INTO scratch ", rows).await
    }

    async fn insert(&mut self, verb: &str, rows: &[ScratchRow]) -> Result<(), Error> {
        for rows in rows.chunks(ROWS_AT_ONCE) {
            let mut query = QueryBuilder::new(verb);
            query.push_values(rows, |mut values, ScratchRow { key, effect, properties, merged_names }| {
                values
                    .push_bind(key.type_name())
                    .push_bind(key.id())
                    .push_bind(*effect as i64)
                    .push_bind(properties)
                    .push_bind(merged_names);
            });
            query.build().persistent(comes_again(rows.len())).execute(&mut self.connection).await?;
        }
        Ok(())
    }

    /// The rows of those of some entities that have one, in any order.
    pub async fn find(&mut self, keys: &[&EntityKey]) -> Result<Vec<ScratchRow>, Error> {
        Ok(self.find_within(keys, usize::MAX).await?.unwrap_or_default())
    }

    /// As [`Self::find`], but it gives `None` as soon as they take more than `max_bytes`.
    pub async fn find_within(
        &mut self,
        keys: &[&EntityKey],
        max_bytes: usize,
    ) -> Result<Option<Vec<ScratchRow>>, Error> {
        let mut found = Vec::new();
        let mut bytes = 0;
        for keys in keys.chunks(ROWS_AT_ONCE) {
            let mut query = QueryBuilder::new("SELECT * FROM scratch WHERE (type, id) IN ");
            push_keys!(query, keys);
            let query = query.build_query_as().persistent(comes_again(keys.len()));
            let mut rows = query.fetch(&mut self.connection);
            while let Some(row) = rows.try_next().await?.map(ScratchRow::new) {
                bytes += row.properties.len();
                if bytes > max_bytes {
                    return Ok(None);
                }
                found.push(row);
            }
        }
        Ok(Some(found))
    }

    /// Makes [`Self::grants_naming`] quick. Call it once, when the file's rows have been added.
    pub async fn index_grants(&mut self) -> Result<(), Error> {
        for party in GRANT_PARTIES {
            let index = format!(
                "CREATE INDEX by_{party} ON scratch (properties ->> '$.{party}.id') WHERE type = '{GRANT_TYPE}'"
            );
            sqlx::raw_sql(sqlx::AssertSqlSafe(index)).execute(&mut self.connection).await?;
        }
        Ok(())
    }

    /// The keys of the grants that name any of some entities.
    pub async fn grants_naming(&mut self, entities: &[&EntityKey]) -> Result<Vec<EntityKey>, Error> {
        let mut grants = Vec::new();
        let each_party = |some| GRANT_PARTIES.map(|party| (party, some));
        for (party, entities) in Vec::from_iter(entities.chunks(ROWS_AT_ONCE).flat_map(each_party)) {
            let mut query = QueryBuilder::new("SELECT id FROM (");
            query.push_values(entities, |mut row, key| {
                row.push_bind(key.type_name()).push_bind(key.id());
            });
            query.push(format!(
                ") CROSS JOIN scratch INDEXED BY by_{party} WHERE type = '{GRANT_TYPE}'
                 AND properties ->> '$.{party}.id' = column2 AND properties ->> '$.{party}.type' = column1"
            ));
            let ids: Vec<String> =
                query.build_query_scalar().persistent(false).fetch_all(&mut self.connection).await?;
            grants.extend(ids.iter().map(|id| EntityKey::new(GRANT_TYPE, id)));
        }
        Ok(grants)
    }

    /// The next rows after `key` that are changes. The result is empty only at the end.
    pub async fn changes_after(&mut self, key: &EntityKey) -> Result<Vec<ScratchRow>, Error> {
        let query =
            "SELECT * FROM scratch WHERE (type, id) > ($1, $2) AND effect >= $3 ORDER BY type, id LIMIT $4";
        let query = sqlx::query_as(query).bind(key.type_name()).bind(key.id());
        let mut rows =
            query.bind(Effect::Created as i64).bind(2 * ROWS_AT_ONCE as i64).fetch(&mut self.connection);
        let mut page = Vec::new();
        let mut bytes = 0;
        while bytes <= PAGE_BYTES
            && let Some(row) = rows.try_next().await?.map(ScratchRow::new)
        {
            bytes += row.properties.len();
            page.push(row);
        }
        Ok(page)
    }
}
