//! An open store: its pools of connections, and the reads that need no transaction.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use attrium_coherence::{Names, Page};
use attrium_model::{EntityKey, reserved};
use futures_util::TryStreamExt;

use crate::backend::{OpenTransaction, Pool, Pools, ServerId};
use crate::error::Error;
use crate::index::holders::load_with_holders;
use crate::index::reader::Reader;
use crate::rows::{LOAD, PAGE_BYTES, Stored, millis};
use crate::timeouts;
use crate::transaction::Transaction;

/// A page ends at this many entities.
const PAGE_ENTITIES: usize = 256;
/// A write to PostgreSQL first checks which server has the address, unless that was done this lately.
const MAX_CONFIRMATION_AGE: Duration = Duration::from_millis(100);

/// What the store knows of itself.
#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    /// Whether it has never been written to.
    pub is_new: bool,
    /// The digest of the files that it was last seeded from.
    pub seed: Option<String>,
    /// The longest lease that a sidecar may still hold from an earlier authority.
    pub lease: Duration,
}

/// An open store. It is cheap to clone.
#[derive(Clone)]
pub struct Store {
    /// They are replaced when another server takes a PostgreSQL store's address.
    pub(crate) pools: Arc<ArcSwap<Pools>>,
    folder: Arc<Path>,
    pub(crate) lock: Option<Arc<File>>,
    #[cfg(feature = "postgres")]
    pub(crate) shared: Option<Arc<crate::postgres::shared::Shared>>,
}

impl Store {
    pub(crate) fn new(pools: Pools, folder: Arc<Path>) -> Self {
        Self {
            pools: ArcSwap::from_pointee(pools).into(),
            folder,
            lock: None,
            #[cfg(feature = "postgres")]
            shared: None,
        }
    }

    pub(crate) fn pools(&self) -> Arc<Pools> {
        self.pools.load_full()
    }

    /// Always fails, since this build has no PostgreSQL.
    #[cfg(not(feature = "postgres"))]
    pub async fn postgres(_url: &str, _folder: &Path, _followers: &[String]) -> Result<Self, Error> {
        Err(Error::PostgresNotBuilt)
    }

    /// Waits for work in progress, and folds SQLite's write-ahead log into the file.
    pub async fn close(&self) {
        self.pools().close().await;
    }

    /// Lets another process open a SQLite store, even while clones of this one live. Call it only after
    /// [`Self::close`], and only when this process can grant no more leases.
    pub fn unlock(&self) {
        if let Some(lock) = &self.lock {
            lock.unlock().ok();
        }
    }

    /// Whether other processes may write to it.
    pub fn is_shared(&self) -> bool {
        !matches!(self.pools.load().writer, Pool::Sqlite(_))
    }

    /// A folder for temporary files that are about to go into the store, such as an import.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// A transaction that can only read, and sees no write after its first read.
    pub async fn snapshot(&self) -> Result<Transaction, Error> {
        let pools = self.pools();
        pools.unless_replaced(Self::snapshot_from(&pools.snapshots, pools.server)).await
    }

    /// As [`Self::snapshot`], for work that is soon done. It never waits behind an export.
    pub async fn short_snapshot(&self) -> Result<Transaction, Error> {
        let pools = self.pools();
        self.in_time(Self::snapshot_from(&pools.readers, pools.server)).await
    }

    async fn snapshot_from(pool: &Pool, server: ServerId) -> Result<Transaction, Error> {
        let open = match pool {
            Pool::Sqlite(pool) => OpenTransaction::Sqlite(pool.begin().await?),
            #[cfg(feature = "postgres")]
            Pool::Postgres(pool) => OpenTransaction::Postgres(
                pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?,
            ),
        };
        Ok(Transaction::new(open, server))
    }

