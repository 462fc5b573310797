//! The state of the connection to the authority, as decisions see it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

/// Why the authority cannot give what a decision needs.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LinkError {
    #[error("connecting to the authority")]
    Connecting,
    #[error("cannot connect to the authority: {0}")]
    Unreachable(Arc<io::Error>),
    #[error("the authority is overloaded, or cannot read its store or an origin")]
    Refused,
    #[error("the authority did not answer within {0:?}")]
    Timeout(Duration),
    #[error("the sidecar is stopping")]
    Stopping,
}

pub enum Status {
    /// An attempt is under way, and decisions wait for its outcome.
    Connecting,
    /// The session of this number is open. The status is sent again whenever the lease is renewed.
    Up(u64),
    /// The last attempt failed, so decisions fail at once rather than queue.
    Down(LinkError),
}
