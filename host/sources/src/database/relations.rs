//! Turns the stream's rows into changes to the source's tables. Columns that are not kept go no further than this.

use std::collections::HashMap;

use attrium_model::json::quoted;
use pg_walstream::{ColumnInfo, TupleData};

use super::draft::RowChange;
use super::error::SourceError;
use super::record::Cell;
use super::table::Table;

/// The columns of each relation, as the stream last described them.
#[derive(Default)]
pub struct Relations(HashMap<u32, Vec<ColumnInfo>>);

fn has_columns_of(table: &Table, sent: &[ColumnInfo]) -> bool {
    table.columns.iter().all(|kept| sent.iter().any(|column| *column.name == kept.name))
}

/// Where the stream has each of a table's kept columns.
fn places(table: &Table, sent: &[ColumnInfo]) -> Result<Vec<usize>, SourceError> {
    let mut places = Vec::with_capacity(table.columns.len());
    for (kept_place, kept) in table.columns.iter().enumerate() {
        let fits = |column: &ColumnInfo| {
            *column.name == kept.name
                && column.type_id == kept.type_oid
                && (column.is_key() || kept_place >= table.key_length)
        };
        let altered = || {
            SourceError::Outdated(format!("{} has had its column {} altered", table.name, quoted(&kept.name)))
        };
        places.push(sent.iter().position(fits).ok_or_else(altered)?);
    }
    Ok(places)
}

/// A tuple's cells at some places. `None` stands for a large value that has not changed.
fn cells(tuple: &TupleData, places: &[usize]) -> Result<Vec<Option<Cell>>, SourceError> {
    let cell = |place: &usize| {
        let column = tuple.get_column(*place).ok_or(SourceError::Protocol("a row lacks a column"))?;
        Ok((!column.is_unchanged()).then(|| Cell::new((!column.is_null()).then(|| column.as_bytes()))))
    };
    places.iter().map(cell).collect()
}

impl Relations {
    pub fn describe(&mut self, relation: u32, columns: Vec<ColumnInfo>) {
        self.0.insert(relation, columns);
    }

    /// Whether a relation is of none of the tables, and has all that a new partition of one would have.
    pub fn may_be_new_partition(&self, tables: &[Table], relation: u32) -> bool {
        let Some(sent) = self.0.get(&relation) else { return false };
        tables.iter().any(|table| {
            table.is_partitioned && !table.parts.contains(&relation) && has_columns_of(table, sent)
        })
    }

    /// What a change to one row means for each table that has it. `old` is the tuple with its former key, unless the row
    /// is new, and `new` is the row unless it is deleted.
    pub fn changes(
        &self,
        tables: &[Table],
        relation: u32,
        old: Option<&TupleData>,
        new: Option<&TupleData>,
    ) -> Result<Vec<RowChange>, SourceError> {
        let sent = self.0.get(&relation).ok_or(SourceError::Protocol("a row came before its table"))?;
        let mut changes = Vec::new();
        for table in tables.iter().filter(|table| table.parts.contains(&relation)) {
            let places = places(table, sent)?;
            let key = |old| {
                let key = cells(old, places.get(..table.key_length).unwrap_or_default())?;
                let unnamed =
                    || SourceError::Outdated(format!("a change to {} came without its key", table.name));
                key.into_iter().collect::<Option<Vec<Cell>>>().ok_or_else(unnamed)
            };
            let old = old.map(key).transpose()?;
            changes.push(RowChange::Write {
                table: table.place,
                old,
                new: new.map(|new| cells(new, &places)).transpose()?,
            });
        }
        Ok(changes)
    }
}

/// What it means for the tables that some relations are truncated. No record says which partition a row is in.
pub fn truncations(tables: &[Table], relations: &[u32]) -> Result<Vec<RowChange>, SourceError> {
    let mut changes = Vec::new();
    for table in tables.iter().filter(|table| table.parts.iter().any(|part| relations.contains(part))) {
        if table.is_partitioned {
            return Err(SourceError::Outdated(format!("a partition of {} has been truncated", table.name)));
        }
        changes.push(RowChange::Truncate(table.place));
    }
    Ok(changes)
}
