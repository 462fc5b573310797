//! Drives the protocol's state machine: feeds it connections, reads and writes, and does what it says.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use attrium_coherence::authority::{Output, SessionId, WriteId};
use attrium_coherence::{Catalog, Down, Layout, Page, Up};
use attrium_model::{Attributes, Entity, EntityKey, clock};
use attrium_store::Store;
use attrium_transport::{Inbox, Outbox, Stream, frames};
use dashmap::DashMap;
use tokio::sync::{Semaphore, oneshot};

use crate::advisor::Advisor;
use crate::origins::Origin;
use crate::{Usage, metrics};

type Machine = attrium_coherence::Authority<Advisor>;

pub struct Hub {
    /// Held from the start of a transaction until the sidecars have been told of it.
    pub turn: Arc<tokio::sync::Mutex<()>>,
    /// By the type of their entities.
    pub origins: HashMap<String, Arc<Origin>>,
    runtime: tokio::runtime::Handle,
    store: Store,
    state: Mutex<State>,
    connections: DashMap<SessionId, Connection>,
    /// Searches get some of the store's readers, so that decisions always have the rest.
    listing: Semaphore,
}

struct State {
    machine: Machine,
    /// What to do when each write is done.
    writes: HashMap<WriteId, Box<dyn FnOnce() + Send>>,
    next_write: WriteId,
    usage: Usage,
}

impl State {
    fn expect(&mut self, done: impl FnOnce() + Send + 'static) -> WriteId {
        self.next_write += 1;
        self.writes.insert(self.next_write, Box::new(done));
        self.next_write
    }

    fn note(&mut self, before: &Attributes, after: &Entity) {
        if self.machine.catalog().observes {
            self.usage.write(after.key.type_name(), before, &after.attributes);
        }
    }
}

/// Dropping it closes the connection.
struct Connection {
    outbox: Outbox<Down>,
    _open: oneshot::Sender<()>,
}

impl Hub {
    pub fn start(store: Store, origins: HashMap<String, Arc<Origin>>, machine: Machine) -> Arc<Self> {
        LazyLock::force(&metrics::WRITE_SECONDS);
        let state =
            Mutex::new(State { machine, writes: HashMap::new(), next_write: 0, usage: Usage::default() });
        let hub = Arc::new(Self {
            turn: Arc::default(),
            origins,
            runtime: tokio::runtime::Handle::current(),
            store,
            state,
            connections: DashMap::new(),
            listing: Semaphore::new(2),
        });
        tokio::spawn(hub.clone().keep_time());
        hub
    }

    /// Serves one sidecar until its connection ends.
    pub async fn serve(self: Arc<Self>, stream: Box<dyn Stream>, metered: bool) {
        let (inbox, outbox) = frames(stream, metered);
        let (open, closed) = oneshot::channel();
        let session = self.with(|state| {
            let session = state.machine.handle_connect(clock::now());
            self.connections.insert(session, Connection { outbox, _open: open });
            session
        });
        let error = tokio::select! {
            _ = closed => return,
            error = self.listen(session, inbox) => error,
        };
        if self.connections.remove(&session).is_some() {
            tracing::info!(session, "lost a sidecar: {error}");
        }
    }

    /// Tells the sidecars of a committed write, and calls `done` when it may be acknowledged.
    pub fn publish(
        self: &Arc<Self>,
        before: &Attributes,
        after: &Entity,
        done: impl FnOnce() + Send + 'static,
    ) {
        self.with(|state| {
            let write = state.expect(done);
            state.note(before, after);
            state.machine.handle_write(write, before, after, clock::now());
        });
    }

    /// Tells the sidecars of one change among many. The predictor is spared our own records.
    pub fn tell(self: &Arc<Self>, before: Option<&Attributes>, after: &Entity) {
        let before = before.filter(|_| !after.key.type_name().starts_with("__"));
        self.with(|state| {
            before.inspect(|before| state.note(before, after));
            state.machine.handle_change(before, after);
        });
    }

    pub fn own(self: &Arc<Self>, type_name: &str, names: BTreeSet<String>) {
        self.with(|state| state.machine.handle_names(type_name, names.iter().map(String::as_str)));
    }

    pub fn tracks(self: &Arc<Self>, key: &EntityKey) -> bool {
        self.with(|state| state.machine.tracks(key))
    }

