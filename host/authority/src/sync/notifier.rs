//! Notifies sidecars of what has been committed, and says when they have all heard.

use std::collections::BTreeSet;
use std::sync::Arc;

use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, Entity, EntityKey, reserved};
use attrium_store::{Names, ServerId};
use attrium_transport::Error;
use tokio::sync::oneshot;

use super::peers::PeerAck;
use super::server::SyncServer;
use crate::errors::stopping;
use crate::sync::data_sources::DataSources;
use crate::sync::origins::Origin;

/// Changed entities, each with its old attributes if those are known.
pub type Changes<'a> = [(Option<&'a Attributes>, &'a Entity)];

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

    fn is_replica(&self) -> bool {
        self.sources.peers().is_some()
    }

    /// Whether an authority that is alone on its store has failed to announce all up to `head`.
    pub fn has_missed(&self, head: u64) -> bool {
        !self.is_replica() && self.server.head() != Some(head)
    }

    /// Loads those of a commit's holders of grants that a sidecar has or waits for, or gives `None` if that fails. Call
    /// it after the commit, and before the next. A replica's rounds load them instead.
    pub async fn load_held(&self, holders: &BTreeSet<EntityKey>) -> Option<Vec<Entity>> {
        let held = Vec::from_iter(
            holders.iter().filter(|key| !self.is_replica() && self.server.tracks(key)).cloned(),
        );
        if held.is_empty() { Some(Vec::new()) } else { self.sources.load_all(&held).await }
    }

    /// Takes a commit of this process, without its `changes` if they are too many to list. A replica announces nothing
    /// here. Its rounds bring every replica's commits, in their order.
    pub fn notify_own_commit(&self, head: u64, names: &Names, changes: Option<&Changes<'_>>) {
        let Some(changes) = changes else {
            if !self.is_replica() {
                self.notify_unknown_changes(head, names);
            }
            return;
        };
        let is_public = |(_, after): &(_, &Entity)| !reserved::is_private_type(after.key.type_name());
        let changes = Vec::from_iter(changes.iter().copied().filter(is_public));
        self.server.count_writes(&changes, self.is_replica());
        if !self.is_replica() {
            self.notify_commit(head, names, &changes);
        }
    }

    /// Announces all that has been committed up to `head`, as one step.
    pub fn notify_commit(&self, head: u64, names: &Names, changes: &Changes<'_>) {
        self.server.handle_commit(head, names, changes);
        for (before, after) in changes {
            // A replica has no old attributes. It hears of consents by keys of their own.
            if before.is_some_and(|before| before.get(CONSENT) != after.attributes.get(CONSENT)) {
                self.notify_consent_change(&after.key);
            }
        }
    }

    /// Ends the use of the origins' answers that carry a copy of an entity's consents. No other write to the entity
    /// may do this, or constant writes would outdate each answer before it arrives.
    fn notify_consent_change(&self, key: &EntityKey) {
        for origin in self.sources.origins_needing_consent_of(key) {
            self.server.handle_origin_change(|| origin.blank(key.id()));
        }
    }

    /// Drops an origin's answer about an id, here and at the sidecars.
    pub fn notify_origin_change(&self, origin: &Origin, id: &str) {
        self.server.handle_origin_change(|| origin.forget(id));
    }

    /// Takes the key of something that a replica has changed. An origin's answer is dropped at once. For a stored
    /// entity, this returns whether it must be loaded and passed to [`Self::notify_commit`].
    pub fn notify_key(&self, key: &EntityKey) -> bool {
        if let Some(entity) = reserved::consenting_entity(key) {
            self.notify_consent_change(&entity);
        }
        let Some(origin) = self.sources.origin(key.type_name()) else { return self.server.tracks(key) };
        self.notify_origin_change(origin, key.id());
        false
    }

    /// Announces that anything may have changed up to `head`.
    pub fn notify_unknown_changes(&self, head: u64, names: &Names) {
        self.sources.forget_origin_answers();
        self.server.handle_unknown_changes(head, names);
    }

    /// As [`Self::notify_unknown_changes`], where `names` are all that the store owns, since some may have been freed.
    pub fn notify_all_names(&self, head: u64, names: &Names) {
        self.sources.forget_origin_answers();
        self.server.handle_all_names(head, names);
    }

    /// Begins a wait that ends when every notice of what `server` has committed so far is acknowledged, or its
    /// sidecar's lease has ended.
    pub fn barrier(&self, server: ServerId) -> PendingAck {
        self.pending_ack(None, server)
    }

    /// As [`Self::barrier`], for only the notices that a write to some entities can cause.
    pub fn entity_barrier(&self, keys: &[EntityKey], server: ServerId) -> PendingAck {
        let affects_answers =
            keys.iter().any(|key| self.sources.origins_needing_consent_of(key).next().is_some());
        self.pending_ack(if affects_answers { None } else { Some(keys) }, server)
    }

    fn pending_ack(&self, only: Option<&[EntityKey]>, server: ServerId) -> PendingAck {
        let (done, own) = oneshot::channel();
        self.server.barrier(only, move || {
            done.send(()).ok();
        });
        PendingAck { own, peers: self.sources.peers().map(|peers| peers.barrier(server)) }
    }
}
