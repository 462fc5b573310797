//! How a sidecar reaches its authority.

use std::io;
use std::sync::Arc;

use attrium_transport::dialer::{Connection, Dialer};
use futures_util::future::BoxFuture;

pub enum Connector {
    InProcess(Box<dyn Fn() -> BoxFuture<'static, io::Result<Connection>> + Send + Sync>),
    Network(Arc<Dialer>),
}

impl Connector {
    pub(super) async fn connect(&self) -> io::Result<Connection> {
        match self {
            Self::InProcess(connect) => connect().await,
            Self::Network(dialer) => dialer.dial().await,
        }
    }

    pub(super) async fn until_another_is_nearer(&self) {
        match self {
            Self::InProcess(_) => std::future::pending().await,
            Self::Network(dialer) => dialer.until_another_is_nearer().await,
        }
    }
}
