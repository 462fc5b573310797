//! The records as some changes to rows leave them, before anything is stored.
//!
//! A small draft lies in memory. A large one moves to a temporary table, so that memory does not grow with it.

use std::collections::{BTreeSet, HashMap};

use attrium_authority::errors::no_room;
use attrium_model::reserved::{self, GRANT_TYPE};
use attrium_model::source::SourceScope;
use attrium_model::{Attributes, EntityKey};
use attrium_store::{Effect, Scratch, ScratchRow, Store};

use super::error::SourceError;
use super::record::{Cell, Record, RecordId, is_further_grant};
use super::table::Table;
use super::values;

/// The attribute of a stored record, and of a stored list of faults.
pub const ROWS: &str = "rows";
/// A draft with more records or bytes than this is a large one.
const MAX_HELD_RECORDS: usize = 10_000;
const MAX_HELD_BYTES: usize = 24 << 20;

/// A change to the table at some place in the settings.
pub enum RowChange {
    Write {
        table: usize,
        /// The row's key, unless the row is new.
        old: Option<Vec<Cell>>,
        /// The row's columns, unless it is deleted. `None` among them stands for a value that has not changed.
        new: Option<Vec<Option<Cell>>>,
    },
    Truncate(usize),
}

impl RowChange {
    /// Whether it holds a label that its enum did not have when the catalog was read. That may have been renamed since.
    pub fn has_unknown_label(&self, tables: &[Table]) -> bool {
        let Self::Write { table, new: Some(cells), .. } = self else { return false };
        let columns = tables.get(*table).into_iter().flat_map(|table| &table.columns);
        columns.zip(cells).any(|(column, cell)| {
            let Some((labels, text)) = column.labels.as_ref().zip(cell.as_ref().and_then(Cell::text)) else {
                return false;
            };
            let check = |label: &str| labels.contains(label).then_some(serde_json::Value::Null).ok_or("");
            values::read(text, column.arrays, &check).is_err()
        })
    }

    /// About how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        let Self::Write { old, new, .. } = self else { return 0 };
        old.iter().flatten().chain(new.iter().flatten().flatten()).map(Cell::size).sum()
    }
}

pub struct Draft {
    store: Store,
    rows_type: String,
    /// Whether it starts from nothing, and not from the stored records.
    is_snapshot: bool,
    held: HashMap<RecordId, Record>,
    /// Those of the held records that differ from where they came from.
    changed: BTreeSet<RecordId>,
    /// At least what the held records take.
    bytes: usize,
    scratch: Option<Scratch>,
}

/// All records that a draft has changed. An empty one is to be removed.
pub enum Changes {
    Few(Vec<(RecordId, Record)>),
    Many(Box<Scratch>),
}

/// Reads a row of a large draft's table.
pub fn from_scratch(row: &ScratchRow) -> Result<(RecordId, Record), SourceError> {
    Ok((RecordId(row.key.id().into()), Record::from_json(&row.properties)?))
}

/// The key of a record in a large draft's table.
pub fn scratch_key(id: &RecordId) -> EntityKey {
    EntityKey::new("", &id.0)
}

fn from_stored(attributes: &Attributes) -> Result<Record, SourceError> {
    Ok(attributes.get(ROWS).map(|rows| Record::from_json(&rows.json)).transpose()?.unwrap_or_default())
}

impl Draft {
    /// A draft of changes to what is stored.
    pub fn of_changes(store: &Store, source: &str) -> Self {
        Self {
            store: store.clone(),
            rows_type: reserved::source_rows_type(source),
            is_snapshot: false,
            held: HashMap::new(),
            changed: BTreeSet::new(),
            bytes: 0,
            scratch: None,
        }
    }

    /// A draft of all that a source has. End it with [`Self::remove_the_rest`].
    pub fn of_snapshot(store: &Store, source: &str) -> Self {
        Self { is_snapshot: true, ..Self::of_changes(store, source) }
    }

