//! Origins as the protocol sees them.
//!
//! What an origin says of one id is an entity of a type of its own, which is never stored. It has an attribute
//! [`FRESH`] that expires, and a webhook counts as a write that leaves it without that. So the protocol keeps an
//! answer right as it does any entity, and shares a fetch as it shares a read of the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use attrium_coherence::{Catalog, OriginLocation};
use attrium_model::reserved::FRESH;
use attrium_model::{Attribute, Attributes, Entity, EntityKey, reserved};
use futures_util::future::BoxFuture;

/// Fetches an origin's answers, and may cache them.
pub trait OriginClient: Send + Sync {
    /// The answer about an id, or `None` after a failure.
    fn fetch<'a>(&'a self, id: &'a str) -> BoxFuture<'a, Option<OriginAnswer>>;

    /// Drops the cached answer about an id. The result of a fetch that is under way must not be cached either.
    fn forget(&self, id: &str);

    /// As [`Self::forget`], for every id.
    fn forget_all(&self);
}

pub struct OriginAnswer {
    pub attributes: Attributes,
    /// When it stops holding, in milliseconds since 1970.
    pub expires: i64,
}

/// An origin, and the attributes that it gives.
pub struct OriginSource {
    pub name: String,
    pub type_name: String,
    pub attributes: Vec<String>,
    /// The stored attribute that holds the id to ask about. Without one, the entity's own id is used.
    pub pointer: Option<String>,
    pub client: Arc<dyn OriginClient>,
}

impl OriginSource {
    /// Where sidecars find its attributes.
    pub(crate) fn location(&self) -> OriginLocation {
        OriginLocation { type_name: reserved::origin_type(&self.name), pointer: self.pointer.clone() }
    }
}

pub struct Origin {
    answer_type: String,
    consenting_type: Option<String>,
    next_version: AtomicU64,
    client: Arc<dyn OriginClient>,
}

impl Origin {
    pub fn new(source: OriginSource, rules: &Catalog) -> Self {
        let needs_consent =
            source.attributes.iter().any(|name| rules.consent(&source.type_name, name).is_some());
        Self {
            answer_type: reserved::origin_type(&source.name),
            consenting_type: needs_consent.then_some(source.type_name),
            next_version: AtomicU64::new(1),
            client: source.client,
        }
    }

    pub fn answer_type(&self) -> &str {
        &self.answer_type
    }

    /// The type whose entities must consent to the answers' being shown, if any attribute needs consent.
    pub fn consenting_type(&self) -> Option<&str> {
        self.consenting_type.as_deref()
    }

    pub fn key(&self, id: &str) -> EntityKey {
        EntityKey::new(&self.answer_type, id)
    }

    /// An empty answer, whose version outdates all before it.
    pub fn blank(&self, id: &str) -> Entity {
        Entity { key: self.key(id), version: self.take_version(), attributes: Attributes::default() }
    }

    /// Drops the cached answer, and returns the blank one to give notice of.
    pub fn forget(&self, id: &str) -> Entity {
        self.client.forget(id);
        self.blank(id)
    }

    pub fn forget_all(&self) {
        self.client.forget_all();
    }

    pub async fn load(&self, key: &EntityKey) -> Option<Entity> {
        // The version is taken first, so a webhook that comes during the fetch has a later one, and wins.
        let version = self.take_version();
        let OriginAnswer { attributes, expires } = self.client.fetch(key.id()).await?;
        let fresh = Attribute { name: FRESH.into(), json: "true".into(), expires: Some(expires) };
        Some(Entity {
            key: key.clone(),
            version,
            attributes: attributes.iter().cloned().chain([fresh]).collect(),
        })
    }

    fn take_version(&self) -> u64 {
        self.next_version.fetch_add(1, Ordering::SeqCst)
    }
}
