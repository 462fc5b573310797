//! Why a download or an upload failed.

use std::time::Duration;

use attrium_model::json::quoted;
use attrium_transport::RequestError;
use axum::http::StatusCode;

#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error("it answered {status}{}", message.as_ref().map(|said| format!(", {}", quoted(said))).unwrap_or_default())]
    Status { status: StatusCode, message: Option<String> },
    #[error("there were more than the limit of {0} redirects")]
    TooManyRedirects(usize),
    #[error("it points to no URL, or from https to http")]
    BadLocation,
    #[error("it took more than the limit of {0:?}")]
    TooSlow(Duration),
    #[error("its manifest does not have that digest")]
    WrongManifest,
    #[error("it is no {kind}, with one layer of the type {layer}")]
    NotArtifact { kind: &'static str, layer: &'static str },
    #[error("its content does not have the digest that its manifest gives")]
    WrongContent,
    #[error("what it sent is not WebAssembly")]
    NotWasm,
    /// A failure after the registry asked for credentials.
    #[error("{cause}; credentials are those of `docker login {host}`")]
    SigningIn { host: String, cause: Box<Self> },
}
