//! Notes what a transaction changes, for the other replicas.

use attrium_model::{EntityKey, reserved};

/// A transaction that changes more entities than this counts as a change to anything.
const MAX_KEYS: usize = 10_000;

/// What a transaction has changed.
#[derive(Default)]
pub(crate) struct Journal {
    keys: Vec<EntityKey>,
    /// Whether the keys are not all listed.
    pub is_everything: bool,
    /// Whether names were added.
    pub has_names: bool,
    /// Whether the transaction took a version.
    pub has_version: bool,
}

impl Journal {
    pub fn note<'a>(&mut self, keys: impl IntoIterator<Item = &'a EntityKey>) {
        for key in keys {
            if self.is_everything || reserved::is_private_type(key.type_name()) {
                continue;
            }
            if self.keys.len() < MAX_KEYS {
                self.keys.push(key.clone());
            } else {
                self.is_everything = true;
            }
        }
    }

    /// Adds the transaction to the table `changes`, and wakes the replicas.
    #[cfg(feature = "postgres")]
    pub async fn write(self, connection: &mut sqlx::PgConnection) -> Result<(), crate::error::Error> {
        /// A longer list of keys is left out, and so counts as a change to anything.
        const MAX_LOGGED_BYTES: usize = 1 << 20;

        if self.keys.is_empty() && !self.has_names && !self.has_version {
            return Ok(());
        }
        if !self.has_version {
            sqlx::query("UPDATE state SET head = head + 1").execute(&mut *connection).await?;
        }
        let keys = serde_json::to_string(&self.keys)
            .ok()
            .filter(|keys| !self.is_everything && keys.len() <= MAX_LOGGED_BYTES);
        let query = "WITH logged AS (INSERT INTO changes SELECT head, $1, $2 FROM state) SELECT pg_notify('attrium', 'changed')";
        sqlx::query(query).bind(keys).bind(self.has_names).execute(connection).await?;
        Ok(())
    }
}
