//! All of a project's origins, and the webhook by which one says that an answer has changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_authority::errors::no_origin;
use attrium_authority::{Authority, OriginSource};
use attrium_model::EntityKey;
use attrium_transport::{Error, Token};
use axum::http::HeaderMap;

use super::client::{HttpOrigin, OriginAddress, OriginSettings};

/// The origins, by name. It is cheap to clone.
#[derive(Clone, Default)]
pub struct Origins(Arc<BTreeMap<String, Arc<HttpOrigin>>>);

impl Origins {
    pub fn new(all: impl IntoIterator<Item = OriginSettings>) -> Self {
        let named =
            all.into_iter().map(|settings| (settings.name.clone(), Arc::new(HttpOrigin::new(settings))));
        Self(Arc::new(named.collect()))
    }

    /// The origins as an authority needs them.
    pub fn sources(&self) -> Vec<OriginSource> {
        let source = |origin: &Arc<HttpOrigin>| {
            let settings = origin.settings();
            OriginSource {
                name: settings.name.clone(),
                type_name: settings.type_name.clone(),
                attributes: settings.attributes.clone(),
                pointer: match &settings.address {
                    OriginAddress::Pointer { attribute, .. } => Some(attribute.clone()),
                    OriginAddress::Template(_) => None,
                },
                client: origin.clone(),
            }
        };
        self.0.values().map(source).collect()
    }

    /// Checks that a call to the webhook has the admin token, or the origin's own.
    pub(crate) fn authenticate(&self, name: &str, headers: &HeaderMap, admin: &Token) -> Result<(), Error> {
        let Err(refusal) = admin.check(headers) else { return Ok(()) };
        let token = Token::refusing_all("origin's token");
        if let Some(origin) = self.0.get(name) {
            token.rotate(&origin.settings().tokens.load());
        }
        if token.is_in_use() { token.check(headers) } else { Err(refusal) }
    }

    /// Returns when no decision can use what an origin has said of an entity so far.
    pub(crate) async fn expire(&self, authority: &Authority, name: &str, id: &str) -> Result<(), Error> {
        let settings = self.0.get(name).ok_or_else(|| no_origin(name))?.settings();
        let key = EntityKey::checked(&settings.type_name, id, "")?;
        let OriginAddress::Pointer { attribute, .. } = &settings.address else {
            return authority.expire_origin_answer(name, Some(id)).await;
        };
        let stored = authority.read(&key).await?.entity.attributes;
        let url: Option<String> =
            stored.get(attribute).and_then(|pointer| serde_json::from_str(&pointer.json).ok());
        authority.expire_origin_answer(name, url.as_deref()).await
    }
}
