//! A server's socket, the routes that every server has, and its stop.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use attrium_decision::Decider;
use attrium_model::{Problem, json};
use attrium_transport::Error;
use attrium_transport::tls::{self, TlsAcceptor};
use axum::Router;
use axum::http::{Method, StatusCode, Uri, header};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::project::Project;

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    /// Where it listens, with the port that the system chose.
    pub address: SocketAddr,
}

/// The project's TLS settings, with their files read.
pub fn acceptor(project: &Project) -> Result<Option<TlsAcceptor>, Problem> {
    let files = project.config.server.tls.as_ref();
    files
        .map(|files| {
            tls::acceptor(&project.folder.join(&files.certificate), &project.folder.join(&files.key))
        })
        .transpose()
}

impl Listener {
    /// Connections queue from now on, and are answered once the server runs.
    pub async fn bind(project: &Project, address: SocketAddr) -> Result<Self, Problem> {
        let failed = |error| {
            Problem::new(format_args!("cannot listen on {address}: {error}"))
                .help("choose another address with --listen")
        };
        // The usual soft limit of 1,024 open files is less than a fleet.
        #[cfg(unix)]
        {
            use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
            let maximum = getrlimit(Resource::Nofile).maximum;
            setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
        }
        let (tls, socket) = (acceptor(project)?, TcpListener::bind(address).await.map_err(failed)?);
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

    /// Serves `routes` until `stop`. A server with no decider is ready as soon as it answers.
    pub async fn run(self, routes: Router, decider: Option<Arc<Decider>>, stop: CancellationToken) {
        let measured = decider.clone();
        let ready = async move || {
            let readiness = decider.map_or(Ok(()), |decider| decider.link.readiness());
            readiness.map(|()| "ready\n").map_err(|cause| Error::new(StatusCode::SERVICE_UNAVAILABLE, cause))
        };
        let metrics = async move || {
            measured.inspect(|decider| decider.link.measure());
            let text = prometheus::TextEncoder.encode_to_string(&prometheus::gather());
            let text = text.map_err(|error| Error::new(StatusCode::INTERNAL_SERVER_ERROR, error));
            text.map(|text| ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
        };
        let no_route = async |uri: Uri| {
            Error::new(StatusCode::NOT_FOUND, format_args!("there is no route {}", json::quoted(uri.path())))
        };
        let no_method = async |method: Method| {
            Error::new(StatusCode::METHOD_NOT_ALLOWED, format_args!("this route does not take {method}"))
        };
        let routes = routes
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics));

        tracing::info!(url = self.url(), "listening");
        attrium_transport::serve(
            self.socket,
            self.tls,
            routes.fallback(no_route).method_not_allowed_fallback(no_method),
            stop,
        )
        .await;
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
