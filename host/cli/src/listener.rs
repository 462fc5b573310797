//! A server's socket, the routes that every server has, and its stop.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use attrium_archive::{Full, Log};
use attrium_authority::Hub;
use attrium_enforcement::{Gate, Proxy};
use attrium_model::{Problem, json};
use attrium_transport::tls::{self, TlsAcceptor};
use attrium_transport::{Error, Token, json_response};
use axum::Router;
use axum::http::{Method, Request, StatusCode, Uri, header};
use axum::routing::get;
use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use crate::config::Tls;
use crate::project::Project;
use crate::report::say;
use crate::state::ADMIN_TOKEN;
use crate::{console, traces};

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    /// Where it listens, with the port that the system chose.
    pub address: SocketAddr,
}

/// What a process holds.
#[derive(Clone, Default)]
pub struct Parts {
    pub log: Log,
    pub gate: Option<Arc<Gate>>,
    pub hub: Option<Arc<Hub>>,
    /// Whether the hub is an authority's, and not a relay's.
    pub is_owner: bool,
}

impl Parts {
    pub fn readiness(&self) -> Result<(), String> {
        self.log.readiness().map_err(|Full(cause)| cause)?;
        self.hub
            .as_ref()
            .map_or(Ok(()), Hub::readiness)
            .and(self.gate.as_ref().map_or(Ok(()), |gate| gate.readiness()))
    }

    pub fn metrics(&self) -> Vec<prometheus::proto::MetricFamily> {
        self.gate.iter().for_each(|gate| gate.decider.link.measure());
        self.hub.iter().for_each(Hub::measure);
        prometheus::gather()
    }

    /// The console, unless there is no admin token and none can be made.
    pub fn console(&self, project: &Project, listener: &Listener) -> Router {
        let Ok(secret) = project.state.token(&ADMIN_TOKEN).inspect_err(|problem| {
            tracing::info!("there is no console without {}: {}", ADMIN_TOKEN.variable, problem.one_line())
        }) else {
            return Router::new();
        };
        say(format_args!(
            "The console is at {}/console, with the token in {}.",
            listener.local_url(),
            project.state.source(&ADMIN_TOKEN)
        ));
        console::routes(self.clone(), Token::new("admin token", &secret), project.config.consistency.lease.0)
    }
}

/// The usual soft limit of 1,024 open files is less than a fleet.
pub fn allow_many_files() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    }
}

/// TLS settings, with their files read.
pub fn acceptor(project: &Project, files: Option<&Tls>) -> Result<Option<TlsAcceptor>, Problem> {
    files
        .map(|files| {
            tls::acceptor(&project.folder.join(&files.certificate), &project.folder.join(&files.key))
        })
        .transpose()
}

impl Listener {
    /// The socket of `[server]`.
    pub async fn of_server(project: &Project, address: SocketAddr) -> Result<Self, Problem> {
        Self::bind(address, acceptor(project, project.config.server.tls.as_ref())?, "--listen").await
    }

    /// Connections queue from now on, and are answered once the server runs.
    pub async fn bind(address: SocketAddr, tls: Option<TlsAcceptor>, setting: &str) -> Result<Self, Problem> {
        let failed = |error| {
            Problem::new(format_args!("cannot listen on {address}: {error}"))
                .help(format_args!("choose another address with {setting}"))
        };
        allow_many_files();
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        Ok(Self { address: socket.local_addr().map_err(failed)?, socket, tls })
    }

    pub fn url(&self) -> String {
        self.url_at(self.address)
    }

    /// A URL that reaches it from this machine.
    pub fn local_url(&self) -> String {
        let loopback = (Ipv4Addr::LOCALHOST, self.address.port()).into();
        self.url_at(if self.address.ip().is_unspecified() { loopback } else { self.address })
    }

    fn url_at(&self, address: SocketAddr) -> String {
        format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" })
    }

    pub async fn run_proxy(self, proxy: Arc<Proxy>, stop: CancellationToken) {
        let answer = move |request| {
            let proxy = proxy.clone();
            traces::traced(request, true, move |request| proxy.answer(request))
        };
        attrium_transport::serve(self.socket, self.tls, answer, stop).await;
    }

    /// Serves `routes` until `stop`.
    pub async fn run(self, routes: Router, parts: Parts, stop: CancellationToken) {
        let (is_sidecar, is_owner, probed) = (parts.gate.is_some(), parts.is_owner, parts.clone());
        let is_archiver = !is_sidecar && parts.hub.is_none();
        let ready = async move || {
            probed
                .readiness()
                .map(|()| "ready\n")
                .map_err(|cause| Error::new(StatusCode::SERVICE_UNAVAILABLE, cause))
        };
        let metrics = async move || {
            let text = prometheus::TextEncoder.encode_to_string(&parts.metrics());
            let text = text.map_err(|error| Error::new(StatusCode::INTERNAL_SERVER_ERROR, error));
            text.map(|text| ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
        };
        let no_route = async move |uri: Uri| {
            // Not a 404, which a client would take for "no such entity".
            let misdirected = |message| Error::new(StatusCode::MISDIRECTED_REQUEST, message);
            match uri.path().split('/').collect::<Vec<_>>()[..] {
                _ if is_archiver => {
                    Error::new(StatusCode::NOT_FOUND, "this is an archiver, which only takes logs")
                }
                ["", "v1", "entities" | "names" | "origins" | "proofs" | "links" | "relations", ..]
                | ["", "scim" | "federation", ..]
                    if !is_owner =>
                {
                    misdirected(if is_sidecar {
                        "this is a sidecar; entities are at its authority"
                    } else {
                        "this is a relay; entities are at its authority"
                    })
                }
                ["", "access", "v1", ..] | ["", "forward-auth"] if !is_sidecar => {
                    misdirected("this is an authority; decisions are made at its sidecars")
                }
                _ => Error::new(
                    StatusCode::NOT_FOUND,
                    format_args!("there is no route {}", json::quoted(uri.path())),
                ),
            }
        };
        let no_method = async |method: Method| {
            Error::new(StatusCode::METHOD_NOT_ALLOWED, format_args!("this route does not take {method}"))
        };
        let routes = routes
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .route("/openapi.json", get(async || json_response(include_str!("../../../docs/openapi.json"))));
        let routes: Router = routes.fallback(no_route).method_not_allowed_fallback(no_method).with_state(());
        let answer = move |request: Request<_>| {
            let mut routes = routes.clone();
            traces::traced(request, false, move |request| {
                routes.call(request).map(|answered| answered.unwrap_or_else(|never| match never {}))
            })
        };

        tracing::info!(url = self.url(), "listening");
        attrium_transport::serve(self.socket, self.tls, answer, stop).await;
    }
}

/// A token that SIGTERM or Ctrl-C cancels.
pub fn stop_signal() -> Result<CancellationToken, Problem> {
    #[cfg(unix)]
    let signals = {
        use tokio::signal::unix::{SignalKind, signal};
        // Operators send SIGHUP to mean "reload", which needs no asking. With a handler, it ends nothing.
        signal(SignalKind::hangup()).map_err(Problem::new).map(drop)?;
        [SignalKind::terminate(), SignalKind::interrupt()].map(signal)
    };
    #[cfg(windows)]
    let signals = [tokio::signal::windows::ctrl_c()];
    let stop = CancellationToken::new();
    for signal in signals {
        let (mut signal, stop) = (signal.map_err(Problem::new)?, stop.clone());
        tokio::spawn(async move {
            signal.recv().await;
            tracing::info!("stopping");
            stop.cancel();
        });
    }
    Ok(stop)
}
