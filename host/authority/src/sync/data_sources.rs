//! What an authority answers its sidecars from: the store, the origins, and the other replicas.

use std::collections::HashMap;

use attrium_coherence::{Catalog, IndexAnswer, IndexRequest, Page};
use attrium_model::reserved::CONSENT;
use attrium_model::{Entity, EntityKey};
use attrium_store::Store;
use attrium_system::clock::Pace;
use tokio::sync::Semaphore;

use crate::sync::origins::Origin;
use crate::sync::peers::Peers;

/// How many of the store's readers searches may use, so that decisions always have the rest.
const MAX_LISTINGS: usize = 2;

pub struct DataSources {
    store: Store,
    /// The origins, by the type of their answers.
    origins: HashMap<String, Origin>,
    peers: Option<Peers>,
    listings: Semaphore,
}

impl DataSources {
    pub fn new(store: Store, origins: impl Iterator<Item = Origin>, peers: Option<Peers>) -> Self {
        let origins = origins.map(|origin| (origin.answer_type().into(), origin)).collect();
        Self { store, origins, peers, listings: Semaphore::new(MAX_LISTINGS) }
    }

    /// Loads stored entities, in any order. After a failure, which is logged, it gives `None`.
    pub async fn load_all(&self, keys: &[EntityKey]) -> Option<Vec<Entity>> {
        let loaded = logged(self.store.load_all(&Vec::from_iter(keys)).await)?;
        Some(loaded.into_iter().map(|stored| stored.entity).collect())
    }

    /// Loads an origin's answer or a stored entity, as [`Self::load_all`] does.
    pub async fn load(&self, key: &EntityKey) -> Option<Entity> {
        let stored = async |key| logged(self.store.load(key).await).map(|stored| stored.entity);
        let Some(origin) = self.origins.get(key.type_name()) else { return stored(key).await };
        let mut answer = origin.load(key).await?;
        // The consents are read after the answer's version was taken, so a withdrawal meanwhile outdates the answer.
        if let Some(type_name) = origin.consenting_type() {
            let user = EntityKey::new(type_name, key.id());
            let consents = stored(&user).await?.attributes.get(CONSENT).cloned();
            answer.attributes = answer.attributes.iter().cloned().chain(consents).collect();
        }
        Some(answer)
    }

    pub async fn list(&self, type_name: &str, after: &str) -> Option<Page> {
        let _permit = self.listings.acquire().await;
        logged(self.store.page(type_name, after).await)
    }

    pub async fn ask_index(&self, catalog: &Catalog, request: IndexRequest) -> Option<IndexAnswer> {
        let _permit = self.listings.acquire().await;
        logged(self.store.ask_index(catalog, request).await)
    }

    /// The other replicas, if the store is shared.
    pub fn peers(&self) -> Option<&Peers> {
        self.peers.as_ref()
    }

    /// The origin whose answers have this type.
    pub fn origin(&self, answer_type: &str) -> Option<&Origin> {
        self.origins.get(answer_type)
    }

    /// The origins whose answers are shown only with the consent of this entity.
    pub fn origins_needing_consent_of(&self, key: &EntityKey) -> impl Iterator<Item = &Origin> {
        self.origins.values().filter(|origin| origin.consenting_type() == Some(key.type_name()))
    }

    pub fn forget_origin_answers(&self) {
        for origin in self.origins.values() {
            origin.forget_all();
        }
    }
}

fn logged<T>(read: Result<T, attrium_store::Error>) -> Option<T> {
    static LOG: Pace = Pace::new();
    if let Some(error) = read.as_ref().err().filter(|_| LOG.is_due()) {
        tracing::error!("cannot read the store: {error}");
    }
    read.ok()
}
