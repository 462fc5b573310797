//! Sets up connections, and takes the lock that writers share.

use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool, Postgres, Transaction};

use crate::error::Error;
use crate::timeouts::{SHORT_TIME, in_time, within};

const LOCK_NOT_AVAILABLE: &str = "55P03";

/// The settings of every connection.
///
/// Every statement goes by a primary key, but in a table that is being filled the planner would choose to scan, so
/// other plans are turned off. The timeout frees the writers' lock when a replica is cut off.
const SESSION: &str = "
    SET search_path = attrium; SET default_transaction_isolation = 'read committed';
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off;
    SET tcp_user_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
";

/// Whether a connection still answers.
pub async fn is_alive(connection: &mut PgConnection) -> bool {
    matches!(tokio::time::timeout(SHORT_TIME / 5, connection.ping()).await, Ok(Ok(())))
}

/// Begins a transaction that holds the writers' lock. It waits a little at a time, so that a long import elsewhere
/// is not taken for a silent connection.
pub async fn begin_writing(pool: &PgPool) -> Result<Transaction<'static, Postgres>, Error> {
    loop {
        let mut transaction = within(2 * SHORT_TIME, async { Ok(pool.begin().await?) }).await?;
        let lock = sqlx::raw_sql("SET LOCAL lock_timeout = '3s'; SELECT FROM state FOR UPDATE");
        match in_time(async { Ok(transaction.execute(lock).await?) }).await {
            Err(Error::Database(sqlx::Error::Database(error)))
                if error.code().as_deref() == Some(LOCK_NOT_AVAILABLE) => {}
            locked => return locked.map(|_| transaction),
        }
    }
}

/// Applies the settings, and refuses a standby server, which would answer with old values.
pub async fn prepare(connection: &mut PgConnection, idle_seconds: u32) -> Result<(), sqlx::Error> {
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
        prepare(&mut connection, 10).await?;
        Ok(connection)
    })
    .await
}
