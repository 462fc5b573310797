//! How replicas on PostgreSQL hear of each other's writes, and of each other.

use std::collections::BTreeSet;
use std::time::Duration;

use attrium_coherence::replica::Report;
use attrium_model::{EntityKey, Invalid};
use futures_util::{Stream, StreamExt, TryStreamExt};
use sqlx::postgres::{PgListener, PgPoolOptions};
use sqlx::{PgConnection, PgPool};

use super::connection::connect;
use crate::backend::Pool;
use crate::error::Error;
use crate::rows::{NAMES, Names, Stored, by_type, millis};
use crate::store::Store;
use crate::timeouts::in_time;

/// A backlog of more bytes or transactions than these counts as a change to anything.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
const MAX_BACKLOG: usize = 4000;

/// What has been written since the last reading.
#[derive(Debug, PartialEq, Eq)]
pub enum Changes {
    Known {
        keys: BTreeSet<EntityKey>,
        has_names: bool,
    },
    /// Too much has changed to list, or this is the feed's first reading.
    Unknown,
    /// The table of changes does not continue from the last reading, so the store was restored or replaced.
    Broken,
}

/// What one exchange with the store has found.
pub struct News {
    /// The store's latest version.
    pub head: u64,
    pub changes: Changes,
    pub reports: Vec<Report>,
    /// Where the replicas say that they can be reached.
    pub urls: Vec<String>,
    /// The longest lease that is recorded in the store.
    pub lease: Duration,
}

/// A hint to begin a round early. Signals may be lost, so nothing depends on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Changed,
    Settled,
}

/// A replica's connection for its rounds. It is never reconnected, so while it lasts the database has not been
/// restarted. That is why reports need not wait for the disk.
pub struct Feed {
    connection: PgConnection,
    /// The version and the stamp of the last change that was read.
    seen: Option<(i64, String)>,
    settled: u64,
}

impl Store {
    fn shared(&self) -> Result<&PgPool, Error> {
        match &self.writer {
            Pool::Postgres(pool) => Ok(pool),
            Pool::Sqlite(_) => Err(Error::NotShared),
        }
    }

    pub async fn feed(&self) -> Result<Feed, Error> {
        let mut connection = connect(&self.shared()?.connect_options()).await?;
        in_time(async { Ok(sqlx::query("SET synchronous_commit = off").execute(&mut connection).await?) })
            .await?;
        Ok(Feed { connection, seen: None, settled: 0 })
    }

    /// Listens for signals. The stream ends when its connection fails.
    pub async fn signals(&self) -> Result<impl Stream<Item = Signal> + use<>, Error> {
        let options = (*self.shared()?.connect_options()).clone().options([("tcp_user_timeout", "10s")]);
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None)
            .connect_lazy_with(options);
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.listen("attrium").await?;
        let signal = |payload: &str| if payload == "settled" { Signal::Settled } else { Signal::Changed };
        Ok(listener
            .into_stream()
            .scan((), move |(), heard| std::future::ready(heard.ok().map(|heard| signal(heard.payload())))))
    }
}

impl Feed {
    /// Writes a replica's report, and only then reads. So if a replica starts while another commits a write, at
    /// least one of them sees the other.
    pub async fn exchange(&mut self, own: Report, url: Option<&str>) -> Result<News, Error> {
        in_time(async {
            self.report(own, url).await?;
            let (head, changes) = self.changes().await?;
            self.news(head, changes).await
        })
        .await
    }

