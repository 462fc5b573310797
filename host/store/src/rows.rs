//! Statements and row types that several kinds of read share.

use std::collections::HashSet;
use std::time::Duration;

use attrium_coherence::Names;
use attrium_model::{Attributes, Entity, EntityKey};

use crate::error::Error;

/// A page ends once it has this many bytes.
pub const PAGE_BYTES: usize = 1 << 20;
/// How many rows one statement takes.
pub const ROWS_AT_ONCE: usize = 1000;
/// Loads one entity. It is a single statement, so that an absent entity gets the store's version at that moment.
pub const LOAD: &str =
    "SELECT coalesce(version, head), properties FROM state LEFT JOIN entities ON type = $1 AND id = $2";
pub const NAMES: &str = "SELECT type, name FROM names";

pub fn by_type(rows: Vec<(String, String)>) -> Names {
    let mut names = Names::new();
    for (type_name, name) in rows {
        names.entry(type_name).or_default().insert(name);
    }
    names
}

/// An entity as it was read, whether or not there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub entity: Entity,
    pub exists: bool,
}

impl Stored {
    /// An entity with these attributes, or with `None` its absence.
    pub fn of(key: EntityKey, version: u64, attributes: Option<Attributes>) -> Self {
        Self {
            exists: attributes.is_some(),
            entity: Entity { key, version, attributes: attributes.unwrap_or_default() },
        }
    }

    /// Its attributes, or `None` if there is no entity.
    pub fn attributes(&self) -> Option<&Attributes> {
        self.exists.then_some(&self.entity.attributes)
    }

    pub(crate) fn new(key: EntityKey, (version, properties): (i64, Option<String>)) -> Result<Self, Error> {
        let attributes = properties.as_deref().map(Attributes::from_json).transpose()?;
        Ok(Self::of(key, version.cast_unsigned(), attributes))
    }
}

/// One write has listed an entity twice. This is the index of the second entry, among those just given.
#[derive(Debug, PartialEq, Eq)]
pub struct Duplicate(pub usize);

impl Duplicate {
    pub(crate) fn among<'a>(keys: impl IntoIterator<Item = &'a EntityKey>) -> Option<Self> {
        let mut seen = HashSet::new();
        keys.into_iter().position(|key| !seen.insert(key)).map(Self)
    }
}

/// Whether the statement for this many rows is likely to be needed again, and so is worth caching.
pub fn comes_again(rows: usize) -> bool {
    rows <= 4 || rows == ROWS_AT_ONCE
}

/// Ends a statement with a list of keys, for `(type, id) IN`.
macro_rules! push_keys {
    ($query:expr, $keys:expr) => {
        $query.push("(SELECT column1, column2 FROM (");
        $query.push_values($keys, |mut row, key| {
            row.push_bind(key.type_name()).push_bind(key.id());
        });
        $query.push(") AS wanted)");
    };
}

/// Loads entities as [`LOAD`] does, in any order. It gives `None` as soon as they take more than `$max_bytes`.
macro_rules! load_all {
    ($connection:expr, $keys:expr, $max_bytes:expr) => {
        'loading: {
            let mut loaded = Vec::with_capacity($keys.len());
            let mut bytes = 0;
            for keys in $keys.chunks(crate::rows::ROWS_AT_ONCE) {
                let mut query = sqlx::QueryBuilder::new(
                    "SELECT column1, column2, coalesce(version, head), properties FROM (",
                );
                query.push_values(keys, |mut row, key| {
                    row.push_bind(key.type_name()).push_bind(key.id());
                });
                query.push(
                    ") AS wanted CROSS JOIN state LEFT JOIN entities ON type = column1 AND id = column2",
                );
                let query = query.build_query_as::<(String, String, i64, Option<String>)>();
                let mut rows = query.persistent(crate::rows::comes_again(keys.len())).fetch($connection);
                while let Some((kind, id, version, json)) =
                    futures_util::TryStreamExt::try_next(&mut rows).await?
                {
                    bytes += json.as_ref().map_or(0, String::len);
                    if bytes > $max_bytes {
                        break 'loading None;
                    }
                    loaded.push(Stored::new(EntityKey::new(&kind, &id), (version, json))?);
                }
            }
            Some(loaded)
        }
    };
}

/// A time as the store keeps it.
pub fn millis(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}
