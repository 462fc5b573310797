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
use axum::http::request::Builder;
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

/// One request, on a connection of its own.
pub(crate) struct Call<'a> {
    pub url: &'a Uri,
    pub tls: Option<&'a TlsConnector>,
    pub token: Option<&'a str>,
}

enum Answer {
    Upgraded(Box<dyn Stream>),
    Text(StatusCode, String),
}

impl Call<'_> {
    /// Returns the connection, and a time from before the authority could have opened a session on it.
    pub async fn upgrade(self) -> io::Result<(Box<dyn Stream>, Moment)> {
        let request =
            self.request(SYNC_PATH)?.header(header::CONNECTION, "upgrade").header(header::UPGRADE, PROTOCOL);
        match self.send(request).await? {
            (Answer::Upgraded(stream), began) => Ok((stream, began)),
            (Answer::Text(status, said), _) => Err(refusal(status, &said)),
        }
    }

    /// Returns the answer, and how long it took once connected.
    pub async fn get(self, path: &str) -> io::Result<(StatusCode, String, Duration)> {
        match self.send(self.request(path)?).await? {
            (Answer::Text(status, said), began) => Ok((status, said, clock::now().saturating_sub(began))),
            (Answer::Upgraded(_), _) => Err(refusal(StatusCode::SWITCHING_PROTOCOLS, "")),
        }
    }

    fn request(&self, path: &str) -> io::Result<Builder> {
        let request = Request::get(format!("{}{path}", self.url.path().trim_end_matches('/')));
        let request =
            request.header(header::HOST, self.url.authority().map_or("", |authority| authority.as_str()));
        let Some(token) = self.token else { return Ok(request) };
        let mut credentials = HeaderValue::try_from(format!("Bearer {token}")).map_err(io::Error::other)?;
        credentials.set_sensitive(true);
        Ok(request.header(header::AUTHORIZATION, credentials))
    }

    async fn send(&self, request: Builder) -> io::Result<(Answer, Moment)> {
        let host = self.url.host().unwrap_or_default().trim_matches(['[', ']']);
        let socket = TcpStream::connect((
            host,
            self.url.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 }),
        ))
        .await?;
        socket.set_nodelay(true)?;
        let Some(tls) = self.tls else { return Self::exchange(socket, request).await };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Self::exchange(tls.connect(name, socket).await?, request).await
    }

    async fn exchange(stream: impl Stream + 'static, request: Builder) -> io::Result<(Answer, Moment)> {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        let (request, began) = (request.body(Body::empty()).map_err(io::Error::other)?, clock::now());
        let exchange = async move {
            let response = sender.send_request(request).await?;
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                return Ok(Answer::Upgraded(Box::new(TokioIo::new(hyper::upgrade::on(response).await?))));
            }
            let (status, body) =
                (response.status(), axum::body::to_bytes(Body::new(response.into_body()), 64 << 10).await);
            Ok::<_, hyper::Error>(Answer::Text(
                status,
                String::from_utf8_lossy(&body.unwrap_or_default()).into(),
            ))
        };
        // Driven here and not spawned, so that giving up on the attempt closes the socket.
        Ok((tokio::join!(exchange, connection.with_upgrades()).0.map_err(io::Error::other)?, began))
    }
}

pub(crate) fn refusal(status: StatusCode, said: &str) -> io::Error {
    let hint = if status == StatusCode::NOT_FOUND { "; is that `attrium authority`?" } else { "" };
    io::Error::other(format!(
        "it answered {status}: {:.300}{hint}",
        said.trim().replace(char::is_control, " ")
    ))
}
