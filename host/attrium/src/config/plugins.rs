//! `[plugins]`: where a plugin is fetched from, and what it must be.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use attrium_registry::{Artifact, Digest, RemoteSource};
use attrium_system::text;
use serde::Deserialize;
use toml::Spanned;

use super::error::{SettingError, require};
use super::values::Time;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table with `from`, as in [plugins."policies/todo.wasm"]"#)]
pub struct Remote {
    pub from: RemoteSource,
    pub digest: Option<Digest>,
    pub jwks: Option<PathBuf>,
    pub refresh: Option<Time<100, 86_400>>,
    pub ca: Option<PathBuf>,
    #[serde(skip)]
    pub artifact: Artifact,
    /// The name that it must be signed under, if not the one that `from` ends in.
    #[serde(skip)]
    pub signed_as: Option<String>,
}

impl Remote {
    pub fn signed_name(&self) -> &str {
        self.signed_as.as_deref().unwrap_or_else(|| self.from.name(self.artifact))
    }

    pub fn is_pinned(&self) -> bool {
        self.digest.is_some() || self.from.is_pinned()
    }
}

/// Checks the plugins to fetch. `named` has the plugins that other settings name.
pub fn check(
    plugins: &BTreeMap<Spanned<String>, Remote>,
    named: &[&str],
    has_remote_set: bool,
) -> Result<(), SettingError> {
    for (name, remote) in plugins {
        let path = Path::new(name.get_ref());
        let is_within = path.components().all(|part| matches!(part, Component::Normal(_)));
        let cause = r#"name it by the path that it stands in for, as in [plugins."policies/todo.wasm"]"#;
        require(is_within && text::has_extension(path, "wasm"), name, cause)?;
        let cause = "`policies.source` gives the whole set, so this plugin must be in that";
        require(!(has_remote_set && path.starts_with("policies")), name, cause)?;
        let is_used = ["policies", "shadow"].iter().any(|folder| path.starts_with(folder))
            || named.iter().any(|other| Path::new(other) == path);
        require(
            is_used,
            name,
            "nothing would use it: it is not in policies/ or shadow/, and no setting names it",
        )?;
        require(
            remote.is_pinned() || remote.jwks.is_some(),
            name,
            "it needs a `digest`, or the `jwks` of those who may sign it",
        )?;
    }
    Ok(())
}