    async fn report(&mut self, own: Report, url: Option<&str>) -> Result<(), Error> {
        let query = "WITH own AS (INSERT INTO replicas VALUES ($1, $2, $3, $4, $5)
                     ON CONFLICT (id) DO UPDATE SET round = excluded.round, settled = excluded.settled)
                     SELECT pg_notify('attrium', 'settled') WHERE $6";
        let query = sqlx::query(query)
            .bind(own.replica)
            .bind(own.round.cast_signed())
            .bind(own.settled.cast_signed());
        let is_news = std::mem::replace(&mut self.settled, own.settled) != own.settled;
        query.bind(millis(own.lease)).bind(url).bind(is_news).execute(&mut self.connection).await?;
        Ok(())
    }

    async fn news(&mut self, head: u64, changes: Changes) -> Result<News, Error> {
        let query = "SELECT id, round, settled, replicas.lease_ms, url, state.lease_ms FROM replicas, state ORDER BY url";
        let rows: Vec<(i64, i64, i64, i64, Option<String>, i64)> =
            sqlx::query_as(query).fetch_all(&mut self.connection).await?;
        let time = |millis: i64| Duration::from_millis(millis.cast_unsigned());
        let mut news = News { head, changes, reports: Vec::new(), urls: Vec::new(), lease: Duration::ZERO };
        for (replica, round, settled, lease, url, recorded) in rows {
            news.reports.push(Report {
                replica,
                round: round.cast_unsigned(),
                settled: settled.cast_unsigned(),
                lease: time(lease),
            });
            news.urls.extend(url);
            news.lease = time(recorded);
        }
        Ok(news)
    }

    async fn changes(&mut self) -> Result<(u64, Changes), Error> {
        let changes = match self.seen.take() {
            Some(seen) => self.changes_since(seen).await?,
            None => Changes::Unknown,
        };
        let seen = match self.seen.take() {
            Some(seen) => seen,
            None => {
                sqlx::query_as("SELECT version, stamp FROM changes ORDER BY version DESC LIMIT 1")
                    .fetch_one(&mut self.connection)
                    .await?
            }
        };
        Ok((self.seen.insert(seen).0.cast_unsigned(), changes))
    }

    /// Reads the changes after `seen`. It sets `self.seen` only if they are all known.
    async fn changes_since(&mut self, mut seen: (i64, String)) -> Result<Changes, Error> {
        let query = "SELECT version, stamp, CASE WHEN version > $1 THEN keys END, has_names
                     FROM changes WHERE version >= $1 ORDER BY version LIMIT $2";
        let query = sqlx::query_as::<_, (i64, String, Option<String>, bool)>(query);
        let mut rows = query.bind(seen.0).bind(MAX_BACKLOG as i64 + 1).fetch(&mut self.connection);
        if rows.try_next().await?.is_none_or(|(version, stamp, ..)| (version, stamp) != seen) {
            return Ok(Changes::Broken);
        }
        let mut keys = BTreeSet::new();
        let mut has_names = false;
        let mut count = 0;
        let mut bytes = 0;
        while let Some((version, stamp, logged, names)) = rows.try_next().await? {
            count += 1;
            bytes += logged.as_ref().map_or(0, String::len);
            let Some(logged) = logged.filter(|_| count < MAX_BACKLOG && bytes <= MAX_BACKLOG_BYTES) else {
                return Ok(Changes::Unknown);
            };
            keys.extend(
                serde_json::from_str::<Vec<EntityKey>>(&logged)
                    .map_err(|_| Invalid("the log of changes is damaged".into()))?,
            );
            seen = (version, stamp);
            has_names |= names;
        }
        self.seen = Some(seen);
        Ok(Changes::Known { keys, has_names })
    }

    /// Loads up to 10,000 entities.
    pub async fn load_all(&mut self, keys: &[&EntityKey]) -> Result<Vec<Stored>, Error> {
        in_time(async { load_all!(&mut self.connection, keys) }).await
    }

    pub async fn names(&mut self) -> Result<Names, Error> {
        in_time(async { Ok(by_type(sqlx::query_as(NAMES).fetch_all(&mut self.connection).await?)) }).await
    }

    /// Removes the silent replicas' reports, unless they have changed, and the changes that all replicas have settled.
    pub async fn tidy(&mut self, silent: &[Report]) -> Result<(), Error> {
        in_time(async {
            for Report { replica, round, .. } in silent {
                let query = sqlx::query("DELETE FROM replicas WHERE id = $1 AND round = $2");
                query.bind(replica).bind(round.cast_signed()).execute(&mut self.connection).await?;
            }
            let query = "DELETE FROM changes WHERE version IN (SELECT version FROM changes
                         WHERE version < least((SELECT min(settled) FROM replicas), $1) LIMIT 10000 FOR UPDATE SKIP LOCKED)";
            sqlx::query(query).bind(self.seen.as_ref().map_or(0, |seen| seen.0)).execute(&mut self.connection).await?;
            Ok(())
        })
        .await
    }
}
