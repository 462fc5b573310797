//! Roll calls: how one replica learns who is connected to the others. Nothing here need survive a crash.

use std::time::Duration;

use sqlx::{PgPool, Postgres, Transaction};

use super::signals::Signal;
use crate::backend::Pool;
use crate::error::Error;
use crate::store::Store;
use crate::timeouts::in_time;

/// How often a caller looks for answers.
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

/// Another replica's answer to a roll call.
pub struct Roll {
    pub url: Option<String>,
    /// Its list, as JSON. There is none if it did not answer.
    pub members: Option<String>,
}

/// Begins a transaction that waits for no disk and no standby.
async fn begin_unhurried(pool: &PgPool) -> Result<Transaction<'static, Postgres>, Error> {
    Ok(pool.begin_with("BEGIN; SET LOCAL synchronous_commit = off").await?)
}

impl Store {
    fn roll_pool(&self) -> Result<PgPool, Error> {
        match &self.pools().readers {
            Pool::Postgres(pool) => Ok(pool.clone()),
            Pool::Sqlite(_) => Err(Error::NotShared),
        }
    }

    /// Asks the other replicas for their lists, and waits for no longer than `patience`.
    pub async fn call_roll(&self, replica: i64, patience: Duration) -> Result<Vec<Roll>, Error> {
        let pool = self.roll_pool()?;
        let deadline = tokio::time::Instant::now() + patience;
        let number = in_time(begin_call(&pool, replica)).await?;
        self.shared.as_ref().ok_or(Error::NotShared)?.signals.send(Signal::RollCall);
        // A replica of the first release has no row, and is not waited for.
        let awaited = "SELECT EXISTS (SELECT FROM replicas JOIN rolls ON replica = id WHERE id <> $1 AND answered < $2)";
        let mut pause = LOOK_INTERVAL;
        while tokio::time::Instant::now() < deadline {
            let query = sqlx::query_scalar(awaited).bind(replica).bind(number);
            if !in_time(async { Ok::<bool, _>(query.fetch_one(&pool).await?) }).await? {
                break;
            }
            tokio::time::sleep(pause).await;
            pause += LOOK_INTERVAL;
        }
        let answers = "SELECT url, CASE WHEN answered >= $2 THEN members END
                       FROM replicas LEFT JOIN rolls ON replica = id WHERE id <> $1";
        let query = sqlx::query_as(answers).bind(replica).bind(number);
        let rows: Vec<_> = in_time(async { Ok(query.fetch_all(&pool).await?) }).await?;
        Ok(rows.into_iter().map(|(url, members)| Roll { url, members }).collect())
    }

    /// The number of the latest roll call, if this replica has yet to answer it. A replica with no row owes an answer.
    pub async fn open_roll_call(&self, replica: i64) -> Result<Option<i64>, Error> {
        let pool = self.roll_pool()?;
        let numbers = "SELECT coalesce(max(asked) FILTER (WHERE replica <> $1), 0),
                              coalesce(max(answered) FILTER (WHERE replica = $1), -1) FROM rolls";
        let query = sqlx::query_as(numbers).bind(replica);
        let (asked, answered): (i64, i64) = in_time(async { Ok(query.fetch_one(&pool).await?) }).await?;
        Ok((asked > answered).then_some(asked))
    }

    pub async fn answer_roll_call(&self, replica: i64, number: i64, members: &str) -> Result<(), Error> {
        let pool = self.roll_pool()?;
        in_time(async {
            let mut transaction = begin_unhurried(&pool).await?;
            let answer = "INSERT INTO rolls (replica, answered, members) VALUES ($1, $2, $3)
                          ON CONFLICT (replica) DO UPDATE SET answered = excluded.answered, members = excluded.members";
            sqlx::query(answer).bind(replica).bind(number).bind(members).execute(&mut *transaction).await?;
            Ok(transaction.commit().await?)
        })
        .await
    }
}

/// Takes the next number for a roll call, and removes the rows of replicas that are gone.
async fn begin_call(pool: &PgPool, replica: i64) -> Result<i64, Error> {
    let mut transaction = begin_unhurried(pool).await?;
    let ask = "INSERT INTO rolls (replica, asked) SELECT $1, coalesce(max(greatest(asked, answered)), 0) + 1 FROM rolls
               ON CONFLICT (replica) DO UPDATE SET asked = excluded.asked RETURNING asked";
    let number = sqlx::query_scalar(ask).bind(replica).fetch_one(&mut *transaction).await?;
    let tidy = "DELETE FROM rolls WHERE replica IN (SELECT replica FROM rolls
                WHERE replica <> $1 AND replica NOT IN (SELECT id FROM replicas) FOR UPDATE SKIP LOCKED)";
    sqlx::query(tidy).bind(replica).execute(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(number)
}
