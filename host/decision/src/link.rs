//! The connection to the authority: one task that drives the protocol's state machine, and
//! reconnects for as long as the sidecar runs.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::sidecar::{Answer, Ask, Local, Output};
use attrium_coherence::{Down, Page, Sidecar, Up, View};
use attrium_model::clock::{self, Moment};
use attrium_transport::dialer::{Backoff, CONNECT_TIME, Dialer};
use attrium_transport::{Inbox, Outbox, Stream, frames};
use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::cache::Cache;
use crate::metrics;
use crate::watch::{Watch, Watches};

type Connecting = BoxFuture<'static, io::Result<(Box<dyn Stream>, Moment)>>;

/// Makes a connection, and says when it sent the request that the authority opened a session on.
pub enum Connector {
    InProcess(Box<dyn Fn() -> Connecting + Send + Sync>),
    Network(Arc<Dialer>),
}

impl Connector {
    async fn connect(&self) -> io::Result<(Box<dyn Stream>, Moment)> {
        match self {
            Self::InProcess(connect) => connect().await,
            Self::Network(dialer) => dialer.dial().await,
        }
    }

    async fn nearer(&self) {
        match self {
            Self::InProcess(_) => std::future::pending().await,
            Self::Network(dialer) => dialer.nearer().await,
        }
    }
}

type Waiter = oneshot::Sender<Answer>;

enum Command {
    Ask(Vec<(Ask, Waiter)>),
    List { type_name: String, after: String, waiter: Waiter },
    Report { type_name: String, names: Vec<String> },
}

#[derive(Clone, PartialEq, Eq)]
enum Status {
    /// Decisions wait for the outcome.
    Connecting,
    /// With the session's number. It is sent again whenever the lease is renewed.
    Up(u64),
    /// The last attempt failed, so decisions fail at once rather than queue.
    Down(String),
}

pub struct Link {
    pub(crate) watches: Arc<Watches>,
    local: Arc<Local<Cache>>,
    commands: mpsc::UnboundedSender<Command>,
    status: watch::Receiver<Status>,
    stop: CancellationToken,
}

impl Link {
    pub fn start(connector: Connector, cache_bytes: u64) -> Self {
        let (local, stop) = (Arc::new(Local::new(Cache::new(cache_bytes))), CancellationToken::new());
        let ((commands, queue), (report, status)) =
            (mpsc::unbounded_channel(), watch::channel(Status::Connecting));
        let watches = Arc::<Watches>::default();
        let driver = Driver {
            watches: watches.clone(),
            machine: Sidecar::new(local.clone()),
            local: local.clone(),
            queue,
            report,
            stop: stop.clone(),
        };
        tokio::spawn(driver.run(connector));
        Self { watches, local, commands, status, stop }
    }

    /// Gives up the lease, so that no write waits for this sidecar.
    pub async fn close(&self) {
        self.stop.cancel();
        self.status.clone().wait_for(|_| false).await.ok();
    }

