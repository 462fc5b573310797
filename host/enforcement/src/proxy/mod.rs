//! The reverse proxy.

mod bodies;
mod headers;
mod upstreams;

use std::sync::Arc;
use std::time::{Duration, Instant};

use attrium_system::clock::Pace;
use attrium_transport::tls::Trust;
use attrium_transport::{Client, Error, MAX_BODY_BYTES, Peer, read_raw_body};
use axum::body::{Body, Bytes, HttpBody};
use axum::http::request::Parts;
use axum::http::uri::PathAndQuery;
use axum::http::{HeaderValue, Method, Request, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use bodies::Upload;
use hyper::body::Incoming;
use tokio::sync::watch;
use tokio::time::timeout;
pub use upstreams::UpstreamAddress;
use upstreams::{Upstream, Upstreams};

use crate::gate::basis::Basis;
use crate::gate::checks::Gate;
use crate::gate::live::LiveGate;
use crate::gate::parsed_body::BodyType;
use crate::gate::refusal::Outcome;
use crate::gate::request::KeptRequest;
use crate::metrics;
use crate::request_id::{REQUEST_ID, own_or_new};
use crate::sign_in::{cookies, flow, urls};

/// A read that has had no answer for this long is watched as a stream.
const LATE: Duration = Duration::from_secs(1);

pub struct ProxySettings {
    /// Where the requests of routes go that name no upstream.
    pub upstream: Option<UpstreamAddress>,
    /// Each route's own upstream, in the order of the routes.
    pub route_upstreams: Vec<Option<UpstreamAddress>>,
    /// The certificates that an upstream's may come from.
    pub trust: Trust,
    pub timeout: Duration,
    /// Whether rules are shown a body of JSON or a form.
    pub reads_bodies: bool,
    /// Whether clients reach the proxy by TLS.
    pub is_tls: bool,
}

/// The proxy for one version of the settings.
pub struct Proxy {
    gate: Arc<Gate>,
    live: LiveGate,
    upstreams: Upstreams,
    timeout: Duration,
    reads_bodies: bool,
    is_tls: bool,
}

/// How a request must be forwarded.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Grpc,
    /// No other upgrade is passed on: after one to h2c, requests would go by with no decision.
    WebSocket,
}

fn with_request_id(error: Error, id: Option<&str>) -> Box<Response> {
    let mut response = error.into_response();
    let id = id.and_then(|id| HeaderValue::from_str(id).ok());
    response.headers_mut().extend(id.map(|id| (REQUEST_ID, id)));
    response.into()
}

impl Proxy {
    /// `live` is asked again about each open stream once another gate has taken the place of `gate`.
    pub fn new(gate: Arc<Gate>, live: LiveGate, settings: ProxySettings) -> Self {
        let ProxySettings { upstream, route_upstreams, trust, timeout, reads_bodies, is_tls } = settings;
        let upstreams = Upstreams::new(upstream, route_upstreams, &trust);
        Self { gate, live, upstreams, timeout, reads_bodies, is_tls }
    }

    pub async fn handle(self: Arc<Self>, request: Request<Incoming>) -> Response {
        if let Some(sign_in) = self.gate.sign_in()
            && request.uri().path().starts_with(urls::PREFIX)
        {
            return Box::pin(flow::serve(sign_in, Some(self.gate.decider()), request.map(Body::new))).await;
        }
        self.pass(request).await.unwrap_or_else(|refusal| *refusal)
    }

