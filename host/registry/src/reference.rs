//! The name of a plugin in an OCI registry.

use std::fmt::Display;
use std::net::IpAddr;

use attrium_model::Invalid;
use url::Url;

use crate::digest::is_digest;

/// `HOST/REPOSITORY`, with `:TAG` or `@sha256:…`.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub(crate) host: String,
    repository: String,
    /// A tag, or the manifest's digest.
    pub(crate) version: String,
    /// The repository's URL, with a slash at the end.
    pub(crate) url: Url,
}

impl std::str::FromStr for Reference {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (host, rest) = text.strip_prefix("oci://").unwrap_or(text).split_once('/')?;
            let (named, pin) = rest.split_once('@').map_or((rest, None), |(named, pin)| (named, Some(pin)));
            let (repository, tag) = named.split_once(':').unwrap_or((named, "latest"));
            let is_word = |word: &str| {
                word.starts_with(|c: char| c.is_ascii_alphanumeric())
                    && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
            };
            let origin = Url::parse(&format!(
                "https://{}",
                if host == "docker.io" { "registry-1.docker.io" } else { host }
            ))
            .ok()?;
            let is_local = origin.host_str().is_some_and(|name| {
                name == "localhost"
                    || name
                        .trim_matches(['[', ']'])
                        .parse::<IpAddr>()
                        .is_ok_and(|address| address.is_loopback())
            });
            let fits = (is_local || host.contains(['.', ':']))
                && !host.contains(['@', '?', '#', '\\'])
                && repository.split('/').all(is_word)
                && repository == repository.to_lowercase()
                && is_word(tag)
                && pin.is_none_or(is_digest);
            let url = if is_local { Url::parse(&format!("http://{host}")).ok()? } else { origin }
                .join(&format!("/v2/{repository}/"))
                .ok()?;
            fits.then(|| Self {
                host: host.into(),
                repository: repository.into(),
                version: pin.unwrap_or(tag).into(),
                url,
            })
        };
        read().ok_or_else(|| Invalid("expected a registry, a repository in lower case and a tag, like registry.example.com/team/policy:1.0".into()))
    }
}

impl Display for Reference {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{}/{}{}{}",
            self.host,
            self.repository,
            if self.is_pinned() { '@' } else { ':' },
            self.version
        )
    }
}

impl Reference {
    pub fn is_pinned(&self) -> bool {
        is_digest(&self.version)
    }

    /// The same repository, at the manifest with a digest.
    pub(crate) fn pinned_to(&self, digest: String) -> Self {
        Self { version: digest, ..self.clone() }
    }

    /// The last part of its repository.
    pub fn name(&self) -> &str {
        self.repository.rsplit('/').next().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_registry_on_this_machine_is_reached_without_tls() {
        let url = |text: &str| {
            text.parse::<Reference>().map(|reference| format!("{}{}", reference.url, reference.version)).ok()
        };
        assert_eq!(url("oci://r.example/a/b:1.0").as_deref(), Some("https://r.example/v2/a/b/1.0"));
        assert_eq!(url("localhost:5000/a").as_deref(), Some("http://localhost:5000/v2/a/latest"));
        assert_eq!(url("127.0.0.1.example/a").as_deref(), Some("https://127.0.0.1.example/v2/a/latest"));
        for wrong in [
            "team/policy",
            "r.example/../a",
            "r.example/A",
            "u:p@r.example/a",
            "r.example/a@sha256:12",
            "r.example/a:",
            "https://r.example/a",
        ] {
            assert_eq!(url(wrong), None, "{wrong}");
        }
    }
}
