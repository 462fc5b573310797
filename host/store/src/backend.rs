//! Lets one piece of code run its statements on either database.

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
