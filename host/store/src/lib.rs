//! Keeps entities in SQLite or PostgreSQL.
//!
//! A committed transaction is on the disk, and every read that begins afterwards sees it. One
//! transaction writes at a time. One process has a SQLite store; those that share PostgreSQL hear
//! of each other's writes through a [`Feed`]. Start at [`Store`].

/// Runs the same statements on either database.
macro_rules! either {
    ($either:expr, |$database:ident| $statements:expr) => {
        match $either {
            crate::Either::Sqlite($database) => $statements,
            crate::Either::Postgres($database) => $statements,
        }
    };
}

/// The same within a transaction, where PostgreSQL has a time to answer in.
macro_rules! in_transaction {
    ($either:expr, |$open:ident| $statements:expr) => {
        in_transaction!($either, crate::postgres::STATEMENT_TIME, |$open| $statements)
    };
    ($either:expr, $limit:expr, |$open:ident| $statements:expr) => {
        match $either {
            crate::Either::Sqlite($open) => async { Ok::<_, Error>($statements) }.await?,
            crate::Either::Postgres($open) => {
                crate::postgres::within($limit, async { Ok($statements) }).await?
            }
        }
    };
}

#[macro_use]
mod scans;

mod feed;
mod postgres;
mod sqlite;
mod transaction;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::{Attributes, Entity, EntityKey, Invalid};
use futures_util::TryStreamExt;
use sqlx::{PgPool, SqlitePool};

pub use feed::{Changes, Feed, News, Signal};
pub use transaction::{Seed, Transaction};

/// A page ends at this many entities, or once it has this many bytes.
const PAGE_ENTITIES: usize = 256;
const PAGE_BYTES: usize = 1 << 20;
/// One statement, so that an absent entity's version is the store's at that very moment.
const LOAD: &str =
    "SELECT coalesce(version, head), properties FROM state LEFT JOIN entities ON type = $1 AND id = $2";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another attrium is using this store")]
    InUse,
    #[error("this database is not an Attrium store")]
    Foreign,
    #[error("this store has format {0}, from a later release of Attrium")]
    TooNew(i64),
    #[error("{0}")]
    Unfit(String),
    #[error("the database did not answer in time")]
    Silent,
    #[error("{0}")]
    Damaged(#[from] Invalid),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    Database(sqlx::Error),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        if matches!(error, sqlx::Error::PoolTimedOut) { Self::Silent } else { Self::Database(error) }
    }
}

/// An entity as it was read, whether or not there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub entity: Entity,
    pub exists: bool,
}

impl Stored {
    fn new(key: EntityKey, (version, properties): (i64, Option<String>)) -> Result<Self, Error> {
        let attributes = properties.as_deref().map(Attributes::from_json).transpose()?.unwrap_or_default();
        Ok(Self {
            entity: Entity { key, version: version.cast_unsigned(), attributes },
            exists: properties.is_some(),
        })
    }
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

#[derive(Clone)]
enum Either<S, P> {
    Sqlite(S),
    Postgres(P),
}

type Pool = Either<SqlitePool, PgPool>;

/// An open store. It is cheap to clone.
#[derive(Clone)]
pub struct Store {
    readers: Pool,
    /// For reads that may take long, so that decisions never wait behind them.
    snapshots: Pool,
    writer: Pool,
    folder: Arc<Path>,
    _lock: Option<Arc<File>>,
}

impl Store {
    /// Waits for work in progress, and folds SQLite's write-ahead log into the file.
    pub async fn close(&self) {
        for pool in [&self.readers, &self.snapshots, &self.writer] {
            self.in_time(async {
                either!(pool, |pool| pool.close().await);
                Ok(())
            })
            .await
            .ok();
        }
    }

    /// Whether other processes may write to it.
    pub fn is_shared(&self) -> bool {
        matches!(self.writer, Either::Postgres(_))
    }

    /// A folder with room for what is about to go into it.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// A transaction that can only read, and sees no write after its first read.
    pub async fn snapshot(&self) -> Result<Transaction, Error> {
        Ok(Transaction::new(match &self.snapshots {
            Either::Sqlite(pool) => Either::Sqlite(pool.begin().await?),
            Either::Postgres(pool) => {
                Either::Postgres(pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?)
            }
        }))
    }

    /// Begins a transaction, once no other is running in any process.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        Ok(Transaction::new(match &self.writer {
            Either::Sqlite(pool) => Either::Sqlite(pool.begin_with("BEGIN IMMEDIATE").await?),
            Either::Postgres(pool) => Either::Postgres(postgres::begin_writing(pool).await?),
        }))
    }

    pub async fn load(&self, key: &EntityKey) -> Result<Stored, Error> {
        let row = async {
            Ok(either!(&self.readers, |pool| sqlx::query_as(LOAD)
                .bind(key.type_name())
                .bind(key.id())
                .fetch_one(pool)
                .await?))
        };
        Stored::new(key.clone(), self.in_time(row).await?)
    }

    /// Entities of a type whose ids come after `after`, bytewise, and whether more follow.
    pub async fn page(&self, type_name: &str, after: &str) -> Result<(Vec<Entity>, bool), Error> {
        let query =
            "SELECT id, version, properties FROM entities WHERE type = $1 AND id > $2 ORDER BY id LIMIT $3";
        let mut rows = either!(&self.readers, |pool| sqlx::query_as(query)
            .bind(type_name)
            .bind(after)
            .bind(PAGE_ENTITIES as i64 + 1)
            .fetch(pool));
        let (mut entities, mut bytes) = (Vec::new(), 0);
        while let Some::<(String, i64, String)>((id, version, properties)) =
            self.in_time(async { Ok(rows.try_next().await?) }).await?
        {
            if entities.len() == PAGE_ENTITIES || bytes > PAGE_BYTES {
                return Ok((entities, true));
            }
            bytes += id.len() + properties.len();
            entities.push(Stored::new(EntityKey::new(type_name, &id), (version, Some(properties)))?.entity);
        }
        Ok((entities, false))
    }

    pub async fn names(&self) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
        self.snapshot().await?.names().await
    }

    pub async fn summary(&self) -> Result<Summary, Error> {
        let (head, seed, lease): (i64, _, i64) =
            either!(&self.readers, |pool| sqlx::query_as("SELECT head, seed_digest, lease_ms FROM state")
                .fetch_one(pool)
                .await?);
        Ok(Summary { is_new: head == 0, seed, lease: Duration::from_millis(lease.cast_unsigned()) })
    }

    /// What is recorded is never less than any replica's lease.
    pub async fn record_lease(&self, lease: Duration) -> Result<(), Error> {
        let query = if self.is_shared() {
            "UPDATE state SET lease_ms = greatest($1, (SELECT max(lease_ms) FROM replicas))"
        } else {
            "UPDATE state SET lease_ms = $1"
        };
        either!(&self.writer, |pool| _ = sqlx::query(query).bind(millis(lease)).execute(pool).await?);
        Ok(())
    }

    /// A connection to another machine can go silent without ending.
    async fn in_time<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        if self.is_shared() { postgres::in_time(work).await } else { work.await }
    }
}

fn millis(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}
