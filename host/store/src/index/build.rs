//! Builds the index of a store that an earlier format has left without one.

use attrium_model::EntityKey;
use futures_util::TryStreamExt;

use super::upkeep::{IndexChanges, TEXT_COLUMNS, TextRow, with_key};
use crate::error::Error;
use crate::store::Store;
use crate::transaction::Transaction;

/// One step takes at most this many entities, and this many bytes.
const STEP_ROWS: i64 = 5000;
const STEP_BYTES: usize = 4 << 20;

impl Store {
    /// Each step is a transaction that notes how far it came, so a restart or another replica goes on from there.
    pub(crate) async fn build_index(&self) -> Result<(), Error> {
        let mut has_said = false;
        while self.lacks_index().await? {
            let mut transaction = self.begin().await?;
            let has_more = transaction.index_next_rows().await?;
            transaction.commit().await?;
            if has_more && !std::mem::replace(&mut has_said, true) {
                tracing::info!("indexing the store's entities, which is done once");
            }
        }
        Ok(())
    }

    async fn lacks_index(&self) -> Result<bool, Error> {
        let query = "SELECT EXISTS (SELECT 1 FROM index_build)";
        Ok(either!(Pool, &self.pools().writer, |pool| sqlx::query_scalar(query).fetch_one(pool).await?))
    }
}

impl Transaction {
    /// Returns false if there were none left.
    async fn index_next_rows(&mut self) -> Result<bool, Error> {
        let mut changes = IndexChanges::default();
        let mut last: Option<EntityKey> = None;
        in_transaction!(&mut self.open, |open| {
            let progress = sqlx::query_as("DELETE FROM index_build RETURNING type, id");
            let Some::<(String, String)>((type_name, id)) = progress.fetch_optional(&mut **open).await?
            else {
                return Ok(());
            };
            let query = format!(
                "SELECT {TEXT_COLUMNS} FROM entity_rows WHERE (type, id) > ($1, $2) ORDER BY type, id LIMIT $3"
            );
            let query = sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(type_name).bind(id).bind(STEP_ROWS);
            let mut rows = query.fetch(&mut **open);
            let mut bytes = 0;
            while bytes <= STEP_BYTES
                && let Some::<TextRow>(row) = rows.try_next().await?
            {
                let (key, [properties, staged]) = with_key(row);
                bytes += properties.len() + staged.len();
                changes.note(&key, None, [&properties, &staged]);
                last = Some(key);
            }
        });
        let Some(last) = last else { return Ok(false) };
        changes.write(&mut self.open).await?;
        in_transaction!(&mut self.open, |open| {
            let query = sqlx::query("INSERT INTO index_build VALUES ($1, $2)");
            query.bind(last.type_name()).bind(last.id()).execute(&mut **open).await?;
        });
        Ok(true)
    }
}
