//! The state machine of an authority or of a relay, behind one set of calls.

use std::sync::Arc;

use attrium_coherence::authority::Output;
use attrium_coherence::sidecar::Local;
use attrium_coherence::{Access, Protocol, ProtocolError, Relay, SessionId, Up};
use attrium_model::Moment;
use attrium_system::clock;
use attrium_transport::Outbox;
use tokio::sync::oneshot;

use super::predictor::MeteredPredictor;
use super::relay_cache::RelayCache;

pub enum Machine {
    Authority(Box<attrium_coherence::Authority<MeteredPredictor>>),
    Relay(Box<RelayMachine>),
}

pub struct RelayMachine {
    pub relay: Relay<MeteredPredictor, RelayCache>,
    pub local: Arc<Local<RelayCache>>,
    pub upstream: Option<Upstream>,
}

/// The sending half of a relay's connection to its upstream. Dropping it ends the connection.
pub struct Upstream {
    pub outbox: Outbox<Up>,
    pub _open: oneshot::Sender<()>,
}

impl Machine {
    /// The half that faces sidecars. At a relay, it may be looked at but must be given no event.
    pub fn downstream(&mut self) -> &mut attrium_coherence::Authority<MeteredPredictor> {
        match self {
            Self::Authority(authority) => authority,
            Self::Relay(machine) => &mut machine.relay.downstream,
        }
    }

    pub fn relay(&mut self) -> Option<&mut RelayMachine> {
        match self {
            Self::Authority(_) => None,
            Self::Relay(machine) => Some(machine),
        }
    }

    /// Opens a session. A relay opens none while it has no upstream.
    pub fn handle_connect(
        &mut self,
        access: &Access,
        protocol: Protocol,
        arrived: Moment,
    ) -> Option<SessionId> {
        match self {
            Self::Authority(authority) => {
                Some(authority.handle_connect(access, protocol, arrived, clock::now()))
            }
            Self::Relay(machine) => machine.relay.handle_connect(access, protocol, arrived, clock::now()),
        }
    }

    pub fn handle_message(&mut self, session: SessionId, message: Up) -> Result<(), ProtocolError> {
        match self {
            Self::Authority(authority) => authority.handle_message(session, message, clock::now()),
            Self::Relay(machine) => {
                if let Up::Query { key, .. } = &message {
                    machine.local.cache.touch(key);
                }
                machine.relay.handle_message(session, message, clock::now(), clock::unix_millis())
            }
        }
    }

    pub fn handle_written(&mut self, session: SessionId) {
        match self {
            Self::Authority(authority) => authority.handle_written(session),
            Self::Relay(machine) => machine.relay.handle_written(session, clock::now(), clock::unix_millis()),
        }
    }

    /// Does what is due, and returns when to call again.
    pub fn handle_timeout(&mut self, now: Moment) -> Moment {
        match self {
            Self::Authority(authority) => {
                authority.handle_timeout(now);
                authority.poll_timeout(now)
            }
            Self::Relay(machine) => {
                machine.relay.handle_timeout(now);
                machine.relay.poll_timeout(now)
            }
        }
    }

    /// The next piece of work for the server. A relay first sends what it has for its upstream.
    pub fn poll_output(&mut self) -> Option<Output> {
        match self {
            Self::Authority(authority) => authority.poll_output(),
            Self::Relay(machine) => {
                machine.flush_upstream();
                machine.relay.poll_output()
            }
        }
    }
}

impl RelayMachine {
    fn flush_upstream(&mut self) {
        while let Some(message) = self.relay.poll_upstream() {
            if let Some(upstream) = &self.upstream
                && upstream.outbox.send(&message).is_err()
            {
                self.upstream = None;
            }
        }
        if self.relay.is_stalled() {
            self.upstream = None;
        }
    }
}
