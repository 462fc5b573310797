//! Opens a store in PostgreSQL. Its format, and the steps from each version of it to the next.

use std::path::Path;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::connection::{connect, is_alive, prepare};
use crate::backend::Pool;
use crate::error::Error;
use crate::store::Store;
use crate::timeouts;
use crate::timeouts::SHORT_TIME;

/// "Atrm", as the key of the lock that a migration holds.
const MIGRATION_LOCK: i64 = 0x4174_726d;
/// The parameters that a URL may have. sqlx itself ignores one that it does not know, even a misspelt `sslmode`.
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

impl Store {
    /// Opens the store in the schema `attrium` of a database, making it if need be. No error repeats the URL.
    pub async fn postgres(url: &str, folder: &Path) -> Result<Self, Error> {
        let mut names = url
            .split_once('?')
            .into_iter()
            .flat_map(|(_, query)| query.split('&'))
            .filter_map(|pair| pair.split('=').next());
        if !names.all(|name| PARAMETERS.contains(&name)) {
            return Err(Error::UnknownParameter(&PARAMETERS));
        }
        let options: PgConnectOptions = url.parse().map_err(|_| Error::MalformedUrl)?;
        let name = options.get_application_name().unwrap_or("attrium").to_owned();
        let options = options.application_name(&name);
        let mut first = connect(&options).await?;
        migrate(&mut first).await?;
        first.close().await?;

        let pool = |size, idle_seconds| {
            let pool = PgPoolOptions::new()
                .max_connections(size)
                .acquire_timeout(SHORT_TIME)
                .test_before_acquire(false);
            let pool = pool.after_connect(move |connection, _| Box::pin(prepare(connection, idle_seconds)));
            // A connection that has been idle may have outlived its server.
            let pool = pool.before_acquire(|connection, seen| {
                Box::pin(async move { Ok(seen.idle_for.as_millis() < 200 || is_alive(connection).await) })
            });
            // sqlx checks each returned connection with no time limit, so a silent one would keep its place for ever.
            let pool = pool.after_release(move |connection, _| {
                let is_suspect = size == 1 || timeouts::are_connections_suspect();
                Box::pin(async move { Ok(!is_suspect || is_alive(connection).await) })
            });
            Pool::Postgres(pool.connect_lazy_with(options.clone()))
        };
        Ok(Self {
            readers: pool(8, 10),
            snapshots: pool(4, 120),
            writer: pool(1, 5),
            folder: folder.into(),
            lock: None,
        })
    }
}

/// Brings the schema to the current format. Replicas that start together take turns, and only the first has work.
async fn migrate(connection: &mut PgConnection) -> Result<(), Error> {
    let mut transaction = connection.begin().await?;
    sqlx::query("SELECT pg_advisory_xact_lock($1)").bind(MIGRATION_LOCK).execute(&mut *transaction).await?;
    let survey = "SELECT current_setting('server_encoding'), count(pg_namespace.oid) > 0, count(relname) > 0,
                         count(*) FILTER (WHERE relname = 'format') > 0
                  FROM pg_namespace LEFT JOIN pg_class ON relnamespace = pg_namespace.oid WHERE nspname = 'attrium'";
    let (encoding, has_schema, has_tables, has_format): (String, bool, bool, bool) =
        sqlx::query_as(survey).fetch_one(&mut *transaction).await?;
    if encoding != "UTF8" {
        return Err(Error::Encoding(encoding));
    }
    if has_tables && !has_format {
        return Err(Error::Foreign);
    }
    if !has_schema {
        sqlx::query("CREATE SCHEMA attrium").execute(&mut *transaction).await?;
    }
    let format: i64 = if has_format {
        sqlx::query_scalar("SELECT version FROM format").fetch_one(&mut *transaction).await?
    } else {
        0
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
