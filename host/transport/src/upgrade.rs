//! How a sidecar's connection begins: an HTTP/1.1 request that is upgraded to the protocol.
//!
//! The protocol therefore shares the authority's port, certificate and way of checking tokens.

use std::io;
use std::time::Duration;

use attrium_coherence::Protocol;
use attrium_model::json::quoted;
use attrium_system::clock;
use attrium_system::clock::Moment;
use axum::body::Body;
use axum::extract::Request;
use axum::http::request::Builder;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::error::Error;
use crate::frames::Stream;

pub const SYNC_PATH: &str = "/v1/sync";
/// How long the answer to an upgrade may take to leave.
const UPGRADE_TIME: Duration = Duration::from_secs(10);

/// The value of `Upgrade` that offers every version.
fn all_protocols() -> String {
    Protocol::ALL.map(Protocol::name).join(", ")
}

fn upgrade_header(headers: &HeaderMap) -> &str {
    headers.get(header::UPGRADE).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn best_protocol(named: &str) -> Option<Protocol> {
    Protocol::ALL.into_iter().find(|protocol| named.split(',').any(|name| name.trim() == protocol.name()))
}

/// A new connection to an authority or a relay.
pub struct Connection {
    pub stream: Box<dyn Stream>,
    pub protocol: Protocol,
    /// A time from before the other end could have opened a session. The first lease counts from it.
    pub began: Moment,
}

/// The best protocol that a request offers.
pub fn offered(request: &Request) -> Option<Protocol> {
    best_protocol(upgrade_header(request.headers()))
}

/// Agrees to a sidecar's request, and passes the connection to `serve`.
pub fn accept<F>(
    request: Request,
    serve: impl FnOnce(Box<dyn Stream>, Protocol) -> F + Send + 'static,
) -> Result<Response, Error>
where
    F: Future<Output = ()> + Send,
{
    let offered = upgrade_header(request.headers());
    let Some(protocol) = best_protocol(offered) else {
        let message =
            format!("this authority speaks {}, and was offered {}", all_protocols(), quoted(offered));
        return Err(Error::new(StatusCode::UPGRADE_REQUIRED, message));
    };
    tokio::spawn(async move {
        if let Ok(Ok(upgraded)) = tokio::time::timeout(UPGRADE_TIME, hyper::upgrade::on(request)).await {
            serve(Box::new(TokioIo::new(upgraded)), protocol).await;
        }
    });
    Ok((
        StatusCode::SWITCHING_PROTOCOLS,
        [(header::CONNECTION, "upgrade"), (header::UPGRADE, protocol.name())],
    )
        .into_response())
}

/// One request, on a connection of its own.
pub(crate) struct Call<'a> {
    pub url: &'a Uri,
    pub tls: Option<&'a TlsConnector>,
    pub token: Option<&'a str>,
}

enum Outcome {
    Upgraded(Box<dyn Stream>, Protocol),
    Text(TextResponse),
}

pub(crate) struct TextResponse {
    pub status: StatusCode,
    pub text: String,
    /// How long the answer took, once connected.
    pub round_trip: Duration,
}

impl TextResponse {
    /// Reports the response as a refusal.
    pub fn into_error(self) -> io::Error {
        let Self { status, text, .. } = self;
        let hint = if status == StatusCode::NOT_FOUND { "; is that `attrium authority`?" } else { "" };
        io::Error::other(format!(
            "it answered {status}: {:.300}{hint}",
            text.trim().replace(char::is_control, " ")
        ))
    }
}

impl Call<'_> {
    pub async fn upgrade(self) -> io::Result<Connection> {
        let request = self
            .request(SYNC_PATH)?
            .header(header::CONNECTION, "upgrade")
            .header(header::UPGRADE, all_protocols());
        match self.send(request).await? {
            (Outcome::Upgraded(stream, protocol), began) => Ok(Connection { stream, protocol, began }),
            (Outcome::Text(response), _) => Err(response.into_error()),
        }
    }

    pub async fn get(self, path: &str) -> io::Result<TextResponse> {
        match self.send(self.request(path)?).await? {
            (Outcome::Text(response), _) => Ok(response),
            (Outcome::Upgraded(..), _) => Err(io::Error::other("it switched protocols unasked")),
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

    async fn send(&self, request: Builder) -> io::Result<(Outcome, Moment)> {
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

    async fn exchange(stream: impl Stream + 'static, request: Builder) -> io::Result<(Outcome, Moment)> {
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        let request = request.body(Body::empty()).map_err(io::Error::other)?;
        let began = clock::now();
        let exchange = async move {
            let response = sender.send_request(request).await.map_err(io::Error::other)?;
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                let unknown = || io::Error::other("it switched to a protocol that was not offered");
                let protocol = best_protocol(upgrade_header(response.headers())).ok_or_else(unknown)?;
                let upgraded = hyper::upgrade::on(response).await.map_err(io::Error::other)?;
                return Ok(Outcome::Upgraded(Box::new(TokioIo::new(upgraded)), protocol));
            }
            let status = response.status();
            let body = axum::body::to_bytes(Body::new(response.into_body()), 64 << 10).await;
            let text = String::from_utf8_lossy(&body.unwrap_or_default()).into();
            let round_trip = clock::now().saturating_sub(began);
            Ok::<_, io::Error>(Outcome::Text(TextResponse { status, text, round_trip }))
        };
        // The connection is driven here and not spawned, so that giving up on the attempt closes the socket.
        let (outcome, _) = tokio::join!(exchange, connection.with_upgrades());
        Ok((outcome?, began))
    }
}
