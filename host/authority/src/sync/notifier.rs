//! Notifies sidecars of what has been committed, and says when they have all heard.

use std::sync::Arc;

use attrium_model::{Attributes, Entity, EntityKey, reserved};
use attrium_store::Names;
use attrium_transport::Error;
use tokio::sync::oneshot;

use super::peers::PeerAck;
use super::server::SyncServer;
use crate::errors::stopping;
use crate::sync::data_sources::DataSources;
use crate::sync::origins::Origin;
use crate::sync::peers::Peers;

#[derive(Clone)]
pub struct Notifier {
    server: Arc<SyncServer>,
    sources: Arc<DataSources>,
}

/// A wait for this process's sidecars, and for those of the other replicas.
pub struct PendingAck {
    own: oneshot::Receiver<()>,
    peers: Option<PeerAck>,
}

impl PendingAck {
    pub async fn wait(self) -> Result<(), Error> {
        if let Some(peers) = self.peers {
            peers.wait().await?;
        }
        self.own.await.map_err(|_| stopping())
    }
}

impl Notifier {
    pub fn new(server: Arc<SyncServer>, sources: Arc<DataSources>) -> Self {
        Self { server, sources }
    }

    pub fn server(&self) -> &Arc<SyncServer> {
        &self.server
    }

    /// Gives notice of names that are owned from now on.
    pub fn notify_names(&self, names: &Names) {
        for (type_name, names) in names {
            self.server.handle_names(type_name, names);
        }
    }

    /// Gives notice of a stored entity's new state. `before` lets the predictor count the write even if no sidecar
    /// holds the entity.
    pub fn notify_change(&self, before: Option<&Attributes>, after: &Entity) {
        let before = before.filter(|_| !reserved::is_private_type(after.key.type_name()));
        self.server.handle_change(before, after);
        // These answers carry a copy of the entity's consents.
        for origin in self.sources.origins_needing_consent_of(&after.key) {
            self.server.handle_origin_change(|| origin.blank(after.key.id()));
        }
    }

    /// Drops an origin's answer about an id, here and at the sidecars.
    pub fn notify_origin_change(&self, origin: &Origin, id: &str) {
        self.server.handle_origin_change(|| origin.forget(id));
    }

    /// Takes the key of something that another replica has changed. An origin's answer is dropped at once. For a
    /// stored entity, this returns whether it must be loaded and passed to [`Self::notify_change`].
    pub fn notify_key(&self, key: &EntityKey) -> bool {
        let Some(origin) = self.sources.origin(key.type_name()) else { return self.tracks(key) };
        self.notify_origin_change(origin, key.id());
        false
    }

    /// Gives notice that anything may have changed.
    pub fn notify_unknown_changes(&self) {
        self.sources.forget_origin_answers();
        self.server.handle_unknown_changes();
    }

    /// Whether a change to a stored entity matters to any sidecar.
    pub fn tracks(&self, key: &EntityKey) -> bool {
        let mut answers = self.sources.origins_needing_consent_of(key).map(|origin| origin.key(key.id()));
        self.server.tracks(key) || answers.any(|answer| self.server.tracks(&answer))
    }

    /// Begins a wait that ends when every notice so far is acknowledged, or its sidecar's lease has ended.
    pub fn barrier(&self) -> PendingAck {
        self.pending_ack(None)
    }

    /// As [`Self::barrier`], for only the notices that a write to one entity can cause.
    pub fn entity_barrier(&self, key: &EntityKey) -> PendingAck {
        let affects_answers = self.sources.origins_needing_consent_of(key).next().is_some();
        self.pending_ack(if affects_answers { None } else { Some(key) })
    }

    fn pending_ack(&self, only: Option<&EntityKey>) -> PendingAck {
        let (done, own) = oneshot::channel();
        self.server.barrier(only, move || {
            done.send(()).ok();
        });
        PendingAck { own, peers: self.sources.peers().map(Peers::barrier) }
    }
}
