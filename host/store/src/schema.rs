//! The store's format, and the steps from each version of it to the next.

use sqlx::{AssertSqlSafe, SqlitePool};

use crate::Error;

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
"];

pub async fn migrate(pool: &SqlitePool) -> Result<(), Error> {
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
