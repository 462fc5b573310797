//! Runs a replica's rounds on PostgreSQL. [`attrium_coherence::replica`] says why they are enough.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use attrium_coherence::Replica;
use attrium_coherence::authority::WriteId;
use attrium_coherence::replica::Barrier;
use attrium_model::EntityKey;
use attrium_model::clock::{self, Moment};
use attrium_store::{Changes, Error, Feed, News, Signal, Store};
use attrium_transport::dialer::{Backoff, Endpoint, Role};
use futures_util::StreamExt;
use tokio::sync::{Notify, mpsc, oneshot};

use crate::herald::Herald;
use crate::metrics;

/// With no signal, a lease has this many rounds; while a write waits, they come at least this often.
const ROUNDS: u32 = 8;
const EAGER: Duration = Duration::from_millis(50);
/// How long a write waits, past the longest lease, for a store that has gone away.
const PATIENCE: Duration = Duration::from_secs(10);

enum Command {
    Cover(oneshot::Sender<()>),
    CatchUp(oneshot::Sender<()>),
    Settled(Barrier),
}

/// The other replicas, as the rest of this one sees them.
#[derive(Clone)]
pub struct Peers {
    commands: mpsc::UnboundedSender<Command>,
    longest_lease_millis: Arc<AtomicU64>,
}

impl Peers {
    /// `url` is where sidecars can reach this replica.
    pub fn new(lease: Duration, url: Option<String>) -> Result<(Self, Rounds), Error> {
        let (commands, queue) = mpsc::unbounded_channel();
        let peers = Self { commands, longest_lease_millis: Arc::new((lease.as_millis() as u64).into()) };
        let replica = Replica::new(getrandom::u64().map_err(std::io::Error::other)?.cast_signed(), lease);
        let (writes, next_write, catching_up, tidied) = Default::default();
        Ok((
            peers.clone(),
            Rounds { peers, queue, replica, lease, url, writes, next_write, catching_up, tidied },
        ))
    }

    /// Ends when no sidecar of any replica lacks what is committed by now. Also says how long to wait.
    pub fn cover(&self) -> (oneshot::Receiver<()>, Duration) {
        (
            self.ask(Command::Cover),
            2 * Duration::from_millis(self.longest_lease_millis.load(Ordering::Relaxed)) + PATIENCE,
        )
    }

    /// Ends after a round that begins from now on.
    pub fn catch_up(&self) -> oneshot::Receiver<()> {
        self.ask(Command::CatchUp)
    }

    fn ask(&self, command: fn(oneshot::Sender<()>) -> Command) -> oneshot::Receiver<()> {
        let (done, wait) = oneshot::channel();
        self.commands.send(command(done)).ok();
        wait
    }
}

pub struct Rounds {
    peers: Peers,
    queue: mpsc::UnboundedReceiver<Command>,
    replica: Replica,
    lease: Duration,
    url: Option<String>,
    writes: HashMap<WriteId, oneshot::Sender<()>>,
    next_write: WriteId,
    catching_up: Vec<oneshot::Sender<()>>,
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
                let wake = |signal| async move {
                    if signal == Signal::Changed { &self.changed } else { &self.settled }.notify_one()
                };
                heard.for_each(wake).await;
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}

impl Rounds {
    pub async fn run(mut self, herald: Herald) {
        let (signals, mut backoff) = (Signals::default(), Backoff::default());
        let rounds = async {
            loop {
                let began = clock::now();
                let Err(error) = self.follow(&herald, &signals).await;
                let cause = format!("cannot reach the store: {error}");
                if herald.hub.with(|state| state.trouble.replace(cause.clone())).is_none() {
                    tracing::error!("{cause}; trying again");
                }
                self.take_commands();
                self.catching_up.clear();
                backoff.pause(clock::now().saturating_sub(began)).await;
            }
        };
        tokio::select! {
            never = rounds => never,
            never = signals.listen(&herald.holdings.store) => match never {},
        }
    }

