//! Drives the protocol's state machine: feeds it connections, reads and writes, and does what it says.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use attrium_archive::{Full, Log};
use attrium_coherence::authority::{Output, SessionId, WriteId};
use attrium_coherence::{Access, Catalog, Down, Garbled, Up};
use attrium_model::clock::{self, Moment};
use attrium_runtime::Predictor;
use attrium_transport::dialer::{CONNECT_TIME, Endpoint};
use attrium_transport::{Inbox, Outbox, Stream, frames};
use dashmap::DashMap;
use tokio::sync::{Notify, oneshot};

use crate::advisor::Advisor;
use crate::consumers::{Consumers, Credential};
use crate::holdings::Holdings;
use crate::records::Releases;
use crate::relay::Above;
use crate::{Recorder, Usage, metrics};

/// The side of an authority or a relay that sidecars see.
pub struct Hub {
    pub log: Log,
    runtime: tokio::runtime::Handle,
    state: Mutex<State>,
    connections: DashMap<SessionId, Connection>,
    /// Tells the timer that something may be due sooner.
    pub(crate) timer: Notify,
}

pub(crate) enum Machine {
    Owner(Box<attrium_coherence::Authority<Advisor>>, Arc<Holdings>),
    Relay(Box<Above>),
}

pub(crate) struct State {
    pub machine: Machine,
    pub usage: Usage,
    pub consumers: Arc<Consumers>,
    /// Why a replica or a relay cannot vouch for a lease, and the others that it has heard of.
    pub trouble: Option<String>,
    pub others: Vec<Endpoint>,
    /// What to do when each write is done.
    writes: HashMap<WriteId, Box<dyn FnOnce() + Send>>,
    next_write: WriteId,
}

impl State {
    /// The half that speaks to sidecars. A relay's takes no event directly.
    pub fn below(&mut self) -> &mut attrium_coherence::Authority<Advisor> {
        match &mut self.machine {
            Machine::Owner(owner, _) => owner,
            Machine::Relay(above) => &mut above.relay.below,
        }
    }

    pub fn when_done(&mut self, done: impl FnOnce() + Send + 'static) -> WriteId {
        self.next_write += 1;
        self.writes.insert(self.next_write, Box::new(done));
        self.next_write
    }

    pub fn expect(&mut self) -> (WriteId, oneshot::Receiver<()>) {
        let (done, wait) = oneshot::channel();
        (self.when_done(move || _ = done.send(())), wait)
    }

    /// Whoever waits hears that it will never be done.
    pub fn abandon_waits(&mut self) {
        self.writes.clear();
    }

    fn handle_message(&mut self, session: SessionId, message: Up) -> Result<(), Garbled> {
        match &mut self.machine {
            Machine::Owner(owner, _) => owner.handle_message(session, message, clock::now()),
            Machine::Relay(above) => above.handle_below(session, message),
        }
    }

    fn poll_output(&mut self) -> Option<Output> {
        match &mut self.machine {
            Machine::Owner(owner, _) => owner.poll_output(),
            Machine::Relay(above) => above.poll_output(),
        }
    }
}

/// Dropping it closes the connection.
struct Connection {
    outbox: Outbox<Down>,
    credential: Option<Credential>,
    releases: Option<Releases>,
    _open: oneshot::Sender<()>,
}

impl Connection {
    fn send(&mut self, message: &Down) -> io::Result<()> {
        self.releases
            .as_mut()
            .map_or(Ok(()), |releases| releases.send(message))
            .map_err(|Full(cause)| io::Error::other(cause))?;
        self.outbox.send(message)
    }
}

impl Hub {
    pub(crate) fn start(machine: Machine, log: Log) -> Arc<Self> {
        LazyLock::force(&metrics::WRITE_SECONDS);
        let (usage, consumers, trouble, others, writes, next_write) = Default::default();
        let state = Mutex::new(State { machine, usage, consumers, trouble, others, writes, next_write });
        let hub = Arc::new(Self {
            log,
            runtime: tokio::runtime::Handle::current(),
            state,
            connections: DashMap::new(),
            timer: Notify::new(),
        });
        tokio::spawn(hub.clone().keep_time());
        hub
    }

