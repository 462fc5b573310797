//! How replicas on PostgreSQL hear of each other's writes, and of each other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use attrium_coherence::replica::Report;
use attrium_model::{EntityKey, Invalid};
use futures_util::{Stream, StreamExt, TryStreamExt};
use sqlx::postgres::{PgListener, PgPoolOptions};
use sqlx::{PgConnection, PgPool};

use crate::postgres::{connect, in_time};
use crate::{Either, Error, Store, Stored, millis};

/// Past these, a transaction or a backlog counts as a change to anything.
const MAX_KEYS: usize = 10_000;
const MAX_LOGGED_BYTES: usize = 1 << 20;
const MAX_BACKLOG_BYTES: usize = 8 << 20;
const MAX_BACKLOG: usize = 4000;

/// What a transaction has changed.
#[derive(Default)]
pub(crate) struct Journal {
    keys: Vec<EntityKey>,
    pub is_everything: bool,
    pub has_names: bool,
    pub has_version: bool,
}

impl Journal {
    pub fn note<'a>(&mut self, keys: impl IntoIterator<Item = &'a EntityKey>) {
        // No sidecar may read SCIM's records.
        for key in keys.into_iter().filter(|key| !key.type_name().starts_with("__scim")) {
            self.is_everything |= self.keys.len() == MAX_KEYS;
            self.keys.extend((!self.is_everything).then(|| key.clone()));
        }
    }

    pub async fn write(self, connection: &mut PgConnection) -> Result<(), Error> {
        if self.keys.is_empty() && !self.has_names && !self.has_version {
            return Ok(());
        }
        if !self.has_version {
            sqlx::query("UPDATE state SET head = head + 1").execute(&mut *connection).await?;
        }
        let keys = serde_json::to_string(&self.keys)
            .ok()
            .filter(|keys| !self.is_everything && keys.len() <= MAX_LOGGED_BYTES);
        let query = "WITH logged AS (INSERT INTO changes SELECT head, $1, $2 FROM state) SELECT pg_notify('attrium', 'changed')";
        sqlx::query(query).bind(keys).bind(self.has_names).execute(connection).await?;
        Ok(())
    }
}

/// What has been written since the last reading.
#[derive(Debug, PartialEq, Eq)]
pub enum Changes {
    Known {
        keys: BTreeSet<EntityKey>,
        has_names: bool,
    },
    Unknown,
    /// The log does not go on from what was last read.
    Broken,
}

pub struct News {
    pub head: u64,
    pub changes: Changes,
    pub reports: Vec<Report>,
    /// Where the replicas say that they can be reached.
    pub urls: Vec<String>,
    /// As [`crate::Summary::lease`].
    pub lease: Duration,
}

/// A hint that there is news. It may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Changed,
    Settled,
}

/// One connection, which is never replaced: while it lasts, the database has not been restarted.
/// That is why reports need not wait for the disk.
pub struct Feed {
    connection: PgConnection,
    /// The version and the stamp of the last change that was read.
    seen: Option<(i64, String)>,
    settled: u64,
}

impl Store {
    fn shared(&self) -> Result<&PgPool, Error> {
        match &self.writer {
            Either::Postgres(pool) => Ok(pool),
            Either::Sqlite(_) => Err(Error::Unfit("no other process writes to SQLite".into())),
        }
    }

    pub async fn feed(&self) -> Result<Feed, Error> {
        let mut connection = connect(&self.shared()?.connect_options()).await?;
        in_time(async { Ok(sqlx::query("SET synchronous_commit = off").execute(&mut connection).await?) })
            .await?;
        Ok(Feed { connection, seen: None, settled: 0 })
    }

    /// It ends when it fails.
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
    /// Writes a replica's report, and only then reads. Of a replica that begins and a write, one
    /// therefore sees the other.
    pub async fn exchange(&mut self, own: Report, url: Option<&str>) -> Result<News, Error> {
        in_time(async {
            let query = "WITH own AS (INSERT INTO replicas VALUES ($1, $2, $3, $4, $5)
                         ON CONFLICT (id) DO UPDATE SET round = excluded.round, settled = excluded.settled)
                         SELECT pg_notify('attrium', 'settled') WHERE $6";
            let query = sqlx::query(query).bind(own.replica).bind(own.round.cast_signed()).bind(own.settled.cast_signed());
            let is_news = std::mem::replace(&mut self.settled, own.settled) != own.settled;
            query.bind(millis(own.lease)).bind(url).bind(is_news).execute(&mut self.connection).await?;

            let (head, changes) = self.changes().await?;
            let query = "SELECT id, round, settled, replicas.lease_ms, url, state.lease_ms FROM replicas, state ORDER BY url";
            let rows: Vec<(i64, i64, i64, i64, Option<String>, i64)> = sqlx::query_as(query).fetch_all(&mut self.connection).await?;
            let time = |millis: i64| Duration::from_millis(millis.cast_unsigned());
            let mut news = News { head, changes, reports: Vec::new(), urls: Vec::new(), lease: Duration::ZERO };
            for (replica, round, settled, lease, url, recorded) in rows {
                news.reports.push(Report { replica, round: round.cast_unsigned(), settled: settled.cast_unsigned(), lease: time(lease) });
                news.urls.extend(url);
                news.lease = time(recorded);
            }
            Ok(news)
        })
        .await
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

    /// It leaves `self.seen` empty unless the changes are known.
    async fn changes_since(&mut self, mut seen: (i64, String)) -> Result<Changes, Error> {
        let query = "SELECT version, stamp, CASE WHEN version > $1 THEN keys END, has_names
                     FROM changes WHERE version >= $1 ORDER BY version LIMIT $2";
        let query = sqlx::query_as::<_, (i64, String, Option<String>, bool)>(query);
        let mut rows = query.bind(seen.0).bind(MAX_BACKLOG as i64 + 1).fetch(&mut self.connection);
        if rows.try_next().await?.is_none_or(|(version, stamp, ..)| (version, stamp) != seen) {
            return Ok(Changes::Broken);
        }
        let (mut keys, mut has_names, mut count, mut bytes) = (BTreeSet::new(), false, 0, 0);
        while let Some((version, stamp, logged, names)) = rows.try_next().await? {
            (count, bytes) = (count + 1, bytes + logged.as_ref().map_or(0, String::len));
            let Some(logged) = logged.filter(|_| count < MAX_BACKLOG && bytes <= MAX_BACKLOG_BYTES) else {
                return Ok(Changes::Unknown);
            };
            keys.extend(
                serde_json::from_str::<Vec<EntityKey>>(&logged)
                    .map_err(|_| Invalid("the log of changes is damaged".into()))?,
            );
            (seen, has_names) = ((version, stamp), has_names || names);
        }
        self.seen = Some(seen);
        Ok(Changes::Known { keys, has_names })
    }

    /// Up to 10,000 entities.
    pub async fn load_all(&mut self, keys: &[&EntityKey]) -> Result<Vec<Stored>, Error> {
        in_time(async { load_all!(&mut self.connection, keys) }).await
    }

    pub async fn names(&mut self) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
        in_time(async {
            Ok(crate::scans::by_type(
                sqlx::query_as(crate::scans::NAMES).fetch_all(&mut self.connection).await?,
            ))
        })
        .await
    }

    /// Removes those of the reports that have not changed, and the changes that all replicas have settled.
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
