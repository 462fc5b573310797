//! What the store keeps for a write that is too large for one short transaction.
//!
//! While such a *long write* is registered, every other write leaves its edit in a table, for the long one to take
//! into account. One long write at a time may *stage* values, each beside the one that it is to replace. Its *switch*
//! then brings them all into force by changing one row, and [`crate::tidying`] moves them into place afterwards.

use std::collections::BTreeSet;

use attrium_model::{EntityKey, Invalid};
use futures_util::TryStreamExt;
use sqlx::QueryBuilder;

use crate::error::Error;
use crate::index::late_terms::LateTerm;
use crate::index::upkeep::{IndexChanges, read_texts};
use crate::rows::{ROWS_AT_ONCE, comes_again};
use crate::transaction::Transaction;

/// A reading of edits ends at this many of them, or this many bytes.
const MAX_EDITS: usize = 12_000;
const MAX_EDIT_BYTES: usize = 32 << 20;
/// The type of the edit that stands for a [`BulkWrite`]. Its id is the version, and its text lists the types.
const BULK: &str = "";

/// A registered long write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LongWriteId(pub i64);

/// What a long write has staged for an entity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Staged {
    /// These properties, as JSON.
    Value(String),
    Removal,
    Nothing,
}

/// A switch or a seeding, which changes too many entities to keep an edit for each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BulkWrite {
    /// The version that the changed entities have.
    pub version: u64,
    pub types: TouchedTypes,
}

/// The types of which a write may have made or changed entities, and those of which it may have removed some.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TouchedTypes {
    pub written: BTreeSet<String>,
    pub removed: BTreeSet<String>,
}

impl TouchedTypes {
    pub fn note(&mut self, key: &EntityKey, staged: &Staged) {
        let types = match staged {
            Staged::Value(_) => &mut self.written,
            Staged::Removal => &mut self.removed,
            Staged::Nothing => return,
        };
        if !types.contains(key.type_name()) {
            types.insert(key.type_name().into());
        }
    }
}

impl BulkWrite {
    fn parse(version: &str, types: &str) -> Result<Self, Invalid> {
        let damaged = || Invalid("a kept edit is damaged".into());
        let version = version.parse().map_err(|_| damaged())?;
        let (written, removed) = serde_json::from_str(types).map_err(|_| damaged())?;
        Ok(Self { version, types: TouchedTypes { written, removed } })
    }
}

/// What other writes have done since some point.
#[derive(Default)]
pub struct Edits {
    /// Each edit with its entity, in their order.
    pub edits: Vec<(EntityKey, String)>,
    pub bulk_writes: Vec<BulkWrite>,
    /// The point that they lead to.
    pub until: u64,
    pub has_more: bool,
}

impl Transaction {
    /// Registers a long write until `expires`, in milliseconds since 1970. Returns the point from which edits are kept.
    pub async fn register_long_write(&mut self, id: LongWriteId, expires: i64) -> Result<u64, Error> {
        let since = self.state.edits;
        in_transaction!(&mut self.open, |open| {
            let query = sqlx::query("INSERT INTO long_writes VALUES ($1, $2, $3)");
            query.bind(id.0).bind(since.cast_signed()).bind(expires).execute(&mut **open).await?;
        });
        Ok(since)
    }

    /// Begins a step of a long write, and changes when that expires. Returns false if it has been given up, and must do nothing more.
    pub async fn prolong_long_write(&mut self, id: LongWriteId, expires: i64) -> Result<bool, Error> {
        let query = "UPDATE long_writes SET expires = $2 WHERE id = $1";
        let changed = in_transaction!(&mut self.open, |open| sqlx::query(query)
            .bind(id.0)
            .bind(expires)
            .execute(&mut **open)
            .await?
            .rows_affected());
        // It has no use for its own edits.
        self.state.long_writes -= i64::from(changed > 0);
        Ok(changed > 0)
    }

    /// Ends a long write. Whatever it has staged and not switched will be discarded.
    pub async fn end_long_write(&mut self, id: LongWriteId) -> Result<(), Error> {
        in_transaction!(&mut self.open, |open| {
            sqlx::query("DELETE FROM long_writes WHERE id = $1").bind(id.0).execute(&mut **open).await?;
        });
        Ok(())
    }

    /// Whether writes must [keep their edits](Self::keep_edit).
    pub fn has_long_writes(&self) -> bool {
        self.state.long_writes > 0
    }

    pub fn keep_edit(&mut self, key: &EntityKey, edit: String) {
        self.state.edits += 1;
        self.unsent_edits.push((self.state.edits, key.clone(), edit));
    }

    /// Tells the long writes of a write that has changed entities, and has kept no edits.
    pub(crate) fn keep_bulk_edit(&mut self, write: &BulkWrite) {
        if self.has_long_writes() {
            let key = EntityKey::new(BULK, &write.version.to_string());
            self.keep_edit(&key, serde_json::json!([write.types.written, write.types.removed]).to_string());
        }
    }

