//! A server's socket.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use attrium_enforcement::Proxy;
use attrium_model::Problem;
use attrium_transport::tls::TlsAcceptor;
use axum::Router;
use axum::http::Request;
use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use super::traces;
use super::traces::Socket;
use crate::open_files;
use crate::project::Project;

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    /// The address that it listens on, with the port that the system chose.
    address: SocketAddr,
}

impl Listener {
    /// Binds the socket of `[server]`, at `listen` if that is given.
    pub(super) async fn of_server(project: &Project, listen: Option<SocketAddr>) -> Result<Self, Problem> {
        let server = &project.config.server;
        Self::bind(listen.unwrap_or(server.listen.0), project.acceptor(server.tls.as_ref())?, "--listen")
            .await
    }

    /// Connections queue from now on, and are answered once the server runs.
    pub(super) async fn bind(
        address: SocketAddr,
        tls: Option<TlsAcceptor>,
        setting: &str,
    ) -> Result<Self, Problem> {
        let failed = |error| {
            Problem::new(format_args!("cannot listen on {address}: {error}"))
                .help(format_args!("choose another address with {setting}"))
        };
        open_files::raise_limit();
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        Ok(Self { address: socket.local_addr().map_err(failed)?, socket, tls })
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
        format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" })
    }

    pub(super) async fn run_proxy(self, proxy: Arc<Proxy>, stop: CancellationToken) {
        let answer = move |request| {
            let proxy = proxy.clone();
            traces::traced(request, Socket::Proxy, move |request| proxy.handle(request)).boxed()
        };
        attrium_transport::serve(self.socket, self.tls, Arc::new(answer), stop).await;
    }
    /// Serves `routes` until `stop`.
    pub(super) async fn run(self, routes: Router, stop: CancellationToken) {
        let answer = move |request: Request<_>| {
            let mut routes = routes.clone();
            traces::traced(request, Socket::Server, move |request| {
                routes.call(request).map(|answered| answered.unwrap_or_else(|never| match never {}))
            })
            .boxed()
        };

        tracing::info!(url = self.url(), "listening");
        attrium_transport::serve(self.socket, self.tls, Arc::new(answer), stop).await;
    }
}
