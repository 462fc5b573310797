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
use super::{digest, replace, signature, spare};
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
        let bytes = timeout(TRANSFER_TIME, download)
            .await
            .unwrap_or_else(|_| Err(format!("it took more than the limit of {TRANSFER_TIME:?}")))?;
        bytes.starts_with(b"\0asm").then_some(bytes).ok_or_else(|| "what it sent is not WebAssembly".into())
    }
}

impl Remote {
    /// Returns when it was signed, or 0. `folder` is where `jwks` is.
    pub fn verify(&self, plugin: &[u8], folder: &Path) -> Result<i64, String> {
        if self.digest.as_ref().is_some_and(|pin| pin.0 != digest(plugin)) {
            return Err(format!("its digest is {}, which is not the one that is pinned", digest(plugin)));
        }
        let Some(jwks) = &self.jwks else { return Ok(0) };
        let keys = text::read_json(&folder.join(jwks), 1 << 20).map_err(|problem| problem.one_line())?;
        signature::verify(plugin, self.from.name(), &keys)
            .map(|signature| signature.signed)
            .map_err(|cause| cause.0)
    }
}

struct Fetcher {
    remote: Remote,
    client: Client,
    folder: PathBuf,
    /// The path that it stands in for.
    path: PathBuf,
    copy: PathBuf,
}

/// A copy that meets the settings as they are now.
struct Held {
    bytes: Vec<u8>,
    signed: i64,
    is_from_source: bool,
}

/// Returns once there is a good copy of each plugin. Nothing waits for one in shadow/.
pub async fn all(project: &Project) -> Result<(), Problem> {
    for fetcher in Fetcher::all(project)? {
        let Fetcher { path, remote, copy, .. } = &fetcher;
        if path.symlink_metadata().is_ok() {
            return Err(Problem::in_file(path, "[plugins] names this file too").help("remove one of them"));
        }
        project.state.create()?;
        match fetcher.held() {
            Some(_) if remote.is_pinned() => {}
            Some(_) => fetcher.refresh_within(PATIENCE).await,
            None if path.starts_with(project.folder.join("shadow")) => {
                std::fs::remove_file(copy).ok();
                fetcher.refresh_within(PATIENCE).await;
            }
            None => fetcher.refresh().await.map_err(|cause| {
                Problem::in_file(path, format_args!("{} cannot be used: {cause}", remote.from))
            })?,
        }
    }
    Ok(())
}

/// Follows the sources that may change. A new copy is then loaded like any changed file.
pub fn follow(project: &Project) -> Result<(), Problem> {
    for fetcher in Fetcher::all(project)? {
        tokio::spawn(async move {
            while !(fetcher.remote.is_pinned() && fetcher.copy.exists()) {
                tokio::time::sleep(fetcher.remote.refresh.map_or(Duration::from_secs(60), |time| time.0))
                    .await;
                fetcher.refresh_within(TRANSFER_TIME).await;
            }
        });
    }
    Ok(())
}

/// If `load` fails, it is tried again with the plugins that last loaded in place of newer ones. So a bad
/// release that a running process refused does not keep it from starting again.
pub fn or_earlier<T, E>(project: &Project, load: impl Fn(&Project) -> Result<T, E>) -> Result<T, E> {
    load(project).or_else(|error| {
        match Fetcher::all(project).iter().flatten().filter_map(Fetcher::go_back).count() {
            0 => Err(error),
            _ => load(project),
        }
    })
}

impl Fetcher {
    fn all(project: &Project) -> Result<Vec<Self>, Problem> {
        let each = project.config.plugins.iter().map(|(path, remote)| {
            let (folder, path) = (project.folder.clone(), project.folder.join(path.get_ref()));
            let client = Client::for_documents(project.trust(remote.ca.as_ref())?);
            let copy = project.places.fetched.get(&path).cloned().unwrap_or_default();
            Ok(Self { remote: remote.clone(), client, folder, path, copy })
        });
        each.collect()
    }

    fn go_back(&self) -> Option<()> {
        let bytes = text::read_bytes(&spare(&self.copy), MAX_COMPONENT_BYTES).ok()?;
        let may = !self.remote.is_pinned()
            && self.remote.verify(&bytes, &self.folder).is_ok()
            && self.held().is_some_and(|held| held.bytes != bytes);
        may.then(|| self.hold(&bytes).ok())??;
        tracing::error!(
            "starting with the newest {} failed, so trying the one that last loaded",
            self.remote.from
        );
        Some(())
    }

    fn hold(&self, bytes: &[u8]) -> Result<(), Problem> {
        replace(&self.copy, bytes)?;
        replace(&self.copy.with_extension("from"), self.origin(bytes).to_string().as_bytes())
    }

    async fn refresh_within(&self, time: Duration) {
        let cause = timeout(time, self.refresh())
            .await
            .unwrap_or_else(|_| Err(format!("there was no answer within {time:?}")))
            .err();
        FETCHES.with_label_values(&[if cause.is_none() { "ok" } else { "failed" }]).inc();
        cause.inspect(|cause| {
            tracing::warn!("{} was not fetched, and any earlier copy stays in use: {cause}", self.remote.from)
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
            _ => self.hold(&bytes).map_err(|problem| problem.one_line()),
        }
    }
}
