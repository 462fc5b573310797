//! What an issuer publishes, keys or metadata, kept up to date.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use attrium_model::clock::{self, Moment};
use attrium_model::text;
use attrium_transport::{Client, MAX_BODY_BYTES};
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;

use crate::metrics;

/// How long the last good copy is used while no newer one can be had.
const MAX_AGE: Duration = Duration::from_secs(86_400);
/// The least time between two fetches that requests caused, or after a fetch that failed.
const PAUSE: Duration = Duration::from_secs(5);

/// Where a document is.
#[derive(Clone)]
pub enum Location {
    File(PathBuf),
    Url(String),
}

impl Location {
    pub fn new(setting: &str, folder: &std::path::Path) -> Self {
        if setting.contains("://") { Self::Url(setting.into()) } else { Self::File(folder.join(setting)) }
    }

    pub fn is_file(&self) -> bool {
        matches!(self, Self::File(_))
    }

    /// Reads the document and parses it. An error says where it is.
    pub async fn read<T>(
        &self,
        client: &Client,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, String> {
        let (place, text) = match self.clone() {
            Self::Url(url) => (url.clone(), client.get(&url).await?),
            Self::File(path) => {
                let place = path.display().to_string();
                let read =
                    move || text::read(&path, MAX_BODY_BYTES as u64).map_err(|problem| problem.one_line());
                (place, tokio::task::spawn_blocking(read).await.map_err(|error| error.to_string())??)
            }
        };
        parse(&text).map_err(|cause| format!("{place}: {cause}"))
    }
}

pub type Load<T> = Box<dyn Fn() -> BoxFuture<'static, Result<T, String>> + Send + Sync>;

struct State<T> {
    /// The last good copy, and when it came.
    good: Option<(Arc<T>, Moment)>,
    /// Why the last fetch failed, if it did.
    failure: Option<String>,
}

pub struct Published<T> {
    load: Load<T>,
    is_file: bool,
    state: ArcSwap<State<T>>,
    /// Held during a fetch. It is when a request may next cause one.
    turn: Mutex<Moment>,
}

impl<T: Send + Sync + 'static> Published<T> {
    /// A file must be good from the start. A URL is not asked before [`Self::keep_fresh`].
    pub async fn new(is_file: bool, load: Load<T>) -> Result<Arc<Self>, String> {
        let good = if is_file { Some((Arc::new(load().await?), clock::now())) } else { None };
        let state = ArcSwap::from_pointee(State { good, failure: None });
        Ok(Arc::new(Self { load, is_file, state, turn: Mutex::default() }))
    }

    pub fn keep_fresh(self: &Arc<Self>) {
        let this = self.clone();
        tokio::spawn(async move {
            loop {
                let turn = this.turn.lock().await;
                this.fetch().await;
                drop(turn);
                let pause = match (this.is_file, this.failure()) {
                    (true, _) => Duration::from_secs(1),
                    (false, Some(_)) => PAUSE,
                    (false, None) => Duration::from_secs(300),
                };
                tokio::time::sleep(pause).await;
            }
        });
    }

    pub fn current(&self) -> Result<Arc<T>, String> {
        let state = self.state.load();
        let good = state.good.as_ref().filter(|(_, at)| clock::now() < *at + MAX_AGE);
        good.map(|(good, _)| good.clone())
            .ok_or_else(|| state.failure.clone().unwrap_or_else(|| "an issuer has not answered yet".into()))
    }

    pub fn failure(&self) -> Option<String> {
        self.state.load().failure.clone()
    }

    /// The copy at hand, or a new one if that one does not `suit` and the issuer has not just been
    /// asked. Requests that come during a fetch wait for it.
    pub async fn get(self: &Arc<Self>, suits: impl Fn(&T) -> bool) -> Result<Arc<T>, String> {
        let suitable = || self.current().ok().filter(|copy| suits(copy));
        if let Some(copy) = suitable() {
            return Ok(copy);
        }
        let mut turn = self.turn.lock().await;
        if suitable().is_none() && clock::now() >= *turn {
            // Set before as well, so that a client who hangs up has still used the turn.
            *turn = clock::now() + PAUSE;
            self.fetch().await;
            // Only the issuer can make a fetch succeed in this way, so that one costs no turn.
            *turn = if suitable().is_some() { Moment::ZERO } else { clock::now() + PAUSE };
        }
        self.current()
    }

    async fn fetch(&self) {
        let (loaded, before) = ((self.load)().await, self.state.load_full());
        if !self.is_file {
            metrics::count_fetch(loaded.is_ok());
        }
        self.state.store(Arc::new(match loaded {
            Ok(copy) => State { good: Some((Arc::new(copy), clock::now())), failure: None },
            Err(cause) => {
                if before.failure.as_ref() != Some(&cause) {
                    tracing::warn!("{}; trying again", cause.replace(char::is_control, " "));
                }
                State { good: before.good.clone(), failure: Some(cause) }
            }
        }));
    }
}
