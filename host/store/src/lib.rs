//! Keeps entities in SQLite.
//!
//! A committed transaction is on the disk, and every read that begins afterwards sees it. One
//! process has a store at a time, since only that one can tell its sidecars of a write.
//! Start at [`Store`].

mod scans;
mod schema;
mod transaction;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use attrium_model::{Attributes, Entity, EntityKey, Invalid};
use futures_util::TryStreamExt;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{SqliteExecutor, SqlitePool};

pub use transaction::{Seed, Transaction};

const READERS: u32 = 4;
/// A page ends at this many entities, or once it has this many bytes.
const PAGE_ENTITIES: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another attrium is using this store")]
    InUse,
    #[error("this database is not an Attrium store")]
    Foreign,
    #[error("this store has format {0}, from a later release of Attrium")]
    TooNew(i64),
    #[error("{0}")]
    Damaged(#[from] Invalid),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    Database(#[from] sqlx::Error),
}

/// An entity as it was read, whether or not there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub entity: Entity,
    pub exists: bool,
}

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
    readers: SqlitePool,
    /// For reads that may take long, so that decisions never wait behind them.
    snapshots: SqlitePool,
    writer: SqlitePool,
    folder: Arc<PathBuf>,
    _lock: Arc<File>,
}

impl Store {
    /// Opens the store at `path`, making it if need be.
    pub async fn open(path: &Path) -> Result<Self, Error> {
        // Two paths to one file must meet at one lock.
        let real = path.canonicalize().unwrap_or_else(|_| path.into());
        let lock = File::create(real.with_added_extension("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::InUse,
            TryLockError::Error(error) => error.into(),
        })?;

        let options = SqliteConnectOptions::new()
            .filename(path)
            .synchronous(SqliteSynchronous::Full)
            .pragma("fullfsync", "on");
        let pool = |size| SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
        let writer = pool(1).connect_with(options.clone().create_if_missing(true)).await?;
        schema::migrate(&writer).await?;
        // This changes the file, so it waits until the file is known to be ours.
        sqlx::query("PRAGMA journal_mode = WAL").execute(&writer).await?;
        Ok(Self {
            readers: pool(READERS).connect_lazy_with(options.clone().read_only(true)),
            snapshots: pool(READERS).connect_lazy_with(options.read_only(true)),
            folder: Arc::new(std::path::absolute(path)?.with_file_name("")),
            writer,
            _lock: Arc::new(lock),
        })
    }

    /// Waits for work in progress, and folds the write-ahead log into the file.
    pub async fn close(&self) {
        self.readers.close().await;
        self.snapshots.close().await;
        self.writer.close().await;
    }

    /// The folder that it is in, where there is room for what is about to go into it.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// A transaction that can only read, and sees no write after its first read.
    pub async fn snapshot(&self) -> Result<Transaction, Error> {
        Ok(Transaction(self.snapshots.begin().await?))
    }

    pub async fn load(&self, key: &EntityKey) -> Result<Stored, Error> {
        load(&self.readers, key).await
    }

    /// Entities of a type whose ids come after `after`, bytewise, and whether more follow.
    pub async fn page(&self, type_name: &str, after: &str) -> Result<(Vec<Entity>, bool), Error> {
        let query = sqlx::query_as(
            "SELECT id, version, properties FROM entities WHERE type = ? AND id > ? ORDER BY id LIMIT ?",
        );
        let mut rows = query.bind(type_name).bind(after).bind(PAGE_ENTITIES as i64 + 1).fetch(&self.readers);
        let (mut entities, mut bytes) = (Vec::new(), 0);
        while let Some::<(String, u64, String)>((id, version, properties)) = rows.try_next().await? {
            if entities.len() == PAGE_ENTITIES || bytes > PAGE_BYTES {
                return Ok((entities, true));
            }
            bytes += id.len() + properties.len();
            entities.push(Entity {
                key: EntityKey::new(type_name, &id),
                version,
                attributes: Attributes::from_json(&properties)?,
            });
        }
        Ok((entities, false))
    }

    pub async fn names(&self) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
        self.snapshot().await?.names().await
    }

    pub async fn summary(&self) -> Result<Summary, Error> {
        let query = sqlx::query_as("SELECT head, seed_digest, lease_ms FROM state");
        let (head, seed, lease): (u64, _, _) = query.fetch_one(&self.readers).await?;
        Ok(Summary { is_new: head == 0, seed, lease: Duration::from_millis(lease) })
    }

    pub async fn record_lease(&self, lease: Duration) -> Result<(), Error> {
        let millis = i64::try_from(lease.as_millis()).unwrap_or(i64::MAX);
        sqlx::query("UPDATE state SET lease_ms = ?").bind(millis).execute(&self.writer).await?;
        Ok(())
    }

    /// Begins a transaction. Only one runs at a time.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        Ok(Transaction(self.writer.begin_with("BEGIN IMMEDIATE").await?))
    }
}

/// One statement, so that an absent entity's version is the store's at that very moment.
async fn load(executor: impl SqliteExecutor<'_>, key: &EntityKey) -> Result<Stored, Error> {
    let query = sqlx::query_as(
        "SELECT coalesce(version, head), properties FROM state LEFT JOIN entities ON type = ? AND id = ?",
    );
    let (version, properties): (u64, Option<String>) =
        query.bind(key.type_name()).bind(key.id()).fetch_one(executor).await?;
    let attributes = properties.as_deref().map(Attributes::from_json).transpose()?.unwrap_or_default();
    Ok(Stored { entity: Entity { key: key.clone(), version, attributes }, exists: properties.is_some() })
}
