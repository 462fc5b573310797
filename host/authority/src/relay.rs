//! A relay's connection to its upstream, and the copies that have roamed to it.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::authority::{Output, SessionId};
use attrium_coherence::sidecar::{Copies, Copy, Local};
use attrium_coherence::{Down, Garbled, Relay, Up};
use attrium_model::EntityKey;
use attrium_model::clock::{self, Moment};
use attrium_runtime::Predictor;
use attrium_transport::dialer::{Backoff, CONNECT_TIME, Dialer};
use attrium_transport::{Inbox, Outbox, frames};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::advisor::Advisor;
use crate::hub::{Hub, Machine, State};
use crate::{Recorder, metrics};

pub struct RelaySettings {
    pub dialer: Arc<Dialer>,
    pub cache_bytes: u64,
    /// How long a copy stays with no sidecar asking for it.
    pub idle: Duration,
    pub max_subscriptions: usize,
    pub predictor: Predictor,
    pub recorder: Option<Recorder>,
    pub log: attrium_archive::Log,
}

/// Each copy, with when it was last asked for. A push is no use of it. Only the hub's lock holder
/// inserts, so an old copy never overwrites a newer one.
pub struct Roaming(moka::sync::Cache<EntityKey, (Arc<Copy>, Moment)>);

impl Copies for Roaming {
    fn get(&self, key: &EntityKey) -> Option<Arc<Copy>> {
        self.0.get(key).map(|(copy, _)| copy)
    }

    fn insert(&self, key: EntityKey, copy: Arc<Copy>) {
        let asked = self.0.get(&key).map_or_else(clock::now, |(_, asked)| asked);
        self.0.insert(key, (copy, asked));
    }

    fn keys(&self) -> Vec<EntityKey> {
        self.0.iter().map(|(key, _)| EntityKey::clone(&key)).collect()
    }
}

impl Roaming {
    fn sweep(&self, idle: Duration) {
        let now = clock::now();
        self.0
            .iter()
            .filter(|(_, (_, asked))| *asked + idle <= now)
            .for_each(|(key, _)| self.0.invalidate(&*key));
    }
}

pub struct Above {
    pub relay: Relay<Advisor, Roaming>,
    local: Arc<Local<Roaming>>,
    /// Dropping it ends the connection.
    link: Option<(Outbox<Up>, oneshot::Sender<()>)>,
}

impl Above {
    pub fn handle_below(&mut self, session: SessionId, message: Up) -> Result<(), Garbled> {
        if let Up::Query { key, .. } = &message
            && let Some(copy) = self.local.copies.get(key)
        {
            self.local.copies.0.insert(key.clone(), (copy, clock::now()));
        }
        self.relay.handle_message(session, message, clock::now(), clock::unix_millis())
    }

    /// Sends what is for the upstream, and gives the rest.
    pub fn poll_output(&mut self) -> Option<Output> {
        while let Some(message) = self.relay.poll_above() {
            self.link.take_if(|(outbox, _)| outbox.send(&message).is_err());
        }
        self.link.take_if(|_| self.relay.is_stalled());
        self.relay.poll_output()
    }

    pub fn measure(&self) {
        self.local.copies.0.run_pending_tasks();
        metrics::ROAMED.set(self.local.copies.0.entry_count().try_into().unwrap_or(i64::MAX));
    }
}

impl State {
    pub fn above(&mut self) -> Option<&mut Above> {
        match &mut self.machine {
            Machine::Relay(above) => Some(above),
            Machine::Owner(..) => None,
        }
    }
}

impl Hub {
    /// Starts a relay. It keeps trying to connect, and takes no sidecar until it has.
    pub fn relay(settings: RelaySettings) -> Arc<Self> {
        let RelaySettings { dialer, cache_bytes, idle, max_subscriptions, predictor, recorder, log } =
            settings;
        let copies = moka::sync::Cache::builder()
            .max_capacity(cache_bytes)
            .weigher(|key, (copy, _): &(Arc<Copy>, _)| copy.weight(key));
        let local = Arc::new(Local::new(Roaming(copies.build())));
        let relay = Relay::new(max_subscriptions, Advisor::new(predictor, recorder), local.clone());
        let hub = Self::start(Machine::Relay(Above { relay, local: local.clone(), link: None }.into()), log);
        tokio::spawn(hub.clone().follow(dialer));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(idle / 4).await;
                let local = local.clone();
                tokio::task::spawn_blocking(move || local.copies.sweep(idle)).await.ok();
            }
        });
        hub
    }

    async fn follow(self: Arc<Self>, dialer: Arc<Dialer>) {
        let mut backoff = Backoff::default();
        loop {
            let mut opened = None;
            let Err(error) = self.session(&dialer, &mut opened).await;
            let cause = format!(
                "{} the upstream: {error}",
                if opened.is_some() { "lost" } else { "cannot connect to" }
            );
            let before = self.with(|state| {
                if let Some(above) = state.above() {
                    above.link = None;
                    above.relay.handle_disconnect_above();
                }
                state.abandon_waits();
                state.trouble.replace(cause.clone())
            });
            if before.as_ref() != Some(&cause) {
                tracing::warn!("{cause}; trying again");
            }
            backoff.pause(opened.map(|opened| clock::now().saturating_sub(opened)).unwrap_or_default()).await;
        }
    }

    async fn session(
        self: &Arc<Self>,
        dialer: &Dialer,
        opened: &mut Option<Moment>,
    ) -> io::Result<Infallible> {
        let (stream, began) = dialer.dial().await?;
        let ((mut inbox, outbox), (open, closed)): ((Inbox<Down>, _), _) =
            (frames(stream, true), oneshot::channel());
        let handle = |message| {
            let is_lease = matches!(message, Down::Welcome { .. } | Down::Grant { .. });
            let handled = self.with(|state| {
                if is_lease {
                    (state.trouble, state.others) = (None, dialer.told());
                }
                state.above().map_or(Ok(()), |above| above.relay.handle_above(message, clock::now()))
            });
            is_lease.then(|| self.timer.notify_one());
            handled.map_err(io::Error::other)
        };
        let welcome = timeout(CONNECT_TIME, inbox.receive()).await??;
        self.with(|state| {
            state.above().map(|above| {
                above.relay.handle_connect_above(began);
                above.link = Some((outbox, open));
            })
        });
        handle(welcome)?;
        *opened = Some(clock::now());
        tracing::info!("connected to the upstream");
        let listen = async {
            loop {
                handle(inbox.receive().await?)?;
                tokio::task::consume_budget().await;
            }
        };
        tokio::select! {
            ended = listen => ended,
            _ = closed => Err(io::Error::other("it did not answer within the lease")),
            () = dialer.nearer() => Err(io::Error::other("another is nearer")),
        }
    }
}
