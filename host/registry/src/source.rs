//! Where a plugin or a bundle is downloaded from.

use std::fmt::Display;

use attrium_model::Invalid;
use attrium_transport::Client;
use serde::Deserialize;
use tokio::time::timeout;

use crate::error::TransferError;
use crate::http::{Call, TRANSFER_TIME, expect_success};
use crate::oci::{Artifact, LastManifest, Registry};
use crate::reference::Reference;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum RemoteSource {
    Url(url::Url),
    Registry(Reference),
}

impl TryFrom<String> for RemoteSource {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match url::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https")) {
            Some(url) if url.authority().contains('@') => {
                Err(Invalid("a URL here cannot have a user or a password".into()))
            }
            Some(url) => Ok(Self::Url(url)),
            None => text.trim().parse().map(Self::Registry),
        }
    }
}

/// Writes a URL without its query, which may hold a secret.
impl Display for RemoteSource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Url(url) => f.write_str(&url[..url::Position::AfterPath]),
            Self::Registry(reference) => reference.fmt(f),
        }
    }
}

impl RemoteSource {
    /// Downloads the file. `held` is an earlier copy, which spares a registry's download if it is still the same.
    pub async fn download(
        &self,
        artifact: Artifact,
        client: &Client,
        held: Option<&[u8]>,
        last: &LastManifest,
    ) -> Result<Vec<u8>, TransferError> {
        let download = async {
            match self {
                Self::Url(url) => {
                    let reply =
                        Call::get("*/*", artifact.max_bytes()).send(client, url.clone(), None).await?;
                    Ok(expect_success(reply)?.into_body())
                }
                Self::Registry(reference) => {
                    Registry::new(client, reference).pull(artifact, held, last).await
                }
            }
        };
        let bytes =
            timeout(TRANSFER_TIME, download).await.map_err(|_| TransferError::TooSlow(TRANSFER_TIME))??;
        if artifact == Artifact::Plugin && !bytes.starts_with(b"\0asm") {
            return Err(TransferError::NotWasm);
        }
        Ok(bytes)
    }

    /// The name that the file must be signed under.
    pub fn name(&self, artifact: Artifact) -> &str {
        match self {
            Self::Url(url) => {
                url.path().rsplit('/').next().unwrap_or_default().trim_end_matches(artifact.extension())
            }
            Self::Registry(reference) => reference.name(),
        }
    }

    pub fn is_pinned(&self) -> bool {
        matches!(self, Self::Registry(reference) if reference.is_pinned())
    }
}
