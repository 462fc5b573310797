//! Notes what a transaction changes, for the other replicas.

use attrium_model::{EntityKey, reserved};

/// A transaction that changes more entities than this counts as a change to anything.
const MAX_KEYS: usize = 20_000;

/// What a transaction has changed.
#[derive(Default)]
pub(crate) struct Journal {
    keys: Vec<EntityKey>,
    /// Whether the keys are not all listed.
    pub is_everything: bool,
    /// Whether names were added.
    pub has_names: bool,
}

impl Journal {
    pub fn note(&mut self, key: &EntityKey) {
        if self.is_everything || reserved::is_private_type(key.type_name()) {
            return;
        }
        if self.keys.len() < MAX_KEYS {
            self.keys.push(key.clone());
        } else {
            self.is_everything = true;
        }
    }

    pub fn has_news(&self) -> bool {
        !self.keys.is_empty() || self.is_everything || self.has_names
    }

    /// Adds the transaction to the table `changes`.
    #[cfg(feature = "postgres")]
    pub async fn write(
        self,
        connection: &mut sqlx::PgConnection,
        version: u64,
    ) -> Result<(), crate::error::Error> {
        /// A longer list of keys is left out, and so counts as a change to anything.
        const MAX_LOGGED_BYTES: usize = 2 << 20;

        let keys = serde_json::to_string(&self.keys)
            .ok()
            .filter(|keys| !self.is_everything && keys.len() <= MAX_LOGGED_BYTES);
        let query = sqlx::query("INSERT INTO changes VALUES ($1, $2, $3)").bind(version.cast_signed());
        query.bind(keys).bind(self.has_names).execute(connection).await?;
        Ok(())
    }
}
