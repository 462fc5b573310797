//! Opens a store in SQLite. Its format, and the steps from each version of it to the next.

use std::fs::{File, TryLockError};
use std::path::Path;

use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, SqlitePool};

use crate::backend::{Pool, Pools, ServerId};
use crate::error::Error;
use crate::store::Store;

const READERS: u32 = 4;

/// "Atrm", in the file's header.
const APPLICATION_ID: i64 = 0x4174_726d;

/// Step N makes format N + 1. A released step never changes.
const STEPS: &[&str] = &["
    CREATE TABLE state (
        head INTEGER NOT NULL,      -- the number of the latest write
        seed_digest TEXT,
        lease_ms INTEGER NOT NULL
    ) STRICT;
    INSERT INTO state VALUES (0, NULL, 0);

    CREATE TABLE entities (
        type TEXT NOT NULL,
        id TEXT NOT NULL,
        version INTEGER NOT NULL,
        properties TEXT NOT NULL,   -- JSON
        PRIMARY KEY (type, id)
    ) STRICT, WITHOUT ROWID;

    -- Each entity as the seed files last listed it.
    CREATE TABLE seeds (
        type TEXT NOT NULL,
        id TEXT NOT NULL,
        digest BLOB NOT NULL,
        listed INTEGER NOT NULL,    -- the seeding that last listed it
        changed INTEGER NOT NULL,   -- the seeding that last changed it
        PRIMARY KEY (type, id)
    ) STRICT, WITHOUT ROWID;

    CREATE TABLE names (
        type TEXT NOT NULL,
        name TEXT NOT NULL,
        PRIMARY KEY (type, name)
    ) STRICT, WITHOUT ROWID;
", "
    ALTER TABLE state ADD edits INTEGER NOT NULL DEFAULT 0;  -- the number of the latest row of `edits`
    ALTER TABLE state ADD stager INTEGER;                    -- the long write whose values are staged
    ALTER TABLE state ADD switched INTEGER;                  -- the version from which those are in force

    -- In `properties` and in `staged`, the empty text stands for no entity.
    ALTER TABLE entities RENAME TO entity_rows;
    ALTER TABLE entity_rows ADD staged TEXT;
    CREATE INDEX staged_rows ON entity_rows (type, id) WHERE staged IS NOT NULL;
    CREATE VIEW entities AS SELECT * FROM (
        SELECT type, id,
            CASE WHEN staged IS NULL THEN version ELSE coalesce((SELECT switched FROM state), version) END AS version,
            CASE WHEN staged IS NULL OR (SELECT switched FROM state) IS NULL THEN properties ELSE staged END
                AS properties
        FROM entity_rows
    ) WHERE properties <> '';

    CREATE TABLE long_writes (
        id INTEGER PRIMARY KEY,
        since INTEGER NOT NULL,     -- it needs the edits after this one
        expires INTEGER NOT NULL    -- in milliseconds since 1970
    ) STRICT;

    CREATE TABLE edits (
        number INTEGER PRIMARY KEY,
        type TEXT NOT NULL,
        id TEXT NOT NULL,
        edit TEXT NOT NULL          -- JSON
    ) STRICT;

    CREATE TABLE receipts (
        key BLOB PRIMARY KEY,       -- the digest of a writer's name and its idempotency key
        request BLOB NOT NULL,      -- the digest of the request
        version INTEGER NOT NULL,
        expires INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX receipts_by_expiry ON receipts (expires);
", "
    CREATE TABLE index_terms (term BLOB NOT NULL, id TEXT NOT NULL, PRIMARY KEY (term, id)) STRICT, WITHOUT ROWID;

    -- The types that each attribute of each type has ever referred to.
    CREATE TABLE index_references (
        name TEXT NOT NULL,
        type TEXT NOT NULL,
        target TEXT NOT NULL,
        PRIMARY KEY (name, type, target)
    ) STRICT, WITHOUT ROWID;

    -- While the index is being built, one row with the last entity that it has.
    CREATE TABLE index_build (type TEXT NOT NULL, id TEXT NOT NULL) STRICT;
    INSERT INTO index_build VALUES ('', '');
"];

impl Store {
    /// Opens the store at `path`, making it if need be.
    pub async fn sqlite(path: &Path) -> Result<Self, Error> {
        // Two paths to one file must lead to one lock.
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
        migrate(&writer).await?;
        // Switching to WAL changes the file, so it is done only once the file is known to be a store.
        sqlx::query("PRAGMA journal_mode = WAL").execute(&writer).await?;
        let read_only = || Pool::Sqlite(pool(READERS).connect_lazy_with(options.clone().read_only(true)));
        // The process that began these is gone.
        sqlx::query("DELETE FROM long_writes").execute(&writer).await?;
        let pools = Pools {
            is_replaced: Default::default(),
            server: ServerId::default(),
            readers: read_only(),
            snapshots: read_only(),
            writer: Pool::Sqlite(writer),
        };
        let mut store = Self::new(pools, std::path::absolute(path)?.with_file_name("").into());
        store.lock = Some(lock.into());
        store.build_index().await?;
        Ok(store)
    }
}

async fn migrate(pool: &SqlitePool) -> Result<(), Error> {
    let mut transaction = pool.begin_with("BEGIN IMMEDIATE").await?;
    let header = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                  FROM pragma_application_id, pragma_user_version";
    let steps = match sqlx::query_as(header).fetch_one(&mut *transaction).await? {
        (0, 0, 0_i64) => STEPS,
        (APPLICATION_ID, format, _) => {
            usize::try_from(format).ok().and_then(|done| STEPS.get(done..)).ok_or(Error::TooNew(format))?
        }
        _ => return Err(Error::Foreign),
    };
    for step in steps {
        let mark = format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {}", STEPS.len());
        sqlx::raw_sql(AssertSqlSafe(format!("{step}{mark}"))).execute(&mut *transaction).await?;
    }
    Ok(transaction.commit().await?)
}
