//! Lets one piece of code run its statements on either database.

use tokio::sync::watch;

use crate::error::Error;

/// One run of one PostgreSQL server, by the microsecond at which it started. All SQLite stores have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ServerId(pub i64);

/// A store's connections, which all go to one server.
pub struct Pools {
    pub server: ServerId,
    pub readers: Pool,
    /// For reads that may take long, so that decisions never wait behind them.
    pub snapshots: Pool,
    pub writer: Pool,
    /// Becomes true when pools for another server have taken their place.
    pub is_replaced: watch::Sender<bool>,
}

impl Pools {
    /// Gives up some work as soon as the pools are replaced. sqlx would go on trying to connect for all of its time limit.
    pub fn unless_replaced<T, F: Future<Output = Result<T, Error>>>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T, Error>> + use<T, F> {
        let mut is_replaced = self.is_replaced.subscribe();
        // Connecting makes a large future, which every caller would otherwise carry.
        let work = Box::pin(work);
        async move {
            tokio::select! {
                biased;
                outcome = work => outcome,
                _ = is_replaced.wait_for(|is_replaced| *is_replaced) => Err(Error::Moved),
            }
        }
    }

    /// Waits for the connections in use, but not for a server that has gone silent.
    pub async fn close(&self) {
        for pool in [&self.readers, &self.snapshots, &self.writer] {
            match pool {
                Pool::Sqlite(pool) => pool.close().await,
                #[cfg(feature = "postgres")]
                Pool::Postgres(pool) => {
                    tokio::time::timeout(crate::timeouts::SHORT_TIME, pool.close()).await.ok();
                }
            }
        }
    }
}

#[derive(Clone)]
pub enum Pool {
    Sqlite(sqlx::SqlitePool),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgPool),
}

pub enum OpenTransaction {
    Sqlite(sqlx::Transaction<'static, sqlx::Sqlite>),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::Transaction<'static, sqlx::Postgres>),
}

/// Runs statements on whichever database a `Pool` or an `OpenTransaction` is for.
macro_rules! either {
    ($kind:ident, $either:expr, |$database:ident| $statements:expr) => {
        match $either {
            crate::backend::$kind::Sqlite($database) => $statements,
            #[cfg(feature = "postgres")]
            crate::backend::$kind::Postgres($database) => $statements,
        }
    };
}

/// Runs statements in a transaction. PostgreSQL must answer them within a time limit.
macro_rules! in_transaction {
    ($either:expr, |$open:ident| $statements:expr) => {
        in_transaction!($either, crate::timeouts::STATEMENT_TIME, |$open| $statements)
    };
    ($either:expr, $limit:expr, |$open:ident| $statements:expr) => {
        match $either {
            crate::backend::OpenTransaction::Sqlite($open) => async { Ok::<_, Error>($statements) }.await?,
            #[cfg(feature = "postgres")]
            crate::backend::OpenTransaction::Postgres($open) => {
                crate::timeouts::within($limit, async { Ok($statements) }).await?
            }
        }
    };
}
