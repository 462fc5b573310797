//! What an authority answers its hub from: the store, the origins, and the other replicas.

use std::collections::HashMap;
use std::sync::Arc;

use attrium_coherence::authority::Output;
use attrium_coherence::{CONSENT, Page};
use attrium_model::clock::Pace;
use attrium_model::{Entity, EntityKey};
use attrium_store::Store;
use tokio::sync::Semaphore;

use crate::hub::Hub;
use crate::origins::Origin;
use crate::peers::Peers;

pub struct Holdings {
    pub store: Store,
    /// By the type of their entities.
    pub origins: HashMap<String, Arc<Origin>>,
    pub peers: Option<Peers>,
    /// Searches get some of the store's readers, so that decisions always have the rest.
    pub listing: Semaphore,
}

impl Holdings {
    pub async fn answer(self: Arc<Self>, hub: Arc<Hub>, question: Output) {
        match question {
            Output::Load(key) => {
                let loaded = self.load(&key).await;
                hub.with(|state| state.below().handle_loaded(&key, loaded));
            }
            Output::List { session, id, type_name, after } => {
                let _turn = self.listing.acquire().await;
                let page = logged(self.store.page(&type_name, &after).await)
                    .map(|(entities, more)| Page { entities, more });
                hub.with(|state| state.below().handle_listed(session, id, page));
            }
            Output::CatchUp { session, id } => {
                let has_caught_up = hub.catch_up().await.is_ok();
                hub.with(|state| state.below().handle_caught_up(session, id, has_caught_up));
            }
            _ => {}
        }
    }

    /// An origin's answer has its user's consents in it, read after its version was taken.
    async fn load(&self, key: &EntityKey) -> Option<Entity> {
        let stored = async |key| logged(self.store.load(key).await).map(|stored| stored.entity);
        let Some(origin) = self.origins.get(key.type_name()) else { return stored(key).await };
        let mut answer = origin.load(key).await?;
        if let Some(type_name) = &origin.consenting {
            let user = EntityKey::new(type_name, key.id());
            let consents = stored(&user).await?.attributes.get(CONSENT).cloned();
            answer.attributes = answer.attributes.iter().cloned().chain(consents).collect();
        }
        Some(answer)
    }

    /// The origins whose answers rest on the consents of this entity.
    pub fn resting_on(&self, key: &EntityKey) -> impl Iterator<Item = &Origin> {
        self.origins
            .values()
            .map(|origin| &**origin)
            .filter(|origin| origin.consenting.as_deref() == Some(key.type_name()))
    }
}

fn logged<T>(read: Result<T, attrium_store::Error>) -> Option<T> {
    static LOG: Pace = Pace::new();
    if let Some(error) = read.as_ref().err().filter(|_| LOG.is_due()) {
        tracing::error!("cannot read the store: {error}");
    }
    read.ok()
}
