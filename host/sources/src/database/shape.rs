//! All that the stored rows rest on in the database's catalog.
//!
//! PostgreSQL sends no change for a row that DDL has altered, added or removed. So the catalog is read again with each
//! marker, and a shape that does not follow from the stored one calls for a new snapshot.

use std::collections::BTreeMap;

use attrium_model::json::quoted;
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Listing, Part, Relation};
use super::control::Control;
use super::error::SourceError;
use super::publication;
use super::table::Table;
use super::upstream::Database;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    database: u32,
    /// The publication's number, and the transaction that last altered it.
    publication: Option<(u32, String)>,
    tables: Vec<TableShape>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct TableShape {
    oid: u32,
    key_length: usize,
    is_main: bool,
    id: Vec<String>,
    /// By name, each kept column's place among the kept ones, its number in the table, and its type.
    columns: BTreeMap<String, (usize, i16, u32)>,
    labels: BTreeMap<u32, String>,
    parts: BTreeMap<u32, PartShape>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct PartShape {
    link: String,
    listings: Vec<Listing>,
    file: u32,
    column_versions: Vec<Option<String>>,
}

impl Shape {
    pub fn of(tables: &[Table], catalog: &Catalog) -> Self {
        let of_table = |table: &Table| Some(TableShape::of(table, catalog.relation(table.place)?));
        Self {
            database: catalog.database,
            publication: catalog.publication.as_ref().map(|found| (found.oid, found.version.clone())),
            tables: tables.iter().filter_map(of_table).collect(),
        }
    }

    /// The tables and the shape that a catalog shows. It fails as outdated unless the stream has had every change to
    /// rows since this shape.
    pub async fn next(
        &self,
        database: &Database,
        catalog: &Catalog,
    ) -> Result<(Vec<Table>, Self), SourceError> {
        let tables = Table::bind_all(&database.mapping, catalog)
            .map_err(|lacks| SourceError::Outdated(SourceError::Lacks(lacks).to_string()))?;
        let next = Self::of(&tables, catalog);
        if next == *self {
            return Ok((tables, next));
        }
        let outdated = |cause: &str| Err(SourceError::Outdated(cause.into()));
        if next.database != self.database || next.tables.len() != self.tables.len() {
            return outdated("this is another database");
        }
        if next.publication != self.publication || !publication::is_complete(&tables, catalog) {
            return outdated("the publication has been altered");
        }
        for ((table, old), new) in tables.iter().zip(&self.tables).zip(&next.tables) {
            if let Some(change) = old.change_to(new) {
                return outdated(&format!("{} {change}", table.name));
            }
            let parts = catalog.relation(table.place).into_iter().flat_map(|relation| &relation.parts);
            for part in parts.filter(|part| !part.is_native && !old.parts.contains_key(&part.oid)) {
                if !is_empty(&database.control, part).await {
                    return outdated(&format!(
                        "{} has been attached, and may have had rows by then",
                        part.name
                    ));
                }
            }
        }
        Ok((tables, next))
    }
}

async fn is_empty(control: &Control, part: &Part) -> bool {
    let size = control.query(&format!("SELECT pg_relation_size({})", part.oid)).await;
    size.ok().flatten().is_some_and(|row| row.get::<u64>(0).is_ok_and(|bytes| bytes == 0))
}

impl TableShape {
    fn of(table: &Table, relation: &Relation) -> Self {
        let mut columns = BTreeMap::new();
        let mut labels = BTreeMap::new();
        for (place, kept) in table.columns.iter().enumerate() {
            let Some(column) = relation.columns.get(&kept.name) else { continue };
            columns.insert(kept.name.clone(), (place, column.number, column.type_oid));
            labels.extend(column.labels.clone().unwrap_or_default());
        }
        let of_part = |part: &Part| {
            let version = |name: &String| part.column_versions.as_ref()?.get(name).cloned();
            let column_versions = columns.keys().map(version).collect();
            (
                part.oid,
                PartShape {
                    link: part.link.clone(),
                    listings: part.listings.clone(),
                    file: part.file,
                    column_versions,
                },
            )
        };
        let parts = relation.parts.iter().map(of_part).collect();
        Self {
            oid: relation.oid,
            key_length: table.key_length,
            is_main: table.is_main,
            id: table.id.clone(),
            columns,
            labels,
            parts,
        }
    }

    /// What has happened to the table that may have changed its rows unseen.
    fn change_to(&self, new: &Self) -> Option<String> {
        if new.oid != self.oid {
            return Some("has been replaced".into());
        }
        let has_same_key =
            new.key_length == self.key_length && new.id == self.id && new.is_main == self.is_main;
        if !has_same_key || new.columns.len() != self.columns.len() {
            return Some("has another key".into());
        }
        if let Some((name, _)) = self.columns.iter().find(|(name, old)| new.columns.get(*name) != Some(old)) {
            return Some(format!("has had its column {} replaced or retyped", quoted(name)));
        }
        if self.labels.iter().any(|(oid, label)| new.labels.get(oid) != Some(label)) {
            return Some("has an enum whose label was renamed".into());
        }
        self.parts.iter().find_map(|(oid, old)| match new.parts.get(oid).filter(|new| new.link == old.link) {
            None => Some("has lost a partition".into()),
            Some(new) if new.listings != old.listings => Some("has been published anew".into()),
            Some(new) if new.file == old.file => None,
            Some(new) if new.column_versions != old.column_versions => {
                Some("has had a column rewritten".into())
            }
            // The new file is of VACUUM FULL, TRUNCATE or another column's rewrite.
            Some(new) if new.listings.iter().any(|listing| listing.is_direct) => None,
            Some(_) => Some("has been rewritten, and may have been unlogged meanwhile".into()),
        })
    }
}