    /// Whether it can grant a lease now, and if not, why.
    pub fn readiness(self: &Arc<Self>) -> Result<(), String> {
        self.with(|state| match state.trouble.clone() {
            None if clock::now() < state.below().vouched() => Ok(()),
            trouble => Err(trouble
                .unwrap_or_else(|| "it has not heard from its store or its upstream within a lease".into())),
        })
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn measure(self: &Arc<Self>) {
        metrics::READY.set(self.readiness().is_ok().into());
        self.with(|state| state.above().map(|above| above.measure()));
    }

    /// The first `most` sidecars and relays that hold a lease, with what is left of it.
    pub fn leases(self: &Arc<Self>, most: usize) -> Vec<(SessionId, Access, Duration)> {
        let left = |end: Moment| end.saturating_sub(clock::now());
        self.with(|state| {
            state
                .below()
                .leases()
                .take(most)
                .map(|(id, access, end)| (id, access.clone(), left(end)))
                .collect()
        })
    }

    /// Subscriptions stay as they are, and the new predictor chooses from the next message on.
    pub fn swap_predictor(self: &Arc<Self>, predictor: Predictor) {
        drop(self.with(|state| std::mem::replace(&mut state.below().predictor.plugin, predictor)));
    }

    /// Closes each connection whose token no longer gives what it gave.
    pub fn admit(self: &Arc<Self>, consumers: Consumers) {
        self.with(|state| {
            self.connections.retain(|_, connection| {
                connection.credential.as_ref().is_none_or(|known| consumers.honours(known))
            });
            state.consumers = consumers.into();
        });
    }

    pub fn close(self: &Arc<Self>) {
        self.with(|state| state.below().predictor.recorder.take()).into_iter().for_each(Recorder::finish);
    }

    pub(crate) fn catalog(self: &Arc<Self>) -> Catalog {
        self.with(|state| state.below().catalog().clone())
    }

    /// Returns when it has heard of all that a sidecar can have seen elsewhere (*catch up first*).
    pub(crate) async fn catch_up(self: &Arc<Self>) -> Result<(), String> {
        let wait = self.with(|state| match &state.machine {
            _ if state.trouble.is_some() => Err(()),
            Machine::Owner(_, holdings) => Ok(holdings.peers.as_ref().map(|peers| peers.catch_up())),
            Machine::Relay(above) if !above.relay.is_connected() => Err(()),
            Machine::Relay(_) => {
                let (id, wait) = state.expect();
                state.above().into_iter().for_each(|above| above.relay.catch_up(id));
                Ok(Some(wait))
            }
        });
        let has_caught_up = match wait {
            Ok(Some(wait)) => matches!(tokio::time::timeout(CONNECT_TIME / 2, wait).await, Ok(Ok(()))),
            other => other.is_ok(),
        };
        if has_caught_up {
            Ok(())
        } else {
            self.readiness().and(Err("it is behind its store or its upstream".into()))
        }
    }

    /// Serves one sidecar until its connection ends. One with no credential is in this process.
    pub(crate) async fn serve(
        self: Arc<Self>,
        stream: Box<dyn Stream>,
        credential: Option<Credential>,
        arrived: Moment,
    ) {
        let (inbox, outbox) = frames(stream, credential.is_some());
        let (open, closed) = oneshot::channel();
        let session = self.with(|state| {
            let access = match &credential {
                Some(credential) => state.consumers.honours(credential).then_some(&*credential.access)?,
                None => &Access::default(),
            };
            let session = match &mut state.machine {
                Machine::Owner(owner, _) => owner.handle_connect(access, arrived, clock::now()),
                Machine::Relay(above) => above.relay.handle_connect(access, arrived, clock::now())?,
            };
            let releases = credential
                .as_ref()
                .and_then(|credential| Releases::new(&self.log, &credential.access.consumer));
            self.connections.insert(session, Connection { outbox, credential, releases, _open: open });
            Some(session)
        });
        let Some(session) = session else { return };
        self.timer.notify_one();
        let error = tokio::select! {
            _ = closed => return,
            error = self.listen(session, inbox) => error,
        };
        if self.connections.remove(&session).is_some() {
            tracing::info!(session, "lost a sidecar: {error}");
        }
    }

    async fn listen(self: &Arc<Self>, session: SessionId, mut inbox: Inbox<Up>) -> io::Error {
        loop {
            let handle = |message| {
                let is_in_order = self
                    .connections
                    .get_mut(&session)
                    .and_then(|mut known| Some(known.releases.as_mut()?.hear(&message)));
                if is_in_order == Some(false) {
                    return Err(Garbled("two queries have one id"));
                }
                self.with(|state| state.handle_message(session, message))
            };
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
            let now = clock::now();
            let (next, expired) = self.with(|state| {
                let before = state.below().sessions();
                let next = match &mut state.machine {
                    Machine::Owner(owner, _) => (owner.handle_timeout(now), owner.poll_timeout(now)).1,
                    Machine::Relay(above) => {
                        (above.relay.handle_timeout(now), above.relay.poll_timeout(now)).1
                    }
                };
                (next, before - state.below().sessions())
            });
            metrics::EXPIRED_LEASES.inc_by(expired as u64);
            if expired > 0 {
                tracing::warn!(sidecars = expired, "leases ran out with no renewal");
            }
            // The timer's clock stops while the machine is suspended, and the lease's does not.
            tokio::time::timeout(next.saturating_sub(now).min(Duration::from_secs(1)), self.timer.notified())
                .await
                .ok();
        }
    }

    /// Runs an event. Its outputs are acted on under the same lock, so that messages keep their order.
    pub(crate) fn with<T>(self: &Arc<Self>, event: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let result = event(&mut state);
        self.act(&mut state);
        result
    }

    fn act(self: &Arc<Self>, state: &mut State) {
        while let Some(output) = state.poll_output() {
            match (output, &state.machine) {
                (Output::Send(session, message), _) => {
                    let sent =
                        self.connections.get_mut(&session).map(|mut connection| connection.send(&message));
                    if let Some(Err(error)) = sent {
                        tracing::warn!(session, "cut off a sidecar: {error}");
                        self.connections.remove(&session);
                    }
                }
                (Output::Close(session), _) => drop(self.connections.remove(&session)),
                (Output::Done(write), _) => state.writes.remove(&write).into_iter().for_each(|done| done()),
                (Output::Used(type_name, names), _) => state.usage.read(type_name, names),
                (Output::Read(..), _) | (_, Machine::Relay(_)) => {}
                (question, Machine::Owner(_, holdings)) => {
                    drop(self.runtime.spawn(holdings.clone().answer(self.clone(), question)))
                }
            }
        }
        metrics::SIDECARS.set(state.below().sessions() as i64);
        metrics::SUBSCRIPTIONS.set(state.below().subscriptions() as i64);
    }
}