    /// Begins a transaction, once no other is running in any process.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        let pools = self.pools();
        let mut transaction = match &pools.writer {
            Pool::Sqlite(pool) => Transaction::new(
                OpenTransaction::Sqlite(pool.begin_with("BEGIN IMMEDIATE").await?),
                pools.server,
            ),
            #[cfg(feature = "postgres")]
            Pool::Postgres(pool) => {
                self.confirm_server(MAX_CONFIRMATION_AGE).await?;
                let local_commit = &self.shared.as_ref().ok_or(Error::NotShared)?.local_commit;
                let open = pools
                    .unless_replaced(crate::postgres::connection::begin_writing(pool, local_commit))
                    .await?;
                let mut transaction = Transaction::new(OpenTransaction::Postgres(open), pools.server);
                transaction.shared = self.shared.clone();
                transaction
            }
        };
        transaction.read_state().await?;
        Ok(transaction)
    }

    /// The server that reads and writes go to now.
    pub fn server(&self) -> ServerId {
        self.pools().server
    }

    /// Checks that a PostgreSQL store's address still leads to the server in use, unless that was done within `max_age`.
    #[cfg(feature = "postgres")]
    pub async fn confirm_server(&self, max_age: Duration) -> Result<(), Error> {
        self.shared.as_ref().ok_or(Error::NotShared)?.confirm(self.server(), max_age).await
    }

    /// Loads entities and the holders of grants, in any order. Each is as it was at some time during the call.
    pub async fn load_all(&self, keys: &[&EntityKey]) -> Result<Vec<Stored>, Error> {
        if keys.iter().any(|key| reserved::is_holder_type(key.type_name())) {
            let mut snapshot = self.short_snapshot().await?;
            let loaded = load_with_holders(&mut Reader::of(&mut snapshot.open), keys, usize::MAX).await?;
            return Ok(loaded.unwrap_or_default());
        }
        let pools = self.pools();
        let loaded = async { Ok(either!(Pool, &pools.readers, |pool| load_all!(pool, keys, usize::MAX))) };
        Ok(self.in_time(loaded).await?.unwrap_or_default())
    }

    pub async fn load(&self, key: &EntityKey) -> Result<Stored, Error> {
        let pools = self.pools();
        let row = async {
            Ok(either!(Pool, &pools.readers, |pool| sqlx::query_as(LOAD)
                .bind(key.type_name())
                .bind(key.id())
                .fetch_one(pool)
                .await?))
        };
        Stored::new(key.clone(), self.in_time(row).await?)
    }

    /// The next entities of a type whose ids come after `after`, in bytewise order.
    pub async fn page(&self, type_name: &str, after: &str) -> Result<Page, Error> {
        let query =
            "SELECT id, version, properties FROM entities WHERE type = $1 AND id > $2 ORDER BY id LIMIT $3";
        let pools = self.pools();
        let mut rows = either!(Pool, &pools.readers, |pool| sqlx::query_as(query)
            .bind(type_name)
            .bind(after)
            .bind(PAGE_ENTITIES as i64 + 1)
            .fetch(pool));
        let mut entities = Vec::new();
        let mut bytes = 0;
        while let Some::<(String, i64, String)>((id, version, properties)) =
            self.in_time(async { Ok(rows.try_next().await?) }).await?
        {
            if entities.len() == PAGE_ENTITIES || bytes > PAGE_BYTES {
                return Ok(Page { entities, more: true });
            }
            bytes += id.len() + properties.len();
            entities.push(Stored::new(EntityKey::new(type_name, &id), (version, Some(properties)))?.entity);
        }
        Ok(Page { entities, more: false })
    }

    /// Every attribute name that has ever been written.
    pub async fn names(&self) -> Result<Names, Error> {
        self.snapshot().await?.names().await
    }

    pub async fn summary(&self) -> Result<Summary, Error> {
        let pools = self.pools();
        let (head, seed, lease): (i64, _, i64) = either!(Pool, &pools.readers, |pool| sqlx::query_as(
            "SELECT head, seed_digest, lease_ms FROM state"
        )
        .fetch_one(pool)
        .await?);
        Ok(Summary { is_new: head == 0, seed, lease: Duration::from_millis(lease.cast_unsigned()) })
    }

    /// Records the longest lease that sidecars may hold. It never records less than any replica's lease.
    pub async fn record_lease(&self, lease: Duration) -> Result<(), Error> {
        let lease = millis(lease);
        let query = if self.is_shared() {
            format!("UPDATE state SET lease_ms = greatest({lease}, (SELECT max(lease_ms) FROM replicas))")
        } else {
            format!("UPDATE state SET lease_ms = {lease}")
        };
        #[cfg(feature = "postgres")]
        let query = self.shared.as_ref().map_or("", |shared| &shared.local_commit).to_owned() + &query;
        either!(Pool, &self.pools().writer, |pool| {
            sqlx::raw_sql(sqlx::AssertSqlSafe(query)).execute(pool).await?;
        });
        Ok(())
    }

    /// Applies PostgreSQL's time limit. SQLite has none, since it cannot go silent.
    pub(crate) async fn in_time<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let work = std::pin::pin!(work);
        if self.is_shared() {
            self.pools().unless_replaced(timeouts::in_time(work)).await
        } else {
            work.await
        }
    }
}
