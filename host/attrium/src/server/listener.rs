//! A server's socket.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use arc_swap::ArcSwap;
use attrium_enforcement::Proxy;
use attrium_enforcement::authzen::Api;
use attrium_model::Problem;
use attrium_transport::{Handler, Peer, Sockets};
use axum::Router;
use axum::http::Request;
use futures_util::FutureExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use super::traces;
#[cfg(unix)]
use super::unix_socket::{self, SocketFile};
use crate::open_files;
use crate::project::Project;
use crate::reload::certificates::{Certificate, Socket};

pub struct Listener {
    socket: TcpListener,
    pub(super) certificate: Option<Certificate>,
    /// The address that it listens on, with the port that the system chose.
    address: SocketAddr,
    #[cfg(unix)]
    unix: Option<(tokio::net::UnixListener, SocketFile)>,
    max_connections: usize,
}

impl Listener {
    /// Binds the socket of `[server]`, at `listen` if that is given.
    pub(super) async fn of_server(project: &Project, listen: Option<SocketAddr>) -> Result<Self, Problem> {
        let address = listen.unwrap_or(project.config.server.listen.0);
        let listener =
            Self::bind(project, address, Certificate::load(project, Socket::Server)?, "--listen").await?;
        match &project.config.server.socket {
            None => Ok(listener),
            #[cfg(unix)]
            Some(path) => Ok(Self { unix: Some(unix_socket::bind(project.folder.join(path))?), ..listener }),
            #[cfg(not(unix))]
            Some(_) => Err(project.config_problem("`server.socket` is for systems with Unix sockets")),
        }
    }

    /// Connections queue from now on, and are answered once the server runs.
    pub(super) async fn bind(
        project: &Project,
        address: SocketAddr,
        certificate: Option<Certificate>,
        setting: &str,
    ) -> Result<Self, Problem> {
        let failed = |error| {
            Problem::new(format_args!("cannot listen on {address}: {error}"))
                .help(format_args!("choose another address with {setting}"))
        };
        open_files::raise_limit();
        let socket = listen(address).map_err(failed)?;
        Ok(Self {
            address: socket.local_addr().map_err(failed)?,
            socket,
            certificate,
            #[cfg(unix)]
            unix: None,
            max_connections: open_files::max_connections(project.config.proxy.is_some()),
        })
    }

    pub fn port(&self) -> u16 {
        self.address.port()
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
        format!("{}://{address}", if self.certificate.is_some() { "https" } else { "http" })
    }

    pub(super) async fn run_proxy(self, proxy: Arc<ArcSwap<Proxy>>, stop: CancellationToken) {
        let answer = move |mut request: Request<_>, peer: &Peer| {
            request.extensions_mut().insert(peer.clone());
            let proxy = proxy.load_full();
            traces::traced(request, Socket::Proxy, move |request| proxy.handle(request)).boxed()
        };
        self.serve(Arc::new(answer), stop).await;
    }

    /// Serves `routes` until `stop`. Requests for decisions go straight to `api`, and are spared the router.
    pub(super) async fn run(self, routes: Router, api: Option<Arc<Api>>, stop: CancellationToken) {
        let answer = move |mut request: Request<_>, peer: &Peer| {
            if let Some((api, endpoint)) = api.as_ref().zip(Api::endpoint_of(&request)) {
                let api = api.clone();
                return traces::traced(request, Socket::Server, move |request| api.handle(endpoint, request))
                    .boxed();
            }
            request.extensions_mut().insert(peer.clone());
            let mut routes = routes.clone();
            traces::traced(request, Socket::Server, move |request| {
                routes.call(request).map(|answered| answered.unwrap_or_else(|never| match never {}))
            })
            .boxed()
        };
        tracing::info!(url = self.url(), "listening");
        self.serve(Arc::new(answer), stop).await;
    }

    async fn serve(self, answer: Handler, stop: CancellationToken) {
        #[cfg(unix)]
        let (unix, _file) = self.unix.unzip();
        let sockets = Sockets {
            tcp: self.socket,
            tls: self.certificate.map(|tls| tls.acceptor),
            #[cfg(unix)]
            unix,
            max_connections: self.max_connections,
        };
        attrium_transport::serve(sockets, answer, stop).await;
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    // The usual 128 would make a burst of clients wait a second for their retries.
    const BACKLOG: u32 = 4096;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
