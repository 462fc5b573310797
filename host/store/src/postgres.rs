//! Opens a store in PostgreSQL. Its format, and the steps from each version of it to the next.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use attrium_model::clock;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool, Postgres, Transaction};

use crate::{Either, Error, Store};

/// How long connecting, or a short statement, may take.
const PATIENCE: Duration = Duration::from_secs(10);
pub const STATEMENT_TIME: Duration = Duration::from_secs(30);
const LOCK_NOT_AVAILABLE: &str = "55P03";
/// "Atrm", as the key of the lock that a migration holds.
const MIGRATION_LOCK: i64 = 0x4174_726d;
/// sqlx passes over a parameter that it does not know, even a misspelt `sslmode`.
const PARAMETERS: [&str; 12] = [
    "application_name",
    "dbname",
    "host",
    "hostaddr",
    "options",
    "password",
    "port",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "user",
];

/// Every statement goes by a primary key, which the planner cannot tell in a table that is being filled.
/// A replica that is paused or cut off must not keep the lock that all writers need.
const SESSION: &str = "
    SET search_path = attrium; SET default_transaction_isolation = 'read committed';
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off;
    SET tcp_user_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
";

/// Step N makes format N + 1. A released step never changes.
const STEPS: &[&str] = &[r#"
    CREATE TABLE format (version bigint NOT NULL);
    INSERT INTO format VALUES (0);

    -- The first four are as in SQLite. A writer locks the one row of `state`.
    CREATE TABLE state (head bigint NOT NULL, seed_digest text, lease_ms bigint NOT NULL);
    INSERT INTO state VALUES (0, NULL, 0);
    CREATE TABLE entities (
        type text COLLATE "C", id text COLLATE "C", version bigint NOT NULL, properties text NOT NULL,
        PRIMARY KEY (type, id)
    );
    CREATE TABLE seeds (
        type text COLLATE "C", id text COLLATE "C", digest bytea NOT NULL, listed bigint NOT NULL, changed bigint NOT NULL,
        PRIMARY KEY (type, id)
    );
    CREATE TABLE names (type text COLLATE "C", name text COLLATE "C", PRIMARY KEY (type, name));

    -- One row for each transaction that some replica may still have to hear of, and the last one.
    CREATE TABLE changes (
        version bigint PRIMARY KEY,
        keys text,                  -- JSON, or null if there were too many
        has_names boolean NOT NULL,
        stamp text NOT NULL DEFAULT gen_random_uuid()  -- tells it from another of a restored store
    );
    INSERT INTO changes VALUES (0, '[]', false);

    CREATE TABLE replicas (
        id bigint PRIMARY KEY, round bigint NOT NULL, settled bigint NOT NULL, lease_ms bigint NOT NULL, url text
    );
"#];

/// Until when, in seconds on the lease clock, a connection that comes back may be one that went silent.
static SUSPECT_UNTIL: AtomicU64 = AtomicU64::new(0);

pub async fn in_time<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    within(PATIENCE, work).await
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(limit, std::pin::pin!(work)).await.unwrap_or_else(|_| {
        SUSPECT_UNTIL.store(clock::now().as_secs() + 60, Ordering::SeqCst);
        Err(Error::Silent)
    })
}

async fn answers(connection: &mut PgConnection) -> bool {
    matches!(tokio::time::timeout(PATIENCE / 5, connection.ping()).await, Ok(Ok(())))
}

/// Waits for the lock a little at a time, so that a long import elsewhere is not taken for silence.
pub async fn begin_writing(pool: &PgPool) -> Result<Transaction<'static, Postgres>, Error> {
    loop {
        let mut transaction = within(2 * PATIENCE, async { Ok(pool.begin().await?) }).await?;
        let lock = sqlx::raw_sql("SET LOCAL lock_timeout = '3s'; SELECT FROM state FOR UPDATE");
        match in_time(async { Ok(transaction.execute(lock).await?) }).await {
            Err(Error::Database(sqlx::Error::Database(error)))
                if error.code().as_deref() == Some(LOCK_NOT_AVAILABLE) => {}
            locked => return locked.map(|_| transaction),
        }
    }
}

