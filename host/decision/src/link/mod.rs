//! The connection to the authority, as decisions use it. The task in `driver` keeps it open.

mod backlog;
pub(crate) mod connector;
mod driver;
pub(crate) mod status;

use std::sync::Arc;

use attrium_coherence::sidecar::{Answered, FetchRequest, Listed, Local, Response};
use attrium_coherence::{IndexRequest, Sidecar, View};
use attrium_model::reserved::POLICY_SLOTS;
use attrium_model::{EntityKey, Moment};
use attrium_system::clock;
use attrium_transport::Reporter;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use self::backlog::Backlog;
pub use self::connector::Connector;
use self::driver::{Command, Driver};
pub use self::status::LinkError;
use self::status::Status;
use crate::cache::Cache;
use crate::metrics;
use crate::watch::{Watch, Watches};

pub struct Link {
    watches: Arc<Watches>,
    local: Arc<Local<Cache>>,
    commands: mpsc::UnboundedSender<Command>,
    status: watch::Receiver<Status>,
    stop: CancellationToken,
    pub(crate) backlog: Backlog,
}

impl Link {
    pub fn start(connector: Connector, cache_bytes: u64, reporter: Reporter) -> Self {
        let local = Arc::new(Local::new(Cache::new(cache_bytes)));
        let stop = CancellationToken::new();
        let (commands, queue) = mpsc::unbounded_channel();
        let (report, status) = watch::channel(Status::Connecting);
        let watches = Arc::<Watches>::default();
        let driver = Driver {
            watches: watches.clone(),
            machine: Sidecar::new(local.clone()),
            local: local.clone(),
            queue,
            report,
            reporter,
            stop: stop.clone(),
        };
        tokio::spawn(driver.run(connector));
        Self { watches, local, commands, status, stop, backlog: Backlog::default() }
    }

    /// Gives up the lease, so that no write waits for this sidecar.
    pub async fn close(&self) {
        self.stop.cancel();
        // The driver drops its end of the status when it has finished.
        self.status.clone().wait_for(|_| false).await.ok();
    }

    /// Fails if stored attributes cannot be shown to be fresh now.
    pub fn readiness(&self) -> Result<(), LinkError> {
        match &*self.status.borrow() {
            Status::Up(_) if clock::now() < self.local.lease_state().until => Ok(()),
            Status::Down(cause) => Err(cause.clone()),
            _ => Err(LinkError::Connecting),
        }
    }

    /// Whether `max_stale` still covers the present outage, and that of the published set too if `needs_published_set`.
    pub fn is_outage_covered(&self, needs_published_set: bool) -> bool {
        let state = self.local.lease_state();
        let layout = &state.catalog.layout;
        let mut allowance = layout.outage_allowance();
        if needs_published_set {
            allowance =
                allowance.min(layout.handling_of(POLICY_SLOTS.type_name, POLICY_SLOTS.attribute).max_stale);
        }
        allowance.is_some_and(|limit| state.is_within(limit, clock::now()))
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn update_gauges(&self) {
        metrics::CACHE_BYTES.set(self.local.cache.bytes().try_into().unwrap_or(i64::MAX));
        metrics::LEASE_SECONDS.set(self.local.lease_state().until.saturating_sub(clock::now()).as_secs_f64());
    }

    /// Waits for a lease that runs past `began`.
    pub async fn lease(&self, began: Moment) -> Result<(), LinkError> {
        self.wait_for_session(|_| began < self.local.lease_state().until).await?;
        Ok(())
    }

    /// Ends the watches over an entity, or with `None` all of them.
    pub(crate) fn end_watches(&self, key: Option<&EntityKey>) {
        self.watches.end(key);
    }

    /// Tells the authority that a decision read these attributes together.
    pub(crate) fn report(&self, type_name: String, names: Vec<String>) {
        self.commands.send(Command::Report { type_name, names }).ok();
    }

    pub(crate) fn watch(&self, expires: i64) -> Watch {
        Watch::new(self.watches.clone(), self.local.clone(), expires)
    }

    pub(crate) fn local(&self) -> &Arc<Local<Cache>> {
        &self.local
    }

    /// Fetches into a view. If the connection is lost meanwhile, this returns when the next one is open, and the
    /// decision's next round finds what is still lacking.
    pub(crate) async fn fetch(&self, view: &mut View, request: FetchRequest) -> Result<(), LinkError> {
        let _awaited = self.backlog.add(request.entities());
        self.wait_for_session(|_| true).await?;
        let (waiter, response) = oneshot::channel();
        self.commands.send(Command::Fetch(request, waiter)).ok();
        match response.await.unwrap_or(Response::Lost) {
            Response::Fetched(fetched) => view.accept(fetched),
            Response::Lost => {
                self.wait_for_session(|session| session > view.session()).await?;
            }
            _ => return Err(LinkError::Refused),
        }
        Ok(())
    }

    pub(crate) async fn list(&self, type_name: &str, after: &str) -> Result<Listed, LinkError> {
        let command = |waiter| Command::List { type_name: type_name.into(), after: after.into(), waiter };
        match self.send_until_answered(command).await? {
            Response::Listed(listed) => Ok(listed),
            _ => Err(LinkError::Refused),
        }
    }

    pub(crate) async fn ask_index(&self, request: IndexRequest) -> Result<Answered, LinkError> {
        match self.send_until_answered(|waiter| Command::Ask(request.clone(), waiter)).await? {
            Response::Answered(answered) => Ok(answered),
            _ => Err(LinkError::Refused),
        }
    }

    /// Sends a command, and sends it again in the next session if the connection is lost.
    async fn send_until_answered(
        &self,
        command: impl Fn(oneshot::Sender<Response>) -> Command,
    ) -> Result<Response, LinkError> {
        let mut lost_session = 0;
        loop {
            let session = self.wait_for_session(|session| session > lost_session).await?;
            let (waiter, response) = oneshot::channel();
            self.commands.send(command(waiter)).ok();
            match response.await.unwrap_or(Response::Lost) {
                Response::Lost => lost_session = session,
                response => return Ok(response),
            }
        }
    }

    /// Waits for a session whose number `suits`, unless an attempt to connect fails first.
    async fn wait_for_session(&self, suits: impl Fn(u64) -> bool) -> Result<u64, LinkError> {
        let mut status = self.status.clone();
        loop {
            match &*status.borrow_and_update() {
                Status::Up(session) if suits(*session) => return Ok(*session),
                Status::Down(cause) => return Err(cause.clone()),
                _ => {}
            }
            status.changed().await.map_err(|_| LinkError::Stopping)?;
        }
    }
}