    /// Applies changes in their order.
    pub async fn apply(&mut self, tables: &[Table], changes: Vec<RowChange>) -> Result<(), SourceError> {
        self.preload_for(tables, &changes).await?;
        for change in changes {
            let (RowChange::Write { table: place, .. } | RowChange::Truncate(place)) = change;
            let table = tables.get(place).ok_or(SourceError::Protocol("a change is of no table"))?;
            match change {
                RowChange::Write { old, new, .. } => self.write(table, old, new).await?,
                RowChange::Truncate(_) => self.truncate(table).await?,
            }
            if self.bytes > 2 * MAX_HELD_BYTES {
                self.spill().await?;
            }
        }
        self.spill_if_large().await
    }

    async fn write(
        &mut self,
        table: &Table,
        old: Option<Vec<Cell>>,
        new: Option<Vec<Option<Cell>>>,
    ) -> Result<(), SourceError> {
        let old_cells = match old {
            Some(key) => self.take_row(table, &key).await?,
            None => None,
        };
        let Some(new) = new else { return Ok(()) };
        // Only a record that has overflowed lacks the old row, and all that it gives of this table is unknown already.
        let unchanged =
            |place| old_cells.as_ref().and_then(|old| old.get(place)).cloned().unwrap_or(Cell::Unusable(0));
        let cells = Vec::from_iter(
            new.into_iter().enumerate().map(|(place, cell)| cell.unwrap_or_else(|| unchanged(place))),
        );
        let row_key = table.row_key(&cells);
        let id = table.record_of(&row_key, &cells);
        if table.needs_pointers() {
            self.put(RecordId::of_pointer(table.place, &row_key), Record::pointer(Some(id.clone())));
        }
        self.bytes += cells.iter().map(Cell::size).sum::<usize>();
        self.edit(&id).await?.insert(table.place, row_key, cells);
        Ok(())
    }

    async fn take_row(&mut self, table: &Table, key: &[Cell]) -> Result<Option<Vec<Cell>>, SourceError> {
        let row_key = table.row_key(key);
        let id = if table.needs_pointers() {
            self.edit(&RecordId::of_pointer(table.place, &row_key)).await?.points_to.take()
        } else {
            Some(table.record_of(&row_key, key))
        };
        let Some(id) = id else { return Ok(None) };
        Ok(self.edit(&id).await?.remove(table.place, &row_key))
    }

    async fn truncate(&mut self, table: &Table) -> Result<(), SourceError> {
        for prefix in table.record_prefixes() {
            let held = Vec::from_iter(self.changed.iter().filter(|id| id.0.starts_with(&prefix.0)).cloned());
            self.clear_table(table, &held).await?;
            let mut after = scratch_key(&prefix);
            while let Some(scratch) = &mut self.scratch {
                let page = scratch.changes_after(&after).await.map_err(no_room)?;
                let ids = ids_with_prefix(page.iter().map(|row| &row.key), "", &prefix.0);
                let Some(last) = ids.last() else { break };
                after = scratch_key(last);
                self.clear_table(table, &ids).await?;
            }
            let mut stored = StoredIds::new(&self.rows_type, &prefix.0);
            while let Some(ids) = stored.next(&self.store).await? {
                self.clear_table(table, &ids).await?;
            }
            // Both scans begin after the prefix, which is itself the id of a row whose key is empty.
            self.clear_table(table, &[prefix]).await?;
        }
        Ok(())
    }

    async fn clear_table(&mut self, table: &Table, ids: &[RecordId]) -> Result<(), SourceError> {
        self.preload(ids).await?;
        for id in ids {
            let record = self.get(id).await?;
            if record.has_table(table.place) || record.points_to.take().is_some() {
                record.clear(table.place);
                self.changed.insert(id.clone());
            }
            if self.bytes > 2 * MAX_HELD_BYTES {
                self.spill().await?;
            }
        }
        self.spill_if_large().await
    }

