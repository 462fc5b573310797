//! Opens a store in PostgreSQL.

use std::path::Path;
use std::time::Duration;

use sqlx::{Connection, PgConnection};

use super::address::Address;
use super::connection::{LOCK_NOT_AVAILABLE, connect, pools};
use super::format::migrate;
use super::shared::Shared;
use crate::error::Error;
use crate::store::Store;

/// How often a migration is tried while other work holds its tables, and the pause after each try.
const MIGRATION_TRIES: u32 = 600;
const MIGRATION_PAUSE: Duration = Duration::from_secs(1);

impl Store {
    /// Opens the store in the schema `attrium` of a database, making it if need be. No error repeats the URL.
    ///
    /// `followers` are the names by which Attrium follows databases. The store never waits for those as standbys.
    pub async fn postgres(url: &str, folder: &Path, followers: &[String]) -> Result<Self, Error> {
        let shared = Shared::new(Address::parse(url)?, followers, folder)?;
        let (mut first, server) = connect(shared.options()).await?;
        migrate_when_free(&mut first, &shared.local_commit).await?;
        first.close().await?;
        let mut store = Self::new(pools(shared.options(), server), folder.into());
        store.shared = Some(shared.into());
        store.build_index().await?;
        Ok(store)
    }
}

async fn migrate_when_free(connection: &mut PgConnection, local_commit: &str) -> Result<(), Error> {
    for tries in 1..MIGRATION_TRIES {
        match migrate(connection, local_commit).await {
            Err(error) if error.has_code(LOCK_NOT_AVAILABLE) => {}
            outcome => return outcome,
        }
        if tries % 10 == 1 {
            tracing::warn!(
                "the store's format must be raised, and an export or a backup holds its tables; waiting"
            );
        }
        // The rollback is sent only with the next message, and the locks are held until then.
        connection.ping().await?;
        tokio::time::sleep(MIGRATION_PAUSE).await;
    }
    migrate(connection, local_commit).await
}
