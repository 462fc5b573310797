//! How a sidecar's connection begins: an HTTP/1.1 request that is upgraded to the protocol.
//!
//! So it shares the authority's port, certificate and way of checking tokens.

use std::io;
use std::time::Duration;

use attrium_coherence::PROTOCOL;
use attrium_model::clock::{self, Moment};
use attrium_model::json::quoted;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{Error, Stream};

pub const SYNC_PATH: &str = "/v1/sync";
/// How long the answer to an upgrade may take to leave.
const UPGRADE_TIME: Duration = Duration::from_secs(10);

/// Agrees to a sidecar's request, and passes the connection to `serve`.
pub fn accept<F>(
    request: Request,
    serve: impl FnOnce(Box<dyn Stream>) -> F + Send + 'static,
) -> Result<Response, Error>
where
    F: Future<Output = ()> + Send,
{
    let offered =
        request.headers().get(header::UPGRADE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if !offered.split(',').any(|protocol| protocol.trim() == PROTOCOL) {
        let message = format!("this authority speaks {PROTOCOL}, and was offered {}", quoted(offered));
        return Err(Error::new(StatusCode::UPGRADE_REQUIRED, message));
    }
    tokio::spawn(async move {
        if let Ok(Ok(upgraded)) = tokio::time::timeout(UPGRADE_TIME, hyper::upgrade::on(request)).await {
            serve(Box::new(TokioIo::new(upgraded))).await;
        }
    });
    Ok((StatusCode::SWITCHING_PROTOCOLS, [(header::CONNECTION, "upgrade"), (header::UPGRADE, PROTOCOL)])
        .into_response())
}

/// Connects to the authority at `url`, through `tls` if it is given. Returns the connection, and a
/// time from before the authority could have opened a session on it.
pub async fn connect(
    url: &Uri,
    tls: Option<&TlsConnector>,
    token: &str,
) -> io::Result<(Box<dyn Stream>, Moment)> {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let socket =
        TcpStream::connect((host, url.port_u16().unwrap_or(if tls.is_some() { 443 } else { 80 }))).await?;
    socket.set_nodelay(true)?;
    let Some(tls) = tls else { return upgrade(socket, url, token).await };
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    upgrade(tls.connect(name, socket).await?, url, token).await
}

async fn upgrade(
    stream: impl Stream + 'static,
    url: &Uri,
    token: &str,
) -> io::Result<(Box<dyn Stream>, Moment)> {
    let mut credentials = HeaderValue::try_from(format!("Bearer {token}")).map_err(io::Error::other)?;
    credentials.set_sensitive(true);
    let request = Request::get(format!("{}{SYNC_PATH}", url.path().trim_end_matches('/')))
        .header(header::HOST, url.authority().map_or("", |authority| authority.as_str()))
        .header(header::AUTHORIZATION, credentials)
        .header(header::CONNECTION, "upgrade")
        .header(header::UPGRADE, PROTOCOL)
        .body(Body::empty())
        .map_err(io::Error::other)?;

    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    let began = clock::now();
    let exchange = async move {
        let response = sender.send_request(request).await.map_err(io::Error::other)?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return hyper::upgrade::on(response).await.map_err(io::Error::other);
        }
        let (status, body) =
            (response.status(), axum::body::to_bytes(Body::new(response.into_body()), 1024).await);
        let said = String::from_utf8_lossy(&body.unwrap_or_default()).trim().replace(char::is_control, " ");
        let hint = if status == StatusCode::NOT_FOUND { "; is that `attrium authority`?" } else { "" };
        Err(io::Error::other(format!("it answered {status}: {said}{hint}")))
    };
    // Driven here and not spawned, so that giving up on the attempt closes the socket.
    let (upgraded, _) = tokio::join!(exchange, connection.with_upgrades());
    Ok((Box::new(TokioIo::new(upgraded?)), began))
}