/// A standby would answer with old values.
async fn prepare(connection: &mut PgConnection, idle_seconds: u32) -> Result<(), sqlx::Error> {
    let settings = format!("{SESSION} SET idle_in_transaction_session_timeout = '{idle_seconds}s'");
    sqlx::raw_sql(AssertSqlSafe(settings)).execute(&mut *connection).await?;
    let is_standby = sqlx::query_scalar("SELECT pg_is_in_recovery()").fetch_one(connection).await?;
    if is_standby {
        Err(sqlx::Error::InvalidArgument("this server is a standby; name the primary".into()))
    } else {
        Ok(())
    }
}

pub async fn connect(options: &PgConnectOptions) -> Result<PgConnection, Error> {
    in_time(async {
        let mut connection = PgConnection::connect_with(options).await?;
        Ok(prepare(&mut connection, 10).await.map(|()| connection)?)
    })
    .await
}

impl Store {
    /// Opens the store in the schema `attrium` of a database, making it if need be. No error repeats the URL.
    pub async fn postgres(url: &str, folder: &Path) -> Result<Self, Error> {
        let mut names = url
            .split_once('?')
            .into_iter()
            .flat_map(|(_, query)| query.split('&'))
            .filter_map(|pair| pair.split('=').next());
        if !names.all(|name| PARAMETERS.contains(&name)) {
            return Err(Error::Unfit(format!(
                "the URL has a parameter that is none of {}",
                PARAMETERS.join(", ")
            )));
        }
        let malformed = |_| {
            Error::Unfit(
                "the URL is malformed; percent-encode its password, or put that in PGPASSWORD".into(),
            )
        };
        let options: PgConnectOptions = url.parse().map_err(malformed)?;
        let name = options.get_application_name().unwrap_or("attrium").to_owned();
        let options = options.application_name(&name);
        let mut first = connect(&options).await?;
        migrate(&mut first).await?;
        first.close().await?;

        let pool = |size, idle_seconds| {
            let pool = PgPoolOptions::new()
                .max_connections(size)
                .acquire_timeout(PATIENCE)
                .test_before_acquire(false);
            let pool = pool.after_connect(move |connection, _| Box::pin(prepare(connection, idle_seconds)));
            // One that has been idle may have outlived its server.
            let pool = pool.before_acquire(|connection, seen| {
                Box::pin(async move { Ok(seen.idle_for.as_millis() < 200 || answers(connection).await) })
            });
            // sqlx's own check has no time limit, and would keep its place in the pool.
            let pool = pool.after_release(move |connection, _| {
                let is_suspect = size == 1 || clock::now().as_secs() < SUSPECT_UNTIL.load(Ordering::SeqCst);
                Box::pin(async move { Ok(!is_suspect || answers(connection).await) })
            });
            Either::Postgres(pool.connect_lazy_with(options.clone()))
        };
        Ok(Self {
            readers: pool(8, 10),
            snapshots: pool(4, 120),
            writer: pool(1, 5),
            folder: folder.into(),
            _lock: None,
        })
    }
}

/// Replicas that start together take turns, and all but the first find nothing to do.
async fn migrate(connection: &mut PgConnection) -> Result<(), Error> {
    let mut transaction = connection.begin().await?;
    sqlx::query("SELECT pg_advisory_xact_lock($1)").bind(MIGRATION_LOCK).execute(&mut *transaction).await?;
    let survey = "SELECT current_setting('server_encoding'), count(pg_namespace.oid) > 0, count(relname) > 0,
                         count(*) FILTER (WHERE relname = 'format') > 0
                  FROM pg_namespace LEFT JOIN pg_class ON relnamespace = pg_namespace.oid WHERE nspname = 'attrium'";
    let format: i64 = match sqlx::query_as::<_, (String, _, _, _)>(survey)
        .fetch_one(&mut *transaction)
        .await?
    {
        (encoding, ..) if encoding != "UTF8" => {
            return Err(Error::Unfit(format!("the database is in {encoding}, and must be in UTF8")));
        }
        (_, false, ..) => sqlx::query("CREATE SCHEMA attrium").execute(&mut *transaction).await.map(|_| 0)?,
        (_, _, false, _) => 0,
        (_, _, _, true) => {
            sqlx::query_scalar("SELECT version FROM format").fetch_one(&mut *transaction).await?
        }
        _ => return Err(Error::Foreign),
    };
    for step in
        usize::try_from(format).ok().and_then(|done| STEPS.get(done..)).ok_or(Error::TooNew(format))?
    {
        sqlx::raw_sql(AssertSqlSafe(format!("{step} UPDATE format SET version = version + 1")))
            .execute(&mut *transaction)
            .await?;
    }
    Ok(transaction.commit().await?)
}
