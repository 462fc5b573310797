//! Sets up connections, and takes the lock that writers share.

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool, Postgres, Transaction};

use super::format::FORMAT;
use crate::backend::{Pool, Pools, ServerId};
use crate::error::Error;
use crate::timeouts::{self, SHORT_TIME, in_time, within};

pub const LOCK_NOT_AVAILABLE: &str = "55P03";

/// The settings of every connection.
///
/// Every statement goes by an index, but in a table that is being filled the planner would choose to scan, so
/// other plans are turned off. The timeout frees the writers' lock when a replica is cut off.
const SESSION: &str = "
    SET search_path = attrium; SET default_transaction_isolation = 'read committed';
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off;
    SET tcp_user_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
";

/// The statement that keeps a transaction from waiting for synchronous standbys, if all of those are among `followers`.
/// They are the names by which Attrium follows databases, and a follower's own commits must not wait for it.
pub fn local_commit(followers: &[String]) -> String {
    if followers.is_empty() {
        return String::new();
    }
    let followers = followers.join(",").replace(['\'', '\\'], "");
    format!(
        r#"SELECT set_config('synchronous_commit', 'local', true)
        FROM regexp_replace(lower(current_setting('synchronous_standby_names')), '^[^(]*[(]|[")[:space:]]', '', 'g') AS names
        WHERE names <> '' AND string_to_array(names, ',') <@ string_to_array('{followers}', ',');"#
    )
}

/// Whether a connection still answers.
async fn is_alive(connection: &mut PgConnection) -> bool {
    matches!(tokio::time::timeout(SHORT_TIME / 5, connection.ping()).await, Ok(Ok(())))
}

/// Begins a transaction that holds the writers' lock. It waits a little at a time, so that a long wait is not taken
/// for a silent connection.
pub async fn begin_writing(
    pool: &PgPool,
    local_commit: &str,
) -> Result<Transaction<'static, Postgres>, Error> {
    loop {
        let mut transaction = within(2 * SHORT_TIME, async { Ok(pool.begin().await?) }).await?;
        let lock = format!("{local_commit} SET LOCAL lock_timeout = '3s'; SELECT FROM state FOR UPDATE");
        let lock = sqlx::raw_sql(AssertSqlSafe(lock));
        match in_time(async { Ok(transaction.execute(lock).await?) }).await {
            Err(error) if error.has_code(LOCK_NOT_AVAILABLE) => {}
            locked => return locked.map(|_| transaction),
        }
    }
}

/// Says which server a connection has reached, and refuses a standby, which would answer with old values.
pub async fn identify(connection: &mut PgConnection) -> Result<ServerId, sqlx::Error> {
    let query = "SELECT pg_is_in_recovery(), (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint";
    match sqlx::query_as(query).persistent(false).fetch_one(connection).await? {
        (false, started) => Ok(ServerId(started)),
        (true, _) => Err(sqlx::Error::InvalidArgument("this server is a standby; name the primary".into())),
    }
}

/// Applies the settings. `attrium.format` is what lets a connection write to a store of that format.
async fn prepare(connection: &mut PgConnection, idle_seconds: u32) -> Result<ServerId, sqlx::Error> {
    let settings = format!(
        "{SESSION} SET idle_in_transaction_session_timeout = '{idle_seconds}s'; SET attrium.format = {FORMAT}"
    );
    sqlx::raw_sql(AssertSqlSafe(settings)).execute(&mut *connection).await?;
    identify(connection).await
}

pub async fn connect(options: &PgConnectOptions) -> Result<(PgConnection, ServerId), Error> {
    in_time(async {
        let mut connection = PgConnection::connect_with(options).await?;
        let server = prepare(&mut connection, 10).await?;
        Ok((connection, server))
    })
    .await
}

/// Makes pools whose connections all go to one run of one server.
pub fn pools(options: &PgConnectOptions, server: ServerId) -> Pools {
    let pool = |size, idle_seconds| {
        // Idle connections are closed soon, since a pooler in between has few to give.
        let pool = PgPoolOptions::new()
            .max_connections(size)
            .acquire_timeout(SHORT_TIME)
            .idle_timeout(3 * SHORT_TIME)
            .test_before_acquire(false);
        let pool = pool.after_connect(move |connection, _| {
            Box::pin(async move {
                if prepare(connection, idle_seconds).await? == server {
                    return Ok(());
                }
                Err(sqlx::Error::InvalidArgument(Error::Moved.to_string()))
            })
        });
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
    Pools {
        server,
        readers: pool(4, 10),
        snapshots: pool(4, 120),
        writer: pool(1, 5),
        is_replaced: Default::default(),
    }
}
