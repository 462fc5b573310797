//! Why an authority or a relay cannot grant leases.

use std::io;
use std::sync::Arc;

#[derive(Clone, Debug, thiserror::Error)]
pub enum NotReady {
    #[error("cannot reach the store: {0}")]
    Store(Arc<attrium_store::Error>),
    #[error("cannot connect to the upstream: {0}")]
    UpstreamUnreachable(Arc<io::Error>),
    #[error("lost the upstream: {0}")]
    UpstreamLost(Arc<io::Error>),
    #[error("it has not heard from its store or its upstream within a lease")]
    Silent,
    #[error("it was started with --hold-sidecars")]
    Holding,
    #[error("it is behind its store or its upstream")]
    Behind,
}
