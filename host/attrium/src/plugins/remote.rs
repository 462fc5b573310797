//! Downloads one plugin or bundle, and checks it against its pin.

use std::path::Path;
use std::time::Duration;

use attrium_model::{Invalid, Problem};
use attrium_registry::signature::SignatureError;
use attrium_registry::{Artifact, Bundle, LastManifest, TransferError, digest, signature};
use attrium_system::text;
use attrium_transport::Client;

use crate::config::plugins::Remote;

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Transfer(#[from] TransferError),
    #[error("there was no answer within {0:?}")]
    TimedOut(Duration),
    #[error("its digest is {0}, which is not the one that is pinned")]
    OtherDigest(String),
    #[error(transparent)]
    NoBundle(#[from] Invalid),
    #[error(transparent)]
    Signature(#[from] SignatureError),
    #[error("it was signed before the copy in use; to go back to it, sign it again")]
    Rollback,
    #[error("{}", .0.one_line())]
    File(#[from] Problem),
}

/// A plugin that meets its pin.
pub struct Verified {
    pub bytes: Vec<u8>,
    /// When it was signed, in milliseconds since 1970, or 0 if it needs no signature.
    pub signed: i64,
}

/// Checks a plugin's digest and signature, as far as the settings ask. `jwks` is relative to `folder`.
pub fn verify(remote: &Remote, bytes: Vec<u8>, folder: &Path) -> Result<Verified, FetchError> {
    let bundle = (remote.artifact == Artifact::Bundle).then(|| Bundle::parse(&bytes)).transpose()?;
    let own_digest =
        bundle.as_ref().map_or_else(|| digest(&bytes), |bundle| format!("sha256:{}", bundle.digest()));
    if remote.digest.as_ref().is_some_and(|pin| pin.as_str() != own_digest) {
        return Err(FetchError::OtherDigest(own_digest));
    }
    let Some(jwks) = &remote.jwks else { return Ok(Verified { bytes, signed: 0 }) };
    let keys = text::read_json(&folder.join(jwks), 1 << 20)?;
    let signature = match bundle {
        Some(bundle) => bundle.seal().verify(Some(remote.signed_name()), &keys)?,
        None => signature::verify(&bytes, remote.signed_name(), &keys)?,
    };
    Ok(Verified { bytes, signed: signature.signed })
}

/// Downloads a plugin and verifies it. `held` is an earlier copy, which may spare the download.
pub async fn download(
    remote: &Remote,
    client: &Client,
    held: Option<&[u8]>,
    last: &LastManifest,
    folder: &Path,
) -> Result<Verified, FetchError> {
    verify(remote, remote.from.download(remote.artifact, client, held, last).await?, folder)
}