    /// Whether stored attributes can be shown to be fresh now, and if not, why.
    pub fn readiness(&self) -> Result<(), String> {
        match &*self.status.borrow() {
            Status::Up(_) if clock::now() < self.local.standing().until => Ok(()),
            Status::Down(cause) => Err(cause.clone()),
            _ => Err("connecting to the authority".into()),
        }
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn measure(&self) {
        metrics::CACHE_BYTES.set(self.local.copies.bytes().try_into().unwrap_or(i64::MAX));
        metrics::LEASE_SECONDS.set(self.local.standing().until.saturating_sub(clock::now()).as_secs_f64());
    }

    /// Waits for a lease that runs past `began`.
    pub async fn lease(&self, began: Moment) -> Result<(), String> {
        self.wait(|_| began < self.local.standing().until).await.map(drop)
    }

    pub(crate) fn report(&self, type_name: String, names: Vec<String>) {
        self.commands.send(Command::Report { type_name, names }).ok();
    }

    pub(crate) fn watch(&self, expires: i64) -> Watch {
        Watch::new(self.watches.clone(), self.local.clone(), expires)
    }

    pub(crate) fn local(&self) -> &Local<Cache> {
        &self.local
    }

    /// Fetches into a view. If the connection is lost meanwhile, it waits for the next instead, and
    /// the decision finds what it still lacks.
    pub(crate) async fn fetch(&self, view: &mut View, asks: Vec<Ask>) -> Result<(), String> {
        self.wait(|_| true).await?;
        let (waiters, answers): (Vec<_>, Vec<_>) = asks.iter().map(|_| oneshot::channel()).unzip();
        self.commands.send(Command::Ask(asks.into_iter().zip(waiters).collect())).ok();
        for answer in answers {
            match answer.await.unwrap_or(Answer::Lost) {
                Answer::Fetched(fetched) => view.accept(fetched),
                Answer::Lost => return self.wait(|session| session > view.session()).await.map(drop),
                _ => return Err(FAILED.into()),
            }
        }
        Ok(())
    }

    pub(crate) async fn list(&self, type_name: &str, after: &str) -> Result<Page, String> {
        let mut lost = 0;
        loop {
            let session = self.wait(|session| session > lost).await?;
            let (waiter, answer) = oneshot::channel();
            self.commands
                .send(Command::List { type_name: type_name.into(), after: after.into(), waiter })
                .ok();
            match answer.await.unwrap_or(Answer::Lost) {
                Answer::Page(page) => return Ok(page),
                Answer::Lost => lost = session,
                _ => return Err(FAILED.into()),
            }
        }
    }

    /// Waits for a session that `suits`, unless connecting fails first.
    async fn wait(&self, suits: impl Fn(u64) -> bool) -> Result<u64, String> {
        let mut status = self.status.clone();
        loop {
            match &*status.borrow_and_update() {
                Status::Up(session) if suits(*session) => return Ok(*session),
                Status::Down(cause) => return Err(cause.clone()),
                _ => {}
            }
            status.changed().await.map_err(|_| "the sidecar is stopping")?;
        }
    }
}

const FAILED: &str = "the authority is overloaded, or cannot read its store or an origin";

struct Driver {
    watches: Arc<Watches>,
    machine: Sidecar<Cache, Waiter>,
    local: Arc<Local<Cache>>,
    queue: mpsc::UnboundedReceiver<Command>,
    report: watch::Sender<Status>,
    stop: CancellationToken,
}

impl Driver {
    async fn run(mut self, connector: Connector) {
        let (stop, mut backoff) = (self.stop.clone(), Backoff::default());
        while let Some(connected) = stop.run_until_cancelled(connector.connect()).await {
            let (attempted, session) = (clock::now(), self.local.standing().session);
            let ended = match connected {
                Ok((stream, began)) => self.session(stream, began, &connector).await,
                Err(error) => Err(error),
            };
            let Err(error) = ended else { continue };

            let was_up = self.local.standing().session > session;
            let status = if was_up {
                Status::Connecting
            } else {
                Status::Down(format!("cannot connect to the authority: {error}"))
            };
            match (self.report.send_replace(status.clone()), &status) {
                (before, Status::Down(cause)) if before != status => tracing::warn!("{cause}; trying again"),
                (_, Status::Connecting) => tracing::warn!("lost the authority: {error}"),
                _ => {}
            }
            self.machine.handle_disconnect();
            self.flush(None).ok();
            while self.queue.try_recv().is_ok() {}
            stop.run_until_cancelled(backoff.pause(if was_up {
                clock::now().saturating_sub(attempted)
            } else {
                Duration::ZERO
            }))
            .await;
        }
    }

    /// Runs one connection until it fails, the sidecar stops, or another endpoint is nearer.
    async fn session(
        &mut self,
        stream: Box<dyn Stream>,
        began: Moment,
        connector: &Connector,
    ) -> io::Result<()> {
        let (mut inbox, outbox): (Inbox<Down>, Outbox<Up>) = frames(stream, true);
        self.machine.handle_connect(began);
        self.machine
            .handle_message(timeout(CONNECT_TIME, inbox.receive()).await??)
            .map_err(io::Error::other)?;
        let session = self.local.standing().session;
        metrics::SESSIONS.inc();
        if matches!(self.report.send_replace(Status::Up(session)), Status::Down(_)) || session > 1 {
            tracing::info!("connected to the authority");
        }

        let mut nearer = std::pin::pin!(connector.nearer());
        loop {
            self.machine.handle_timeout(clock::now());
            self.flush(Some(&outbox))?;
            let due = self.machine.poll_timeout().unwrap_or_default().saturating_sub(clock::now());
            tokio::select! {
                message = inbox.receive() => {
                    let message = message?;
                    let is_news = matches!(message, Down::Grant { .. } | Down::Regrouped { .. });
                    self.machine.handle_message(message).map_err(io::Error::other)?;
                    if is_news {
                        self.report.send_replace(Status::Up(self.local.standing().session));
                    }
                }
                Some(command) = self.queue.recv() => match command {
                    Command::Ask(asks) => asks.into_iter().for_each(|(ask, waiter)| self.machine.ask(ask, waiter)),
                    Command::Report { type_name, names } => self.machine.report(type_name, names),
                    Command::List { type_name, after, waiter } => self.machine.list(type_name, after, waiter),
                },
                // The timer's clock stops while the machine is suspended, and the lease's does not.
                () = sleep(due.min(Duration::from_secs(1))) => {}
                () = self.stop.cancelled() => break,
                () = &mut nearer => break,
            }
        }
        self.report.send_replace(Status::Connecting);
        self.machine.release(clock::now());
        self.flush(Some(&outbox)).ok();
        outbox.finish().await;
        Ok(())
    }

    fn flush(&mut self, outbox: Option<&Outbox<Up>>) -> io::Result<()> {
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Send(message) => outbox.map_or(Ok(()), |outbox| outbox.send(&message))?,
                Output::Answer(waiter, answer) => drop(waiter.send(answer)),
                Output::Switched(from, to) => metrics::count_switch(from, to),
                Output::Outdated(key) => self.watches.end(key.as_ref()),
                Output::Stalled => return Err(io::Error::other("the lease ran out with no renewal")),
            }
        }
        Ok(())
    }
}
