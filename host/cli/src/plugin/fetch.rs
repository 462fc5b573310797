//! Plugins that the settings name by URL or OCI reference. Only a copy that meets its pin is ever kept.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use attrium_model::{Problem, text};
use attrium_runtime::MAX_COMPONENT_BYTES;
use attrium_transport::Client;
use prometheus::{IntCounterVec, register_int_counter_vec};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::registry::{self, Registry, TRANSFER_TIME};
use super::{digest, replace, signature};
use crate::config::{Remote, Source};
use crate::project::Project;

/// How long a start waits for a newer plugin than the one at hand.
const PATIENCE: Duration = Duration::from_secs(5);

#[expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]
static FETCHES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!(
        "attrium_plugin_fetches_total",
        "Looks for a newer plugin at its source.",
        &["result"]
    )
    .expect("unique")
});

impl Source {
    pub async fn download(&self, client: &Client, held: Option<&[u8]>) -> Result<Vec<u8>, String> {
        let download = async {
            match self {
                Self::Url(url) => registry::download(client, url).await,
                Self::Registry(reference) => Registry::new(client, reference).pull(held).await,
            }
        };
        timeout(TRANSFER_TIME, download)
            .await
            .unwrap_or_else(|_| Err(format!("it took more than the limit of {TRANSFER_TIME:?}")))
    }
}

impl Remote {
    /// Returns when it was signed, or 0. `folder` is where `keys` is.
    pub fn verify(&self, plugin: &[u8], folder: &Path) -> Result<i64, String> {
        if self.digest.as_ref().is_some_and(|pin| pin.0 != digest(plugin)) {
            return Err(format!("its digest is {}, which is not the one that is pinned", digest(plugin)));
        }
        let Some(keys) = &self.keys else { return Ok(0) };
        let keys = text::read_json(&folder.join(keys), 1 << 20).map_err(|problem| problem.one_line())?;
        signature::verify(plugin, self.from.name(), &keys)
            .map(|signature| signature.signed)
            .map_err(|cause| cause.0)
    }
}

pub struct Fetcher {
    remote: Remote,
    client: Client,
    folder: PathBuf,
    copy: PathBuf,
}

/// A copy that meets the settings as they are now.
struct Held {
    bytes: Vec<u8>,
    signed: i64,
    is_from_source: bool,
}

impl Fetcher {
    /// Returns once there is a good copy of each plugin.
    pub async fn start_all(project: &Project) -> Result<Vec<Self>, Problem> {
        let mut all = Vec::new();
        for (path, remote) in &project.config.plugins {
            let path = project.folder.join(path.get_ref());
            if path.symlink_metadata().is_ok() {
                return Err(
                    Problem::in_file(&path, "[plugins] names this file too").help("remove one of them")
                );
            }
            project.state.create()?;
            let (client, copy) = (
                Client::for_documents(project.trust(remote.ca.as_ref())?),
                project.places.fetched.get(&path).cloned().unwrap_or_default(),
            );
            let fetcher = Self { remote: remote.clone(), client, folder: project.folder.clone(), copy };
            match fetcher.held() {
                Some(_) if remote.is_pinned() => {}
                Some(_) => fetcher.refresh_within(PATIENCE).await,
                None => fetcher.refresh().await.map_err(|cause| {
                    Problem::in_file(&path, format_args!("{} cannot be used: {cause}", remote.from))
                })?,
            }
            all.push(fetcher);
        }
        Ok(all)
    }

    /// Follows a source that may change. A new copy is then loaded like any changed file.
    pub async fn keep(self) {
        while !self.remote.is_pinned() {
            tokio::time::sleep(self.remote.refresh.map_or(Duration::from_secs(60), |time| time.0)).await;
            self.refresh_within(TRANSFER_TIME).await;
        }
    }

    async fn refresh_within(&self, time: Duration) {
        let cause = timeout(time, self.refresh())
            .await
            .unwrap_or_else(|_| Err(format!("there was no answer within {time:?}")))
            .err();
        FETCHES.with_label_values(&[if cause.is_none() { "ok" } else { "failed" }]).inc();
        cause.inspect(|cause| {
            tracing::warn!("the last good copy of {} stays in use: {cause}", self.remote.from)
        });
    }

    fn origin(&self, bytes: &[u8]) -> Value {
        json!({"format": 1, "from": self.remote.from.to_string(), "digest": digest(bytes)})
    }

    fn held(&self) -> Option<Held> {
        let bytes = text::read_bytes(&self.copy, MAX_COMPONENT_BYTES).ok()?;
        let is_from_source = text::read_json(&self.copy.with_extension("from"), 1 << 20)
            .is_ok_and(|noted| noted == self.origin(&bytes));
        let signed = self
            .remote
            .verify(&bytes, &self.folder)
            .ok()
            .filter(|_| is_from_source || !self.remote.from.is_pinned())?;
        Some(Held { bytes, signed, is_from_source })
    }

    async fn refresh(&self) -> Result<(), String> {
        let held = self.held();
        let bytes = self.remote.from.download(&self.client, held.as_ref().map(|held| &*held.bytes)).await?;
        let signed = self.remote.verify(&bytes, &self.folder)?;
        match held.filter(|held| held.is_from_source) {
            Some(held) if held.bytes == bytes => Ok(()),
            Some(held) if signed < held.signed => {
                Err("it was signed before the copy in use; to go back to it, sign it again".into())
            }
            _ => replace(&self.copy, &bytes)
                .and_then(|()| {
                    replace(&self.copy.with_extension("from"), self.origin(&bytes).to_string().as_bytes())
                })
                .map_err(|problem| problem.one_line()),
        }
    }
}
