//! An HTTP client that keeps its connections. It follows no redirect.

use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use futures_util::TryFutureExt;
use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tower_service::Service;

use crate::MAX_BODY_BYTES;
use crate::socket::Socket;
use crate::tls::{self, Trust};

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// How long a document may take, connecting included.
const EXCHANGE_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Client(legacy::Client<HttpsConnector<Connector>, Body>);

#[derive(Clone)]
struct Connector(HttpConnector);

impl Service<Uri> for Connector {
    type Response = TokioIo<Socket>;
    type Error = <HttpConnector as Service<Uri>>::Error;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        Box::pin(self.0.call(url).map_ok(|stream| TokioIo::new(Socket::connected(stream.into_inner()))))
    }
}

impl Client {
    /// For back channels, where making a connection is most of the delay.
    pub fn for_documents(trust: Trust) -> Self {
        Self::new(trust, false, Duration::from_secs(600))
    }

    /// Node and others close an idle connection after five seconds, which could cross with a request.
    pub fn for_upstream(trust: Trust, is_http2: bool) -> Self {
        Self::new(trust, is_http2, Duration::from_secs(if is_http2 { 600 } else { 4 }))
    }

    fn new(trust: Trust, is_http2: bool, idle: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIME));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let tls = HttpsConnectorBuilder::new().with_tls_config(trust).https_or_http();
        let connector = if is_http2 {
            tls.enable_http2().wrap_connector(Connector(tcp))
        } else {
            tls.enable_http1().wrap_connector(Connector(tcp))
        };
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        // All calls share a connection, so those whose clients do not read must not use up its window.
        builder
            .http2_initial_stream_window_size(256 << 10)
            .http2_initial_connection_window_size(i32::MAX.cast_unsigned());
        Self(
            builder
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(idle)
                .http2_only(is_http2)
                .build(connector),
        )
    }

    /// Returns as soon as the answer begins, and takes as long as that takes.
    pub async fn send(&self, request: Request<Body>) -> Result<Response<Incoming>, String> {
        self.0.request(request).await.map_err(|error| {
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
            tls::advise(causes.last().unwrap_or(&error))
        })
    }

    /// Asks for a short text.
    pub async fn exchange(
        &self,
        request: axum::http::Result<Request<Body>>,
    ) -> Result<Response<String>, String> {
        let place = request.as_ref().map(|request| place(request.uri())).unwrap_or_default();
        let (head, bytes) = self.download(request, MAX_BODY_BYTES, EXCHANGE_TIME).await?.into_parts();
        let text = String::from_utf8(bytes).map_err(|_| format!("{place}: the answer is not UTF-8"))?;
        Ok(Response::from_parts(head, text.trim_start_matches('\u{feff}').into()))
    }

    /// Reads an answer whole. An error names the URL, without its query.
    pub async fn download(
        &self,
        request: axum::http::Result<Request<Body>>,
        limit: usize,
        time: Duration,
    ) -> Result<Response<Vec<u8>>, String> {
        let mut request = request.map_err(|error| format!("a request cannot be made: {error}"))?;
        request.headers_mut().entry(header::USER_AGENT).or_insert(HeaderValue::from_static("attrium"));
        let place = place(request.uri());
        let exchange = async {
            let (head, body) = self.send(request).await?.into_parts();
            let bytes = crate::body::read(&mut Body::new(body), limit).await.map_err(|cause| cause.0)?;
            Ok(Response::from_parts(
                head,
                bytes.ok_or_else(|| format!("the answer is over the limit of {} MiB", limit >> 20))?,
            ))
        };
        let answer = tokio::time::timeout(time, exchange).await;
        answer
            .unwrap_or_else(|_| Err(format!("there was no answer within {time:?}")))
            .map_err(|cause| format!("{place}: {cause}"))
    }

    pub async fn get(&self, url: &str) -> Result<String, String> {
        let answer = self.exchange(Request::get(url).body(Body::empty())).await?;
        match (answer.status(), answer.into_body()) {
            (StatusCode::OK, text) => Ok(text),
            (status, _) if status.is_redirection() => {
                Err(format!("{url}: it answered {status}; name the URL that it leads to"))
            }
            (status, _) => Err(format!("{url}: it answered {status}")),
        }
    }
}

fn place(url: &Uri) -> String {
    url.to_string().split('?').next().unwrap_or_default().into()
}
