//! How replicas on PostgreSQL hear of each other's writes, and of each other.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::Names;
use attrium_coherence::replica::Report;
use attrium_model::{EntityKey, Invalid, Moment};
use attrium_system::clock;
use futures_util::TryStreamExt;
use sqlx::{Executor, PgConnection};

use super::connection::{connect, pools};
use super::shared::Shared;
use super::signals::Signal;
use crate::backend::ServerId;
use crate::error::Error;
use crate::index::holders::load_with_holders;
use crate::index::reader::Reader;
use crate::rows::{NAMES, Stored, by_type, millis};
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

/// A replica's connection for its rounds. It is never reconnected, so while it lasts the database has not been
/// restarted. That is why reports need not wait for the disk.
pub struct Feed {
    connection: PgConnection,
    server: ServerId,
    shared: Arc<Shared>,
    /// The version and the stamp of the last change that was read.
    seen: Option<(i64, String)>,
    settled: u64,
}

impl Store {
    fn shared(&self) -> Result<&Arc<Shared>, Error> {
        self.shared.as_ref().ok_or(Error::NotShared)
    }

    /// Connects a feed to the server that has the address now. From then on, all reads and writes go to that server.
    pub async fn feed(&self) -> Result<Feed, Error> {
        let shared = self.shared()?.clone();
        let began = clock::now();
        let (mut connection, server) = connect(shared.options()).await?;
        in_time(async { Ok(connection.execute("SET synchronous_commit = off").await?) }).await?;
        if server != self.pools().server {
            let old = self.pools.swap(pools(shared.options(), server).into());
            old.is_replaced.send_replace(true);
            tokio::spawn(async move { old.close().await });
        }
        shared.note(server, began);
        Ok(Feed { connection, server, shared, seen: None, settled: 0 })
    }

    /// Sends this process's signals, and passes all replicas' to `heard`, until the connection for them fails.
    pub async fn exchange_signals(&self, heard: impl Fn(Signal)) -> Result<Infallible, Error> {
        let shared = self.shared()?;
        shared.signals.exchange(shared.options(), heard).await
    }
}

impl Feed {
    pub fn server(&self) -> ServerId {
        self.server
    }

    /// When the store's address was last known to lead to this feed's server. It fails if it leads elsewhere.
    pub fn confirmed(&self) -> Result<Moment, Error> {
        self.shared.confirmed(self.server)
    }

    /// Writes a replica's report, and only then reads. So if a replica starts while another commits a write, at
    /// least one of them sees the other. This and all reads until [`Self::end_reading`] see one state of the store.
    pub async fn exchange(&mut self, own: Report, url: Option<&str>) -> Result<News, Error> {
        in_time(async {
            self.report(own, url).await?;
            self.connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
            let (head, changes) = self.changes().await?;
            self.news(head, changes).await
        })
        .await
    }

    pub async fn end_reading(&mut self) -> Result<(), Error> {
        in_time(async { Ok(self.connection.execute("COMMIT").await?) }).await?;
        Ok(())
    }

    async fn report(&mut self, own: Report, url: Option<&str>) -> Result<(), Error> {
        let query = "INSERT INTO replicas VALUES ($1, $2, $3, $4, $5)
                     ON CONFLICT (id) DO UPDATE SET round = excluded.round, settled = excluded.settled";
        let query = sqlx::query(query)
            .bind(own.replica)
            .bind(own.round.cast_signed())
            .bind(own.settled.cast_signed());
        query.bind(millis(own.lease)).bind(url).execute(&mut self.connection).await?;
        if std::mem::replace(&mut self.settled, own.settled) != own.settled {
            self.shared.signals.send(Signal::Settled);
        }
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

    /// Loads entities, unless they take more than `max_bytes` together.
    pub async fn load_all(
        &mut self,
        keys: &[&EntityKey],
        max_bytes: usize,
    ) -> Result<Option<Vec<Stored>>, Error> {
        load_with_holders(&mut Reader::Postgres(&mut self.connection), keys, max_bytes).await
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
