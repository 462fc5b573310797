//! Keeps copies of the plugins, and of the set of policies, that the settings name by URL or OCI reference. Only a copy
//! that meets its pin is kept.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use attrium_model::Problem;
use attrium_registry::{Artifact, Bundle, LastManifest, TRANSFER_TIME, digest};
use attrium_system::text;
use attrium_transport::Client;
use prometheus::{IntCounterVec, register_int_counter_vec};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::paths::{replace_file, spare_of};
use super::remote;
use super::remote::{FetchError, Verified};
use crate::config::plugins::Remote;
use crate::config::root::Config;
use crate::project::Project;

/// How long a start waits for a newer plugin than the one at hand.
const PATIENCE: Duration = Duration::from_secs(5);
const DEFAULT_REFRESH: Duration = Duration::from_secs(60);

#[expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]
static FETCHES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!(
        "attrium_plugin_fetches_total",
        "Looks for a newer plugin at its source.",
        &["result"]
    )
    .expect("unique")
});

struct Fetcher {
    remote: Remote,
    client: Client,
    folder: PathBuf,
    /// The path in the project that the plugin stands in for. For a set, that of the settings.
    path: PathBuf,
    /// The copy in the state folder.
    copy: PathBuf,
    last_manifest: LastManifest,
}

/// A copy that meets the settings as they are now.
struct Held {
    plugin: Verified,
    /// Whether it came from the source that the settings name now.
    is_from_source: bool,
}

/// Returns once there is a good copy of each plugin. A plugin in shadow/ may be missing.
pub async fn all(project: &Project) -> Result<(), Problem> {
    for fetcher in Fetcher::all(project)? {
        let Fetcher { path, remote, copy, .. } = &fetcher;
        if remote.artifact == Artifact::Plugin && path.symlink_metadata().is_ok() {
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
                tokio::time::sleep(fetcher.remote.refresh.map_or(DEFAULT_REFRESH, |time| time.0)).await;
                fetcher.refresh_within(TRANSFER_TIME).await;
            }
        });
    }
    Ok(())
}

/// Calls `load`, and if that fails, calls it again with the plugins that last loaded in place of newer ones. So a bad
/// release that a running process refused does not keep it from starting again.
pub fn load_or_fall_back<T, E>(project: &Project, load: impl Fn(&Project) -> Result<T, E>) -> Result<T, E> {
    let first = load(project);
    if first.is_ok() {
        return first;
    }
    let mut has_gone_back = false;
    for fetcher in Fetcher::all(project).unwrap_or_default() {
        has_gone_back |= fetcher.go_back();
    }
    if has_gone_back { load(project) } else { first }
}

/// Keeps a spare of a fetched set that has loaded, for a later start to fall back on.
pub fn keep_spare_bundle(project: &Project, bundle: &Bundle) {
    let write = |text: String| replace_file(&spare_of(&project.fetched_bundle()), text.as_bytes());
    if let Err(problem) = bundle.to_json().map_err(Problem::new).and_then(write) {
        tracing::warn!("the set of policies has no spare copy: {}", problem.one_line());
    }
}

impl Fetcher {
    fn all(project: &Project) -> Result<Vec<Self>, Problem> {
        let mut all = Vec::new();
        for (path, remote) in &project.config.plugins {
            let path = project.folder.join(path.get_ref());
            let copy = project.plugin_paths.fetched.get(&path).cloned().unwrap_or_default();
            all.push(Self::new(project, remote.clone(), path, copy)?);
        }
        if let Some(remote) = project.config.policies.remote() {
            all.push(Self::new(project, remote, Config::path(&project.folder), project.fetched_bundle())?);
        }
        Ok(all)
    }

    fn new(project: &Project, remote: Remote, path: PathBuf, copy: PathBuf) -> Result<Self, Problem> {
        let client = Client::for_documents(project.trust(remote.ca.as_ref())?);
        Ok(Self {
            remote,
            client,
            folder: project.folder.clone(),
            path,
            copy,
            last_manifest: LastManifest::default(),
        })
    }

    /// Puts the spare copy in place of the newest one, and returns whether it did.
    fn go_back(&self) -> bool {
        let Ok(bytes) = text::read_bytes(&spare_of(&self.copy), self.remote.artifact.max_bytes() as u64)
        else {
            return false;
        };
        let Ok(spare) = remote::verify(&self.remote, bytes, &self.folder) else { return false };
        let has_newer = self.held().is_some_and(|held| held.plugin.bytes != spare.bytes);
        if self.remote.is_pinned() || !has_newer || self.hold(&spare.bytes).is_err() {
            return false;
        }
        tracing::error!(
            "starting with the newest {} failed, so trying the one that last loaded",
            self.remote.from
        );
        true
    }

    fn hold(&self, bytes: &[u8]) -> Result<(), Problem> {
        replace_file(&self.copy, bytes)?;
        replace_file(&self.copy.with_extension("from"), self.provenance(bytes).to_string().as_bytes())
    }

    async fn refresh_within(&self, time: Duration) {
        let outcome = timeout(time, self.refresh()).await.unwrap_or(Err(FetchError::TimedOut(time)));
        FETCHES.with_label_values(&[if outcome.is_ok() { "ok" } else { "failed" }]).inc();
        if let Err(cause) = outcome {
            tracing::warn!(
                "{} was not fetched, and any earlier copy stays in use: {cause}",
                self.remote.from
            );
        }
    }

    /// The note that is kept beside a copy, of where it came from.
    fn provenance(&self, bytes: &[u8]) -> Value {
        json!({"format": 1, "from": self.remote.from.to_string(), "digest": digest(bytes)})
    }

    fn held(&self) -> Option<Held> {
        let bytes = text::read_bytes(&self.copy, self.remote.artifact.max_bytes() as u64).ok()?;
        let is_from_source = text::read_json(&self.copy.with_extension("from"), 1 << 20)
            .is_ok_and(|noted| noted == self.provenance(&bytes));
        // A reference's digest is that of the manifest, so only the note ties a copy to it.
        if self.remote.from.is_pinned() && !is_from_source {
            return None;
        }
        Some(Held { plugin: remote::verify(&self.remote, bytes, &self.folder).ok()?, is_from_source })
    }

    async fn refresh(&self) -> Result<(), FetchError> {
        let held = self.held();
        let held_bytes = held.as_ref().map(|held| &*held.plugin.bytes);
        let new = remote::download(&self.remote, &self.client, held_bytes, &self.last_manifest, &self.folder)
            .await?;
        match held.filter(|held| held.is_from_source) {
            Some(held) if held.plugin.bytes == new.bytes => Ok(()),
            Some(held) if new.signed < held.plugin.signed => Err(FetchError::Rollback),
            _ => Ok(self.hold(&new.bytes)?),
        }
    }
}
