//! Runs a replica's rounds on PostgreSQL. [`attrium_coherence::replica`] says why they are enough.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use attrium_coherence::{Replica, WriteId};
use attrium_model::Moment;
use attrium_store::{Changes, Error, Feed, News, Signal, Store};
use attrium_system::clock;
use attrium_transport::dialer::{Backoff, Endpoint, Role};
use futures_util::StreamExt;
use tokio::sync::{Notify, mpsc, oneshot};

use super::peers::{Command, Peers};
use super::readiness::NotReady;
use crate::metrics;
use crate::sync::notifier::Notifier;

/// How many rounds a lease has when no signal comes.
const ROUNDS_PER_LEASE: u32 = 8;
/// The longest pause between rounds while a write waits, and at other times.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const IDLE_PAUSE: Duration = Duration::from_secs(1);

pub struct Rounds {
    store: Store,
    notifier: Notifier,
    peers: Peers,
    queue: mpsc::UnboundedReceiver<Command>,
    replica: Replica,
    lease: Duration,
    /// Where sidecars can reach this replica.
    url: Option<String>,
    writes: HashMap<WriteId, oneshot::Sender<()>>,
    last_write: WriteId,
    /// Those who wait for the end of the current round.
    catching_up: Vec<oneshot::Sender<()>>,
    /// When old rows were last removed.
    tidied: Moment,
}

#[derive(Default)]
struct Signals {
    changed: Notify,
    settled: Notify,
}

impl Signals {
    async fn listen(&self, store: &Store) -> Infallible {
        loop {
            if let Ok(heard) = store.signals().await {
                let mut heard = std::pin::pin!(heard);
                while let Some(signal) = heard.next().await {
                    match signal {
                        Signal::Changed => self.changed.notify_one(),
                        Signal::Settled => self.settled.notify_one(),
                    }
                }
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}

impl Rounds {
    pub fn new(
        store: Store,
        notifier: Notifier,
        peers: Peers,
        queue: mpsc::UnboundedReceiver<Command>,
        lease: Duration,
        url: Option<String>,
    ) -> Result<Self, Error> {
        let id = getrandom::u64().map_err(std::io::Error::other)?.cast_signed();
        Ok(Self {
            store,
            notifier,
            peers,
            queue,
            replica: Replica::new(id, lease),
            lease,
            url,
            writes: HashMap::new(),
            last_write: WriteId::default(),
            catching_up: Vec::new(),
            tidied: Moment::ZERO,
        })
    }

    pub async fn run(mut self) {
        let store = self.store.clone();
        let signals = Signals::default();
        let mut backoff = Backoff::default();
        let rounds = async {
            loop {
                let began = clock::now();
                let Err(error) = self.follow(&signals).await;
                let cause = NotReady::Store(error.into());
                if self.notifier.server().handle_trouble(cause.clone()).is_none() {
                    tracing::error!("{cause}; trying again");
                }
                self.take_commands();
                self.catching_up.clear();
                backoff.pause(clock::now().saturating_sub(began)).await;
            }
        };
        tokio::select! {
            never = rounds => never,
            never = signals.listen(&store) => match never {},
        }
    }

    /// Runs rounds on one connection, until it fails.
    async fn follow(&mut self, signals: &Signals) -> Result<Infallible, Error> {
        let mut feed = self.store.feed().await?;
        let mut is_first = true;
        // The store may have been restored while the connection was down, so earlier versions mean nothing now.
        self.replica.handle_break(Moment::ZERO);
        loop {
            self.take_commands();
            let news = feed.exchange(self.replica.begin_round(clock::now()), self.url.as_deref()).await?;
            self.notify(&mut feed, &news.changes).await?;
            let longest = news.reports.iter().map(|report| report.lease).fold(news.lease, Duration::max);
            self.peers.set_longest_lease(longest);
            if std::mem::take(&mut is_first) || news.changes == Changes::Broken {
                self.replica.handle_break(clock::now() + longest);
            } else if news.lease < self.lease {
                // A restart of the database can lose a report, but not the recorded lease.
                self.store.record_lease(self.lease).await?;
            } else {
                self.finish(&mut feed, news).await?;
                self.rest(signals).await;
            }
        }
    }

    /// Notifies this replica's sidecars of what all replicas have written.
    async fn notify(&self, feed: &mut Feed, changes: &Changes) -> Result<(), Error> {
        if !matches!(changes, Changes::Known { has_names: false, .. }) {
            self.notifier.notify_names(&feed.names().await?);
        }
        let Changes::Known { keys, .. } = changes else {
            self.notifier.notify_unknown_changes();
            return Ok(());
        };
        let mut to_load = Vec::new();
        for key in keys {
            if self.notifier.notify_key(key) {
                to_load.push(key);
            }
        }
        for chunk in to_load.chunks(1000) {
            for stored in feed.load_all(chunk).await? {
                self.notifier.notify_change(None, &stored.entity);
            }
        }
        Ok(())
    }

    async fn finish(&mut self, feed: &mut Feed, news: News) -> Result<(), Error> {
        let finished = self.replica.finish_round(news.head, &news.reports, clock::now());
        let server = self.notifier.server();
        let others = news.urls.into_iter().map(|url| Endpoint { url, role: Role::Authority }).collect();
        let had_trouble = server.handle_round(finished.lease_limit, others);
        if let Some(barrier) = finished.barrier {
            let peers = self.peers.clone();
            server.barrier(None, move || peers.report_settled(barrier));
        }
        if had_trouble {
            tracing::info!("reached the store");
        }
        metrics::REPLICAS.set(self.replica.others() as i64 + 1);
        for done in self.catching_up.drain(..) {
            done.send(()).ok();
        }
        self.acknowledge();
        if !finished.silent.is_empty() || self.tidied + Duration::from_secs(1) < clock::now() {
            self.tidied = clock::now();
            feed.tidy(&finished.silent).await?;
        }
        Ok(())
    }

    /// Waits until there is a reason for another round.
    async fn rest(&mut self, signals: &Signals) {
        let is_busy = self.replica.has_writes();
        let pause = (self.lease / ROUNDS_PER_LEASE).min(if is_busy { BUSY_PAUSE } else { IDLE_PAUSE });
        tokio::select! {
            Some(command) = self.queue.recv() => self.take(command),
            () = signals.changed.notified() => {}
            () = signals.settled.notified(), if is_busy => {}
            () = tokio::time::sleep(pause) => {}
        }
    }

    fn take_commands(&mut self) {
        while let Ok(command) = self.queue.try_recv() {
            self.take(command);
        }
        self.acknowledge();
    }

    fn take(&mut self, command: Command) {
        match command {
            Command::Barrier(done) => {
                let id = self.last_write.advance();
                self.writes.insert(id, done);
                self.replica.handle_write(id);
            }
            Command::CatchUp(done) => self.catching_up.push(done),
            Command::Settled(barrier) => self.replica.handle_settled(barrier),
        }
    }

    fn acknowledge(&mut self) {
        while let Some(write) = self.replica.poll_done(clock::now()) {
            if let Some(done) = self.writes.remove(&write) {
                done.send(()).ok();
            }
        }
    }
}