    pub(crate) async fn flush_edits(&mut self) -> Result<(), Error> {
        for rows in std::mem::take(&mut self.unsent_edits).chunks(ROWS_AT_ONCE) {
            in_transaction!(&mut self.open, |open| {
                let mut query = QueryBuilder::new("INSERT INTO edits ");
                query.push_values(rows, |mut row, (number, key, edit)| {
                    row.push_bind(number.cast_signed())
                        .push_bind(key.type_name())
                        .push_bind(key.id())
                        .push_bind(edit);
                });
                query.build().persistent(comes_again(rows.len())).execute(&mut **open).await?;
            });
        }
        Ok(())
    }

    /// The next edits that earlier transactions have kept after a point.
    pub async fn edits_after(&mut self, point: u64) -> Result<Edits, Error> {
        let query = "SELECT number, type, id, edit FROM edits WHERE number > $1 ORDER BY number LIMIT $2";
        let mut found = Edits { until: point, ..Edits::default() };
        in_transaction!(&mut self.open, |open| {
            let query = sqlx::query_as(query).bind(point.cast_signed()).bind(MAX_EDITS as i64 + 1);
            let mut rows = query.fetch(&mut **open);
            let mut bytes = 0;
            while let Some::<(i64, String, String, String)>((number, type_name, id, edit)) =
                rows.try_next().await?
            {
                if found.edits.len() + found.bulk_writes.len() == MAX_EDITS || bytes > MAX_EDIT_BYTES {
                    found.has_more = true;
                    break;
                }
                bytes += edit.len();
                found.until = number.cast_unsigned();
                if type_name == BULK {
                    found.bulk_writes.push(BulkWrite::parse(&id, &edit)?);
                } else {
                    found.edits.push((EntityKey::new(&type_name, &id), edit));
                }
            }
        });
        Ok(found)
    }

    /// Makes a long write the one that may stage values. Returns false if another's values are in the way.
    pub fn claim_stage(&mut self, id: LongWriteId) -> bool {
        *self.state.stager.get_or_insert(id.0) == id.0
    }

    /// Stages values, for the long write that has claimed the stage. Each entity may come only once.
    /// Returns their terms, which must be [added](Self::add_terms) before the switch.
    pub async fn stage(&mut self, rows: &[(EntityKey, Staged)]) -> Result<Vec<LateTerm>, Error> {
        let old = read_texts(&mut self.open, &Vec::from_iter(rows.iter().map(|row| &row.0))).await?;
        let mut index = IndexChanges::default();
        for (key, staged) in rows {
            let old = old.get(key);
            let staged = if let Staged::Value(properties) = staged { properties } else { "" };
            index.note(key, old, [old.map_or("", |[properties, _]| properties), staged]);
        }
        let terms = index.take_added();
        index.write(&mut self.open).await?;

        for rows in rows.chunks(ROWS_AT_ONCE) {
            in_transaction!(&mut self.open, |open| {
                let mut query =
                    QueryBuilder::new("INSERT INTO entity_rows (type, id, version, properties, staged) ");
                query.push_values(rows, |mut row, (key, staged)| {
                    let text = match staged {
                        Staged::Value(properties) => Some(properties.as_str()),
                        Staged::Removal => Some(""),
                        Staged::Nothing => None,
                    };
                    row.push_bind(key.type_name()).push_bind(key.id()).push("0").push("''").push_bind(text);
                });
                query.push(" ON CONFLICT (type, id) DO UPDATE SET staged = excluded.staged");
                query.build().persistent(comes_again(rows.len())).execute(&mut **open).await?;
            });
            let unstaged =
                Vec::from_iter(rows.iter().filter(|row| row.1 == Staged::Nothing).map(|row| &row.0));
            if !unstaged.is_empty() {
                in_transaction!(&mut self.open, |open| {
                    let mut query =
                        QueryBuilder::new("DELETE FROM entity_rows WHERE properties = '' AND (type, id) IN ");
                    push_keys!(query, &unstaged);
                    query.build().persistent(false).execute(&mut **open).await?;
                });
            }
        }
        Ok(terms)
    }

    pub async fn add_terms(&mut self, terms: Vec<LateTerm>) -> Result<(), Error> {
        IndexChanges::adding(terms).write(&mut self.open).await
    }

    /// Those of some entities that have no staged value.
    pub async fn without_staged(&mut self, mut keys: Vec<EntityKey>) -> Result<Vec<EntityKey>, Error> {
        let texts = read_texts(&mut self.open, &Vec::from_iter(&keys)).await?;
        keys.retain(|key| texts.get(key).is_none_or(|[_, staged]| staged.is_empty()));
        Ok(keys)
    }

    /// Has the staged values come into force with this transaction.
    pub fn switch(&mut self, write: &BulkWrite) {
        self.state.switched = Some(write.version);
        self.journal.is_everything = true;
        self.keep_bulk_edit(write);
    }
}
