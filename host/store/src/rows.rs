//! Statements and row types that several kinds of read share.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use attrium_model::{Attributes, Entity, EntityKey};

use crate::error::Error;

/// A page ends once it has this many bytes.
pub const PAGE_BYTES: usize = 1 << 20;
/// Loads one entity. It is a single statement, so that an absent entity gets the store's version at that moment.
pub const LOAD: &str =
    "SELECT coalesce(version, head), properties FROM state LEFT JOIN entities ON type = $1 AND id = $2";
pub const NAMES: &str = "SELECT type, name FROM names";

/// Attribute names, by type.
pub type Names = BTreeMap<String, BTreeSet<String>>;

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
    pub(crate) fn new(key: EntityKey, (version, properties): (i64, Option<String>)) -> Result<Self, Error> {
        let attributes = properties.as_deref().map(Attributes::from_json).transpose()?.unwrap_or_default();
        Ok(Self {
            entity: Entity { key, version: version.cast_unsigned(), attributes },
            exists: properties.is_some(),
        })
    }
}

/// Loads several entities as [`LOAD`] does. There must be at least one key.
macro_rules! load_all {
    ($connection:expr, $keys:expr) => {{
        let mut query =
            sqlx::QueryBuilder::new("SELECT column1, column2, coalesce(version, head), properties FROM (");
        query.push_values($keys, |mut row, key| {
            row.push_bind(key.type_name()).push_bind(key.id());
        });
        query.push(") AS wanted CROSS JOIN state LEFT JOIN entities ON type = column1 AND id = column2");
        let rows: Vec<(String, String, i64, Option<String>)> =
            query.build_query_as().persistent($keys.len() == 1).fetch_all($connection).await?;
        rows.into_iter()
            .map(|(kind, id, version, json)| Stored::new(EntityKey::new(&kind, &id), (version, json)))
            .collect()
    }};
}

/// A time as the store keeps it.
pub fn millis(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}
