//! The records in which the store keeps a source's rows, with only their keys and their listed columns.
//!
//! The stream names a deleted row by its key alone, and leaves out large values that have not changed. So the rows are
//! kept, all those of one entity together, and the entity is worked out anew from them after each change.

use std::collections::{BTreeMap, BTreeSet};

use attrium_model::reserved::GRANT_TYPE;
use attrium_model::{EntityKey, Invalid, MAX_ENTITY_BYTES};
use serde::{Deserialize, Serialize};

/// A record gives up a table's rows when it grows past this. What they gave is then unknown until the next snapshot.
pub const MAX_RECORD_BYTES: usize = 16 << 20;
/// About what a row and a cell take in memory, beyond their text.
const OVERHEAD_BYTES: usize = 32;
/// No row's key has this in it, since a percent sign is escaped there.
const FURTHER: &str = "%+";

/// One column of one row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Cell {
    Text(String),
    Null,
    /// A value of this many bytes, which is too large for any entity, or is no UTF-8.
    Unusable(usize),
}

impl Cell {
    pub fn new(bytes: Option<&[u8]>) -> Self {
        let Some(bytes) = bytes else { return Self::Null };
        let text = Some(bytes)
            .filter(|bytes| bytes.len() <= MAX_ENTITY_BYTES)
            .and_then(|bytes| str::from_utf8(bytes).ok());
        text.map_or(Self::Unusable(bytes.len()), |text| Self::Text(text.into()))
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn size(&self) -> usize {
        OVERHEAD_BYTES + self.text().map_or(0, str::len)
    }
}

/// The id of a record within its source.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RecordId(pub String);

impl RecordId {
    /// The record with the rows of an entity or a grant. A source's types have no slash.
    pub fn of_entity(type_name: &str, id: &str) -> Self {
        Self(format!("e/{type_name}/{id}"))
    }

    /// The record that says where a row is, for a table whose key does not tell.
    pub fn of_pointer(table: usize, row_key: &str) -> Self {
        Self(format!("k/{table}/{row_key}"))
    }

    /// The record with a row that names no entity.
    pub fn of_stray(table: usize, row_key: &str) -> Self {
        Self(format!("x/{table}/{row_key}"))
    }

    pub fn entity(&self) -> Option<EntityKey> {
        let (type_name, id) = self.0.strip_prefix("e/")?.split_once('/')?;
        Some(EntityKey::new(type_name, id))
    }

    pub fn is_pointer(&self) -> bool {
        self.0.starts_with("k/")
    }
}

/// The key of one of the further grants that a row gives when it cannot be mapped. `first` is its usual one.
pub fn further_grant(first: &EntityKey, number: usize) -> EntityKey {
    EntityKey::new(first.type_name(), &format!("{}{FURTHER}{number}", first.id()))
}

/// Whether a grant is a [`further_grant`]. Those have no record, and come and go with the first.
pub fn is_further_grant(key: &EntityKey) -> bool {
    key.type_name() == GRANT_TYPE && key.id().contains(FURTHER)
}

/// An empty one is not stored.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// By the place of their table in the settings, and then by their keys.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    rows: BTreeMap<usize, BTreeMap<String, Vec<Cell>>>,
    /// The tables whose rows it has given up.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    overflowed: BTreeSet<usize>,
    /// In a pointer: the record that has the row.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub points_to: Option<RecordId>,
    #[serde(skip)]
    row_bytes: usize,
}

fn size_of_row(key: &str, cells: &[Cell]) -> usize {
    OVERHEAD_BYTES + key.len() + cells.iter().map(Cell::size).sum::<usize>()
}

impl Record {
    /// Reads what [`Self::to_json`] wrote.
    pub fn from_json(json: &str) -> Result<Self, Invalid> {
        let mut record: Self =
            serde_json::from_str(json).map_err(|_| Invalid("a source's record is damaged".into()))?;
        record.count_bytes();
        Ok(record)
    }

    pub fn pointer(to: Option<RecordId>) -> Self {
        Self { points_to: to, ..Self::default() }
    }

    pub fn to_json(&self) -> Result<String, Invalid> {
        serde_json::to_string(self).map_err(|error| Invalid(error.to_string()))
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.overflowed.is_empty() && self.points_to.is_none()
    }

    /// About how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        8 * OVERHEAD_BYTES + self.row_bytes
    }

    /// Each row, with the place of its table and its key.
    pub fn rows(&self) -> impl Iterator<Item = (usize, &str, &[Cell])> {
        self.rows.iter().flat_map(|(table, rows)| rows.iter().map(|(key, cells)| (*table, &**key, &**cells)))
    }

    pub fn overflowed(&self) -> &BTreeSet<usize> {
        &self.overflowed
    }

    pub fn insert(&mut self, table: usize, key: String, cells: Vec<Cell>) {
        if self.overflowed.contains(&table) {
            return;
        }
        self.remove(table, &key);
        self.row_bytes += size_of_row(&key, &cells);
        self.rows.entry(table).or_default().insert(key, cells);
        if self.row_bytes > MAX_RECORD_BYTES {
            let largest =
                self.rows.iter().max_by_key(|(_, rows)| rows.len()).map_or(table, |(largest, _)| *largest);
            self.clear(largest);
            self.overflowed.insert(largest);
        }
    }

    pub fn remove(&mut self, table: usize, key: &str) -> Option<Vec<Cell>> {
        let rows = self.rows.get_mut(&table)?;
        let cells = rows.remove(key)?;
        if rows.is_empty() {
            self.rows.remove(&table);
        }
        self.row_bytes -= size_of_row(key, &cells);
        Some(cells)
    }

    pub fn has_table(&self, table: usize) -> bool {
        self.rows.contains_key(&table) || self.overflowed.contains(&table)
    }

    /// Removes all rows of a table.
    pub fn clear(&mut self, table: usize) {
        self.rows.remove(&table);
        self.overflowed.remove(&table);
        self.count_bytes();
    }

    fn count_bytes(&mut self) {
        self.row_bytes = self.rows().map(|(_, key, cells)| size_of_row(key, cells)).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_keeps_its_stored_form() {
        let mut record = Record::default();
        record.insert(2, "7".into(), vec![Cell::new(Some(b"7")), Cell::new(None), Cell::new(Some(&[0xff]))]);
        let json = r#"{"rows":{"2":{"7":["7",null,1]}}}"#;
        assert_eq!(record.to_json().unwrap(), json);
        assert!(Record::from_json(json).unwrap().rows().eq(record.rows()));
    }

    #[test]
    fn a_record_that_grows_too_large_gives_up_its_longest_table_until_that_is_emptied() {
        let mut record = Record::default();
        record.insert(0, "main".into(), Vec::new());
        for key in 0..20 {
            record.insert(1, key.to_string(), vec![Cell::Text("x".repeat(1 << 20))]);
        }
        assert_eq!(Vec::from_iter(record.rows().map(|(_, key, _)| key)), ["main"]);
        assert!(record.overflowed().contains(&1));
        record.clear(1);
        assert!(!record.has_table(1));
    }
}
