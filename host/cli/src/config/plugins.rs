//! `[plugins]`: where a plugin is fetched from, and what it must be.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use attrium_model::text;
use serde::Deserialize;

use super::Config;
use super::values::Time;
use crate::plugin::is_digest;
use crate::plugin::registry::Reference;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table with `from`, as in [plugins."policies/todo.wasm"]"#)]
pub struct Remote {
    pub from: Source,
    pub digest: Option<Digest>,
    pub jwks: Option<PathBuf>,
    pub refresh: Option<Time<100, 86_400>>,
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Source {
    Url(url::Url),
    Registry(Reference),
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Digest(pub String);

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let digest = format!("sha256:{}", text.trim().to_lowercase().trim_start_matches("sha256:"));
        is_digest(&digest)
            .then_some(Self(digest))
            .ok_or("expected sha256: and 64 hexadecimal digits, as `attrium plugin check` prints")
    }
}

impl TryFrom<String> for Source {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match url::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https")) {
            Some(url) if url.authority().contains('@') => Err("a URL here cannot have a user or a password"),
            Some(url) => Ok(Self::Url(url)),
            None => text.trim().parse().map(Self::Registry),
        }
    }
}

/// With no query, which may hold a secret.
impl Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Url(url) => f.write_str(&url[..url::Position::AfterPath]),
            Self::Registry(reference) => reference.fmt(f),
        }
    }
}

impl Source {
    /// What its signature must call it.
    pub fn name(&self) -> &str {
        match self {
            Self::Url(url) => url.path().rsplit('/').next().unwrap_or_default().trim_end_matches(".wasm"),
            Self::Registry(reference) => reference.name(),
        }
    }

    pub fn is_pinned(&self) -> bool {
        matches!(self, Self::Registry(reference) if reference.is_pinned())
    }
}

impl Remote {
    pub fn is_pinned(&self) -> bool {
        self.digest.is_some() || self.from.is_pinned()
    }
}

impl Config {
    pub(super) fn check_plugins(&self) -> Result<(), (Range<usize>, String)> {
        let aggregator = self
            .federation
            .as_ref()
            .and_then(|federation| federation.aggregator.as_ref()?.similarity.as_ref());
        let named = [
            Some(&self.consistency.predictor.0),
            Some(&self.sets.similarity.0),
            aggregator.map(|name| &name.0),
        ];
        for (name, remote) in &self.plugins {
            let path = Path::new(name.get_ref());
            let is_used = ["policies", "shadow"].iter().any(|folder| path.starts_with(folder))
                || named.into_iter().flatten().any(|other| Path::new(other) == path);
            let cause = if !text::has_extension(path, "wasm")
                || !path.components().all(|part| matches!(part, Component::Normal(_)))
            {
                r#"name it by the path that it stands in for, as in [plugins."policies/todo.wasm"]"#
            } else if !is_used {
                "nothing would use it: it is not in policies/ or shadow/, and no setting names it"
            } else if !remote.is_pinned() && remote.jwks.is_none() {
                "it needs a `digest`, or the `jwks` of those who may sign it"
            } else {
                continue;
            };
            return Err((name.span(), cause.into()));
        }
        Ok(())
    }
}