    /// Ends a snapshot: has every stored record that it lacks removed, and all within `scope` that no row gives.
    pub async fn remove_the_rest(&mut self, scope: &SourceScope) -> Result<(), SourceError> {
        let mut records = StoredIds::new(&self.rows_type, "");
        while let Some(ids) = records.next(&self.store).await? {
            self.include(ids).await?;
        }
        let types = scope.names.keys().filter(|name| !reserved::is_reserved(name)).map(|name| (&**name, ""));
        let grants = scope.grant_prefixes.iter().map(|prefix| (GRANT_TYPE, &**prefix));
        for (type_name, prefix) in Vec::from_iter(types.chain(grants)) {
            let mut entities = StoredIds::new(type_name, prefix);
            while let Some(ids) = entities.next(&self.store).await? {
                let with_record =
                    ids.iter().filter(|id| !is_further_grant(&EntityKey::new(type_name, &id.0)));
                self.include(with_record.map(|id| RecordId::of_entity(type_name, &id.0)).collect()).await?;
            }
        }
        Ok(())
    }

    /// Adds an empty record for each of some ids that has none yet.
    async fn include(&mut self, ids: Vec<RecordId>) -> Result<(), SourceError> {
        self.preload(&ids).await?;
        for id in ids {
            if self.get(&id).await?.is_empty() {
                self.changed.insert(id);
            }
        }
        self.spill_if_large().await
    }

    pub async fn finish(mut self) -> Result<Changes, SourceError> {
        if self.scratch.is_some() {
            self.spill().await?;
        }
        let take = |id: RecordId| self.held.remove_entry(&id);
        let few = self.changed.into_iter().filter_map(take).collect();
        Ok(self.scratch.map_or(Changes::Few(few), |scratch| Changes::Many(scratch.into())))
    }
}

/// Finding and holding records.
impl Draft {
    /// Loads what some changes are likely to need, many records at a time.
    async fn preload_for(&mut self, tables: &[Table], changes: &[RowChange]) -> Result<(), SourceError> {
        let mut ids = Vec::new();
        for change in changes {
            let RowChange::Write { table, old, new } = change else { continue };
            let Some(table) = tables.get(*table) else { continue };
            if let Some(key) = old {
                let row_key = table.row_key(key);
                let pointer = table.needs_pointers().then(|| RecordId::of_pointer(table.place, &row_key));
                ids.push(pointer.unwrap_or_else(|| table.record_of(&row_key, key)));
            }
            if let Some(new) = new {
                let cells = Vec::from_iter(new.iter().map(|cell| cell.clone().unwrap_or(Cell::Null)));
                ids.push(table.record_of(&table.row_key(&cells), &cells));
            }
        }
        self.preload(&ids).await?;
        let pointed_to = Vec::from_iter(ids.iter().filter_map(|id| self.held.get(id)?.points_to.clone()));
        self.preload(&pointed_to).await
    }

    /// Holds some records, unless they are too large together. Then each is loaded when it is needed.
    async fn preload(&mut self, ids: &[RecordId]) -> Result<(), SourceError> {
        Box::pin(self.load(ids, MAX_HELD_BYTES)).await
    }

    async fn load(&mut self, ids: &[RecordId], max_bytes: usize) -> Result<(), SourceError> {
        let mut lacking = BTreeSet::from_iter(ids.iter().filter(|id| !self.held.contains_key(id)));
        if let Some(scratch) = self.scratch.as_mut().filter(|_| !lacking.is_empty()) {
            let keys = Vec::from_iter(lacking.iter().copied().map(scratch_key));
            let found = scratch.find_within(&Vec::from_iter(&keys), max_bytes).await.map_err(no_room)?;
            let Some(found) = found else { return Ok(()) };
            for row in found {
                let (id, record) = from_scratch(&row)?;
                lacking.remove(&id);
                self.hold(id, record);
            }
        }
        if self.is_snapshot || lacking.is_empty() {
            for id in lacking {
                self.hold(id.clone(), Record::default());
            }
            return Ok(());
        }
        let keys = Vec::from_iter(lacking.iter().map(|id| EntityKey::new(&self.rows_type, &id.0)));
        let mut snapshot = self.store.short_snapshot().await?;
        if snapshot.preload(&Vec::from_iter(&keys), max_bytes).await? {
            for key in keys {
                let record = from_stored(&snapshot.load(&key).await?.entity.attributes)?;
                self.hold(RecordId(key.id().into()), record);
            }
        }
        Ok(())
    }

