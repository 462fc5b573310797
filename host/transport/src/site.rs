//! A server's own URL, for the documents that must name it.

use attrium_model::Invalid;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{Uri, header};

#[derive(Clone)]
pub struct Site {
    /// Where callers reach the server, if not at the host that they name.
    pub public_url: Option<Uri>,
    pub tls: bool,
}

impl Site {
    /// The server's URL as the sender of `request` knows it, with no slash at the end.
    pub fn url(&self, request: &Parts) -> Result<String, Invalid> {
        if let Some(url) = &self.public_url {
            return Ok(url.to_string().trim_end_matches('/').to_owned());
        }
        let named = || Authority::try_from(request.headers.get(header::HOST)?.as_bytes()).ok();
        let host =
            request.uri.authority().cloned().or_else(named).filter(|host| !host.as_str().contains('@'));
        let host = host.ok_or_else(|| Invalid("the Host header must name a host".into()))?;
        Ok(format!("{}://{host}", if self.tls { "https" } else { "http" }))
    }
}