    /// Ends when every sidecar has heard all that was told so far, or has lost its lease.
    pub fn settle(self: &Arc<Self>) -> oneshot::Receiver<()> {
        let (done, settled) = oneshot::channel();
        self.with(|state| {
            let write = state.expect(move || _ = done.send(()));
            state.machine.handle_barrier(write, clock::now());
        });
        settled
    }

    pub fn observed(self: &Arc<Self>) -> (Catalog, Usage) {
        self.with(|state| (state.machine.catalog().clone(), state.usage.clone()))
    }

    pub fn regroup(self: &Arc<Self>, layout: Layout, observes: bool) -> bool {
        let is_new = self.with(|state| state.machine.handle_layout(layout, observes));
        metrics::REGROUPINGS.inc_by(is_new.into());
        is_new
    }

    pub fn advise<T>(self: &Arc<Self>, change: impl FnOnce(&mut Advisor) -> T) -> T {
        self.with(|state| change(&mut state.machine.predictor))
    }

    /// How many sidecars hold a lease.
    pub fn sessions(self: &Arc<Self>) -> usize {
        self.with(|state| state.machine.sessions())
    }

    async fn listen(self: &Arc<Self>, session: SessionId, mut inbox: Inbox<Up>) -> io::Error {
        loop {
            let handle =
                |message| self.with(|state| state.machine.handle_message(session, message, clock::now()));
            if let Err(error) =
                inbox.receive().await.and_then(|message| handle(message).map_err(io::Error::other))
            {
                return error;
            }
            tokio::task::consume_budget().await;
        }
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let (now, mut expired) = (clock::now(), 0);
            let next = self.with(|State { machine, .. }| {
                let before = machine.sessions();
                machine.handle_timeout(now);
                expired = before - machine.sessions();
                machine.poll_timeout(now)
            });
            metrics::EXPIRED_LEASES.inc_by(expired as u64);
            if expired > 0 {
                tracing::warn!(sidecars = expired, "leases ran out with no renewal");
            }
            // The timer's clock stops while the machine is suspended, and the lease's does not.
            tokio::time::sleep(next.saturating_sub(now).min(Duration::from_secs(1))).await;
        }
    }

    /// Runs an event. Its outputs are acted on under the same lock, so that messages keep their order.
    fn with<T>(self: &Arc<Self>, event: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let result = event(&mut state);
        self.act(&mut state);
        result
    }

    fn act(self: &Arc<Self>, state: &mut State) {
        while let Some(output) = state.machine.poll_output() {
            match output {
                Output::Send(session, message) => {
                    let sent =
                        self.connections.get(&session).map(|connection| connection.outbox.send(&message));
                    if let Some(Err(error)) = sent {
                        tracing::warn!(session, "cut off a sidecar: {error}");
                        self.connections.remove(&session);
                    }
                }
                Output::Close(session) => drop(self.connections.remove(&session)),
                Output::Done(write) => state.writes.remove(&write).into_iter().for_each(|done| done()),
                Output::Used(type_name, names) => state.usage.read(type_name, names),
                Output::Load(key) => self.spawn(|hub| async move {
                    let loaded = match hub.origins.get(key.type_name()) {
                        Some(origin) => origin.load(&key).await,
                        None => logged(hub.store.load(&key).await).map(|stored| stored.entity),
                    };
                    hub.with(|state| state.machine.handle_loaded(&key, loaded));
                }),
                Output::List { session, id, type_name, after } => self.spawn(|hub| async move {
                    let _turn = hub.listing.acquire().await;
                    let page = logged(hub.store.page(&type_name, &after).await)
                        .map(|(entities, more)| Page { entities, more });
                    hub.with(|state| state.machine.handle_listed(session, id, page));
                }),
            }
        }
        metrics::SIDECARS.set(state.machine.sessions() as i64);
        metrics::SUBSCRIPTIONS.set(state.machine.subscriptions() as i64);
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, task: impl FnOnce(Arc<Self>) -> F) {
        self.runtime.spawn(task(self.clone()));
    }
}

fn logged<T>(read: Result<T, attrium_store::Error>) -> Option<T> {
    read.inspect_err(|error| tracing::error!("cannot read the store: {error}")).ok()
}
