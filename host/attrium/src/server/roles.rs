//! The roles that one process plays, and whether it is ready for them.

use std::sync::Arc;

use attrium_archive::{Log, LogError};
use attrium_authority::SyncServer;
use attrium_enforcement::Gate;

/// An archiver has none of these.
#[derive(Clone, Default)]
pub struct Roles {
    pub log: Log,
    /// A sidecar's gate.
    pub gate: Option<Arc<Gate>>,
    /// The server of an authority or a relay.
    pub sync_server: Option<Arc<SyncServer>>,
    /// Whether the process is an authority.
    pub has_store: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum NotReady {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    SyncServer(#[from] attrium_authority::NotReady),
    #[error(transparent)]
    Gate(#[from] attrium_enforcement::NotReady),
}

impl Roles {
    /// What the console calls the roles.
    pub fn names(&self) -> Vec<&'static str> {
        let mut names = Vec::new();
        if self.gate.is_some() {
            names.push("sidecar");
        }
        if self.sync_server.is_some() {
            names.push(if self.has_store { "authority" } else { "relay" });
        }
        names
    }

    pub fn readiness(&self) -> Result<(), NotReady> {
        self.log.readiness()?;
        if let Some(server) = &self.sync_server {
            server.readiness()?;
        }
        if let Some(gate) = &self.gate {
            gate.readiness()?;
        }
        Ok(())
    }

    pub fn metrics(&self) -> Vec<prometheus::proto::MetricFamily> {
        if let Some(gate) = &self.gate {
            gate.decider().link().update_gauges();
        }
        if let Some(server) = &self.sync_server {
            server.update_gauges();
        }
        prometheus::gather()
    }
}
