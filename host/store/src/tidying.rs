//! Clears away, a little at a time, what long writes and receipts leave behind. No reader can tell.

use attrium_model::EntityKey;

use crate::error::Error;
use crate::index::upkeep::{IndexChanges, TEXT_COLUMNS, TextRow, with_key};
use crate::store::Store;
use crate::transaction::Transaction;

/// One step takes at most this many rows of a table, and this many bytes of staged values.
const STEP_ROWS: i64 = 2000;
const STEP_BYTES: i64 = 4 << 20;

/// The staged rows of a [`Step`].
const RANGE: &str = "staged IS NOT NULL AND type = $1 AND id BETWEEN $2 AND $3";

/// How far tidying has come.
#[derive(Default)]
pub struct Tidying {
    /// The long write whose staged values are being cleared, and the last entity that is done.
    cleared: Option<(i64, EntityKey)>,
}

/// A range of ids within one type. Given a bound on the pair of type and id, PostgreSQL would scan to the type's end.
struct Step {
    type_name: String,
    first: String,
    last: String,
}

impl Store {
    /// Whether there is anything to tidy at `now`, in milliseconds since 1970.
    pub async fn is_untidy(&self, now: i64) -> Result<bool, Error> {
        let query = "SELECT (stager IS NOT NULL AND NOT EXISTS (SELECT 1 FROM long_writes WHERE id = stager))
            OR EXISTS (SELECT 1 FROM long_writes WHERE expires <= $1)
            OR EXISTS (SELECT 1 FROM edits WHERE number <= coalesce((SELECT min(since) FROM long_writes), state.edits))
            OR EXISTS (SELECT 1 FROM receipts WHERE expires <= $1) FROM state";
        let pools = self.pools();
        self.in_time(async {
            Ok(either!(Pool, &pools.readers, |pool| sqlx::query_scalar(query)
                .bind(now)
                .fetch_one(pool)
                .await?))
        })
        .await
    }
}

impl Transaction {
    /// Takes one step. `tidying` must start anew if the transaction is not committed.
    pub async fn tidy(&mut self, tidying: &mut Tidying, now: i64) -> Result<(), Error> {
        let edits = self.state.edits.cast_signed();
        let stager = self.state.stager;
        let is_staging = in_transaction!(&mut self.open, |open| {
            sqlx::query("DELETE FROM long_writes WHERE expires <= $1").bind(now).execute(&mut **open).await?;
            let query =
                "DELETE FROM receipts WHERE key IN (SELECT key FROM receipts WHERE expires <= $1 LIMIT $2)";
            sqlx::query(query).bind(now).bind(STEP_ROWS).execute(&mut **open).await?;
            let query = "DELETE FROM edits WHERE number < (SELECT min(number) FROM edits) + $2
                         AND number <= coalesce((SELECT min(since) FROM long_writes), $1)";
            sqlx::query(query).bind(edits).bind(STEP_ROWS).execute(&mut **open).await?;
            let query = sqlx::query("SELECT 1 FROM long_writes WHERE id = $1").bind(stager);
            query.fetch_optional(&mut **open).await?.is_some()
        });
        let Some(stager) = stager.filter(|_| !is_staging) else { return Ok(()) };

        let cleared = tidying.cleared.take().filter(|(id, _)| *id == stager);
        let after = cleared.map_or_else(|| EntityKey::new("", ""), |(_, key)| key);
        if let Some(step) = self.next_step(&after).await? {
            self.clear_staged(&step).await?;
            tidying.cleared = Some((stager, EntityKey::new(&step.type_name, &step.last)));
        } else {
            self.state.stager = None;
            self.state.switched = None;
        }
        Ok(())
    }

    /// The entities that the next step takes, or `None` if none after `after` has a staged value.
    async fn next_step(&mut self, after: &EntityKey) -> Result<Option<Step>, Error> {
        let query = format!(
            "SELECT type, id, CAST(octet_length(staged) + octet_length(properties) AS bigint) FROM {}
             WHERE staged IS NOT NULL AND (type, id) > ($1, $2) ORDER BY type, id LIMIT $3",
            self.staged_rows()
        );
        let rows: Vec<(String, String, i64)> = in_transaction!(&mut self.open, |open| {
            let query = sqlx::query_as(sqlx::AssertSqlSafe(query));
            query.bind(after.type_name()).bind(after.id()).bind(STEP_ROWS).fetch_all(&mut **open).await?
        });
        let Some((type_name, first, _)) = rows.first() else { return Ok(None) };
        let mut bytes = 0;
        let mut last = first;
        for (_, id, size) in rows.iter().take_while(|row| row.0 == *type_name) {
            last = id;
            bytes += size;
            if bytes > STEP_BYTES {
                break;
            }
        }
        Ok(Some(Step { type_name: type_name.clone(), first: first.clone(), last: last.clone() }))
    }

    /// Moves the staged values of a range of entities into place, or discards them if they were never switched.
    async fn clear_staged(&mut self, step: &Step) -> Result<(), Error> {
        self.unindex_cleared(step).await?;
        let table = self.staged_rows();
        let statements = match self.state.switched {
            Some(version) => [
                format!("DELETE FROM {table} WHERE {RANGE} AND staged = ''"),
                format!(
                    "UPDATE {table} SET version = {version}, properties = staged, staged = NULL WHERE {RANGE}"
                ),
            ],
            None => [
                format!("DELETE FROM {table} WHERE {RANGE} AND properties = ''"),
                format!("UPDATE {table} SET staged = NULL WHERE {RANGE}"),
            ],
        };
        for statement in statements {
            in_transaction!(&mut self.open, |open| {
                let query = sqlx::query(sqlx::AssertSqlSafe(statement)).persistent(false);
                query.bind(&step.type_name).bind(&step.first).bind(&step.last).execute(&mut **open).await?;
            });
        }
        Ok(())
    }

    /// Takes out of the index the values that clearing a range does away with.
    async fn unindex_cleared(&mut self, step: &Step) -> Result<(), Error> {
        let is_switched = self.state.switched.is_some();
        let replaced = if is_switched { "properties" } else { "staged" };
        let query =
            format!("SELECT {TEXT_COLUMNS} FROM {} WHERE {RANGE} AND {replaced} <> ''", self.staged_rows());
        let rows: Vec<TextRow> = in_transaction!(&mut self.open, |open| {
            let query = sqlx::query_as(sqlx::AssertSqlSafe(query)).persistent(false);
            query.bind(&step.type_name).bind(&step.first).bind(&step.last).fetch_all(&mut **open).await?
        });
        let mut index = IndexChanges::default();
        for (key, old) in rows.into_iter().map(with_key) {
            let [properties, staged] = &old;
            index.note(&key, Some(&old), [if is_switched { staged } else { properties }, ""]);
        }
        // The value that stays has all its terms already.
        index.take_added();
        index.write(&mut self.open).await
    }

    /// The table of entities, for a statement about staged ones. SQLite has no statistics, and must be told the index.
    fn staged_rows(&self) -> &'static str {
        if self.is_shared() { "entity_rows" } else { "entity_rows INDEXED BY staged_rows" }
    }
}