    async fn pass(&self, request: Request<Incoming>) -> Result<Response, Box<Response>> {
        let refuse = |error: Error| Box::new(error.into_response());
        let (mut head, body) = request.into_parts();
        let peer = Peer::of(&head.extensions).map_err(refuse)?;
        let kind = kind(&head).map_err(|error| self.refuse_malformed(&head, error))?;
        headers::check_host(&head).map_err(|cause| self.refuse_malformed(&head, cause.into()))?;
        let proxies = &self.gate.settings().trusted_proxies;
        let wants_trailers = headers::lists(&head.headers, header::TE, "trailers");
        let address = proxies.client_address(peer.address, &head.headers);
        headers::prepare(&mut head, peer.address, proxies.contains(peer.address), self.is_tls);

        let mut body = if body.is_end_stream() { Body::empty() } else { Body::new(body) };
        let mut shown_body = body.is_end_stream().then(Bytes::new);
        if self.reads_bodies && shown_body.is_none() && BodyType::of(&head.headers).is_some() {
            let whole = Box::pin(read_raw_body(body, MAX_BODY_BYTES)).await;
            let whole = Bytes::from_owner(whole.map_err(|error| self.refuse_malformed(&head, error))?);
            shown_body = Some(whole.clone());
            body = whole.into();
        }

        // The gate is shown the very request that is sent on, framing and all.
        if !body.is_end_stream() {
            if let Some(length) = body.size_hint().exact() {
                head.headers.insert(header::CONTENT_LENGTH, length.into());
            } else if kind != Kind::Grpc {
                head.headers.remove(header::CONTENT_LENGTH);
                head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
        }
        if kind == Kind::WebSocket {
            head.headers.extend(websocket());
        }
        if wants_trailers {
            head.headers.append(header::TE, HeaderValue::from_static("trailers"));
        }
        let mut target = head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
        let kept = KeptRequest {
            method: head.method.clone(),
            target: target.clone(),
            headers: head.headers.clone(),
            address,
            body: shown_body,
        };
        let mut permit =
            self.gate.check(&kept.borrow()).await.map_err(|refusal| Box::new(refusal.into_response()))?;
        let no_upstream =
            || refuse(Error::new(StatusCode::NOT_FOUND, "no route takes this request to an upstream"));
        let upstream = self.upstreams.of_route(permit.route).ok_or_else(no_upstream)?;
        head.headers.extend(std::mem::take(&mut permit.headers));
        cookies::remove_ours(&mut head.headers);
        let malformed = |error: axum::http::Error| refuse(Error::new(StatusCode::BAD_REQUEST, error));
        let mut for_response = None;
        if let Some(changes) = permit.changes.take() {
            if changes.changes_query() {
                let changed = PathAndQuery::try_from(changes.apply_to_target(target.as_str()));
                target = changed.map_err(|error| malformed(error.into()))?;
            }
            for name in changes.removed_headers {
                head.headers.remove(name);
            }
            head.headers.extend(changes.request_headers);
            for_response = Some(changes.response_headers);
        }
        head.uri = upstream.url(target).map_err(malformed)?;

        let basis = Basis::of(permit, kept, self.gate.clone(), self.live.clone());
        let id = basis.request_id().cloned();
        let answer = self.forward(upstream, Request::from_parts(head, body), kind, basis, peer).await;
        let mut response = answer.map_err(|error| with_request_id(error, id.as_deref()))?;
        for (name, value) in for_response.iter().flatten() {
            response.headers_mut().append(name, value.clone());
        }
        Ok(response)
    }

    /// Refuses a request that is not fit to be shown to the gate.
    fn refuse_malformed(&self, head: &Parts, error: Error) -> Box<Response> {
        let id = own_or_new(&head.headers);
        self.gate.record_refusal(
            &id,
            head.method.as_str(),
            head.uri.path(),
            Outcome::Ambiguous,
            &error.message,
        );
        with_request_id(error, Some(&id))
    }

    async fn forward(
        &self,
        upstream: &Upstream,
        mut request: Request<Body>,
        kind: Kind,
        basis: Basis,
        peer: Peer,
    ) -> Result<Response, Error> {
        let upgrade = (kind == Kind::WebSocket).then(|| hyper::upgrade::on(&mut request));
        let (mut head, body) = request.into_parts();
        head.extensions.clear();
        // A gRPC call has a deadline of its own, and either side may have nothing to say for long.
        let (client, patience) = if kind == Kind::Grpc {
            head.headers.remove(header::HOST);
            (&upstream.http2, None)
        } else {
            head.version = Version::HTTP_11;
            (&upstream.http1, Some(self.timeout))
        };
        let (body, progress) = if body.is_end_stream() {
            (Body::empty(), None)
        } else {
            let (body, progress) = bodies::upload(body, basis.clone(), patience);
            (body, Some(progress))
        };

        // A late answer to a read counts as a stream. An answer to a write only says what was done, so it is not watched.
        let began = Instant::now();
        let is_watched = head.method == Method::GET || kind == Kind::Grpc;
        let asked = self.ask(client, Request::from_parts(head, body), progress, patience);
        let mut response = if is_watched {
            basis.during(LATE, asked).await.map_err(|refusal| refusal.error())?
        } else {
            asked.await
        }?;
        let was_late = is_watched && began.elapsed() >= LATE;

        // Only the chunks have been undone, and with the header gone no client could undo the rest.
        if headers::has_transfer_coding(response.headers()) {
            let cause = "it used another transfer coding than chunked";
            return Err(failure(
                "error",
                StatusCode::BAD_GATEWAY,
                "the upstream gave no usable answer",
                cause,
            ));
        }
        let switched = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        let upgrade = upgrade.filter(|_| headers::lists(response.headers(), header::UPGRADE, "websocket"));
        headers::remove_hop_by_hop(response.headers_mut());
        *response.version_mut() = Version::default();
        match upgrade {
            Some(client) if switched => {
                bodies::tunnel(client, hyper::upgrade::on(&mut response), basis, peer);
                response.headers_mut().extend(websocket());
                Ok(response.map(|_| Body::empty()))
            }
            None if switched => Err(failure(
                "error",
                StatusCode::BAD_GATEWAY,
                "the upstream gave no answer",
                "it switched to another protocol",
            )),
            _ => {
                let is_stream = was_late || headers::has_type(response.headers(), "text/event-stream");
                Ok(response.map(|body| bodies::download(body, basis, self.timeout, is_stream)))
            }
        }
    }

    /// Waits for the head of the upstream's answer.
    async fn ask(
        &self,
        client: &Client,
        request: Request<Body>,
        progress: Option<watch::Receiver<Upload>>,
        patience: Option<Duration>,
    ) -> Result<Response<Incoming>, Error> {
        let answer = tokio::select! {
            biased;
            answer = client.send(request) => answer,
            () = silence(progress.clone(), patience) => {
                let cause = format!("it was silent for {:?}", self.timeout);
                return Err(failure("timeout", StatusCode::GATEWAY_TIMEOUT, "the upstream did not answer in time", &cause));
            }
        };
        answer.map_err(|cause| match progress.map(|progress| progress.borrow().clone()) {
            Some(Upload::Failed(error)) => error,
            _ => failure("error", StatusCode::BAD_GATEWAY, "the upstream gave no answer", cause),
        })
    }
}

fn kind(head: &axum::http::request::Parts) -> Result<Kind, Error> {
    if head.method == Method::CONNECT || headers::has_transfer_coding(&head.headers) {
        return Err(Error::new(
            StatusCode::NOT_IMPLEMENTED,
            "the proxy takes no CONNECT, and no transfer coding but chunked",
        ));
    }
    Ok(match head.version {
        Version::HTTP_2
            if head.method == Method::POST && headers::has_type(&head.headers, "application/grpc") =>
        {
            Kind::Grpc
        }
        Version::HTTP_11
            if head.method == Method::GET && headers::lists(&head.headers, header::UPGRADE, "websocket") =>
        {
            Kind::WebSocket
        }
        _ => Kind::Plain,
    })
}

fn websocket() -> [(header::HeaderName, HeaderValue); 2] {
    [
        (header::CONNECTION, HeaderValue::from_static("upgrade")),
        (header::UPGRADE, HeaderValue::from_static("websocket")),
    ]
}

/// Ends when the upstream has for too long neither answered nor taken more of the body.
async fn silence(progress: Option<watch::Receiver<Upload>>, patience: Option<Duration>) {
    let Some(patience) = patience else { return std::future::pending().await };
    if let Some(mut progress) = progress {
        loop {
            match timeout(patience, progress.changed()).await {
                Ok(Err(_)) => break,
                Err(_) if matches!(*progress.borrow(), Upload::Upstream) => return,
                _ => {}
            }
        }
    }
    tokio::time::sleep(patience).await;
}

/// Tells the operator the cause, and the client only what failed.
fn failure(label: &str, status: StatusCode, message: &str, cause: impl std::fmt::Display) -> Error {
    static LOG: Pace = Pace::new();
    metrics::count_upstream_failure(label);
    if LOG.is_due() {
        tracing::warn!("{message}: {cause}");
    }
    Error::new(status, message)
}