    /// Runs rounds on one connection, until it fails.
    async fn follow(&mut self, herald: &Herald, signals: &Signals) -> Result<Infallible, Error> {
        let (mut feed, mut is_first) = (herald.holdings.store.feed().await?, true);
        // What was settled before may be numbered otherwise by now.
        self.replica.handle_break(Moment::ZERO);
        loop {
            self.take_commands();
            let news = feed.exchange(self.replica.begin_round(clock::now()), self.url.as_deref()).await?;
            self.tell(herald, &mut feed, &news.changes).await?;
            let longest = news.reports.iter().map(|report| report.lease).fold(news.lease, Duration::max);
            self.peers.longest_lease_millis.store(longest.as_millis() as u64, Ordering::Relaxed);
            if std::mem::take(&mut is_first) || news.changes == Changes::Broken {
                self.replica.handle_break(clock::now() + longest);
            } else if news.lease < self.lease {
                // A report can be lost with the database's memory, and this cannot.
                herald.holdings.store.record_lease(self.lease).await?;
            } else {
                self.finish(herald, &mut feed, news).await?;
                self.rest(signals).await;
            }
        }
    }

    async fn tell(&self, herald: &Herald, feed: &mut Feed, changes: &Changes) -> Result<(), Error> {
        if !matches!(changes, Changes::Known { has_names: false, .. }) {
            feed.names().await?.into_iter().for_each(|(type_name, names)| herald.own(&type_name, names));
        }
        let Changes::Known { keys, .. } = changes else {
            herald.holdings.origins.values().for_each(|origin| origin.forget_all());
            herald.hub.with(|state| state.below().handle_unknown_changes());
            return Ok(());
        };
        for chunk in held(herald, keys).chunks(1000) {
            feed.load_all(chunk).await?.iter().for_each(|stored| herald.tell(None, &stored.entity));
        }
        Ok(())
    }

    async fn finish(&mut self, herald: &Herald, feed: &mut Feed, news: News) -> Result<(), Error> {
        let finished = self.replica.finish_round(news.head, &news.reports, clock::now());
        let had_trouble = herald.hub.with(|state| {
            state.below().handle_vouch(finished.vouched);
            if let Some(barrier) = finished.barrier {
                let commands = self.peers.commands.clone();
                let write = state.when_done(move || _ = commands.send(Command::Settled(barrier)));
                state.below().handle_barrier(write, clock::now());
            }
            state.others = news.urls.into_iter().map(|url| Endpoint { url, role: Role::Authority }).collect();
            state.trouble.take().is_some()
        });
        if had_trouble {
            tracing::info!("reached the store");
        }
        metrics::REPLICAS.set(self.replica.others() as i64 + 1);
        self.catching_up.drain(..).for_each(|done| _ = done.send(()));
        self.acknowledge();
        if !finished.silent.is_empty() || self.tidied + Duration::from_secs(1) < clock::now() {
            self.tidied = clock::now();
            feed.tidy(&finished.silent).await?;
        }
        Ok(())
    }

    async fn rest(&mut self, signals: &Signals) {
        let is_eager = self.replica.has_writes();
        tokio::select! {
            Some(command) = self.queue.recv() => self.take(command),
            () = signals.changed.notified() => {}
            () = signals.settled.notified(), if is_eager => {}
            () = tokio::time::sleep((self.lease / ROUNDS).min(if is_eager { EAGER } else { Duration::from_secs(1) })) => {}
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
            Command::Cover(done) => {
                self.next_write += 1;
                self.writes.insert(self.next_write, done);
                self.replica.handle_write(self.next_write);
            }
            Command::CatchUp(done) => self.catching_up.push(done),
            Command::Settled(barrier) => self.replica.handle_settled(barrier),
        }
    }

    fn acknowledge(&mut self) {
        while let Some(write) = self.replica.poll_done(clock::now()) {
            self.writes.remove(&write).map(|done| done.send(()));
        }
    }
}

/// Tells of the origins' answers among `keys`, and returns the stored entities that sidecars hold.
fn held<'a>(herald: &Herald, keys: &'a BTreeSet<EntityKey>) -> Vec<&'a EntityKey> {
    let is_held = |key: &&EntityKey| match herald.holdings.origins.get(key.type_name()) {
        Some(origin) => (herald.forget(origin, key.id()), false).1,
        None => herald.tracks(key),
    };
    keys.iter().filter(is_held).collect()
}