    fn hold(&mut self, id: RecordId, record: Record) {
        self.bytes += record.size();
        self.held.insert(id, record);
    }

    fn put(&mut self, id: RecordId, record: Record) {
        self.changed.insert(id.clone());
        self.hold(id, record);
    }

    async fn get(&mut self, id: &RecordId) -> Result<&mut Record, SourceError> {
        if !self.held.contains_key(id) {
            Box::pin(self.load(std::slice::from_ref(id), usize::MAX)).await?;
        }
        self.held.get_mut(id).ok_or(SourceError::Protocol("a record was not loaded"))
    }

    async fn edit(&mut self, id: &RecordId) -> Result<&mut Record, SourceError> {
        self.changed.insert(id.clone());
        self.get(id).await
    }

    async fn spill_if_large(&mut self) -> Result<(), SourceError> {
        if self.changed.len() > MAX_HELD_RECORDS || self.bytes > MAX_HELD_BYTES {
            self.spill().await?;
        }
        Ok(())
    }

    /// Frees the memory of the held records. The changed ones move to the temporary table, unless they are few.
    async fn spill(&mut self) -> Result<(), SourceError> {
        self.held.retain(|id, _| self.changed.contains(id));
        self.bytes = self.held.values().map(Record::size).sum();
        if self.scratch.is_none()
            && self.changed.len() <= MAX_HELD_RECORDS
            && self.bytes <= MAX_HELD_BYTES / 2
        {
            return Ok(());
        }
        let mut rows = Vec::new();
        for id in std::mem::take(&mut self.changed) {
            let properties = self.held.remove(&id).unwrap_or_default().to_json()?;
            rows.push(ScratchRow {
                key: scratch_key(&id),
                effect: Effect::Changed,
                properties,
                merged_names: None,
            });
        }
        self.bytes = 0;
        let scratch = match &mut self.scratch {
            Some(scratch) => scratch,
            None => self.scratch.insert(Scratch::create(self.store.folder()).await.map_err(no_room)?),
        };
        Ok(scratch.replace(&rows).await.map_err(no_room)?)
    }
}

fn ids_with_prefix<'a>(
    keys: impl Iterator<Item = &'a EntityKey>,
    type_name: &str,
    prefix: &str,
) -> Vec<RecordId> {
    let is_wanted = |key: &&EntityKey| key.type_name() == type_name && key.id().starts_with(prefix);
    keys.take_while(is_wanted).map(|key| RecordId(key.id().into())).collect()
}

/// Reads the ids of a stored type that continue a prefix, a page at a time.
pub struct StoredIds {
    after: EntityKey,
    prefix: String,
}

impl StoredIds {
    pub fn new(type_name: &str, prefix: &str) -> Self {
        Self { after: EntityKey::new(type_name, prefix), prefix: prefix.into() }
    }

    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<RecordId>>, SourceError> {
        let page = store.snapshot().await?.after(&self.after).await?;
        let ids =
            ids_with_prefix(page.iter().map(|entity| &entity.key), self.after.type_name(), &self.prefix);
        let Some(last) = ids.last() else { return Ok(None) };
        self.after = EntityKey::new(self.after.type_name(), &last.0);
        Ok(Some(ids))
    }
}
