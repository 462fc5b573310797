//! Who may connect, and the routes at which they do so and find other places to.

use std::collections::HashMap;
use std::sync::Arc;

use attrium_coherence::{Access, Catalog, Consent};
use attrium_model::{Invalid, clock};
use attrium_transport::dialer::{DISCOVERY_PATH, Discovery, Endpoint, MAX_ENDPOINTS, Role};
use attrium_transport::{Error, Site, Token, json_response, upgrade};
use axum::Router;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use serde_json::json;

use crate::hub::Hub;

/// How many sidecars may hold a lease.
const MAX_SIDECARS: usize = 20_000;

#[derive(Default)]
pub struct Consumers {
    pub all: Vec<Arc<Access>>,
    /// By the digest of each token that is good.
    pub tokens: HashMap<[u8; 32], Arc<Access>>,
    /// Those that sidecars are told of.
    pub relays: Vec<(String, Arc<Access>)>,
}

pub(crate) struct Credential {
    token: [u8; 32],
    pub access: Arc<Access>,
}

impl Consumers {
    pub(crate) fn honours(&self, Credential { token, access }: &Credential) -> bool {
        self.tokens.get(token) == Some(access)
    }
}

/// Whether a caller is shown the same through a relay as it is here, of one type or of all.
fn serves(relay: &Access, caller: &Access, type_name: Option<&str>, catalog: &Catalog) -> bool {
    let wanted = type_name
        .map(|type_name| Access { scope: Some([(type_name.into(), None)].into()), ..Access::default() });
    let is_same = |consent: Consent| {
        !catalog.layout.uses(consent) || relay.recipient(consent) == caller.recipient(consent)
    };
    relay.covers(&caller.narrowed(&wanted.unwrap_or_default()))
        && is_same(Consent::Consumer)
        && is_same(Consent::Region)
}

impl Hub {
    /// `/v1/sync` and `/v1/discovery`, behind the consumers' tokens.
    pub fn routes(self: &Arc<Self>, site: Site) -> Router {
        let (hub, other) = (self.clone(), self.clone());
        let connect = async move |request: Request| {
            let (arrived, credential) = (clock::now(), hub.credential(request.headers())?);
            let unavailable = |cause| Error::new(StatusCode::SERVICE_UNAVAILABLE, cause);
            if hub.with(|state| state.below().sessions()) >= MAX_SIDECARS {
                return Err(unavailable(format!("the limit of {MAX_SIDECARS} sidecars is reached")));
            }
            hub.log.readiness().map_err(crate::records::refusal)?;
            hub.catch_up().await.map_err(unavailable)?;
            upgrade::accept(request, move |stream| hub.serve(stream, Some(credential), arrived))
        };
        let discover = async move |request: Parts| {
            other.discover(&request, &site).map(|found| json_response(json!(found).to_string()))
        };
        Router::new().route(upgrade::SYNC_PATH, get(connect)).route(DISCOVERY_PATH, get(discover))
    }

    fn credential(self: &Arc<Self>, headers: &HeaderMap) -> Result<Credential, Error> {
        let consumers = self.with(|state| state.consumers.clone());
        Token::find("sidecar token", headers, |token| {
            Some(Credential { token, access: consumers.tokens.get(&token)?.clone() })
        })
    }

    fn discover(self: &Arc<Self>, request: &Parts, site: &Site) -> Result<Discovery, Error> {
        let caller = self.credential(&request.headers)?.access;
        let query: Vec<_> =
            form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()).collect();
        let type_name = match &query[..] {
            [] => None,
            [(name, value)] if name == "type" => Some(&**value),
            _ => return Err(Invalid("discovery takes `?type=`".into()).into()),
        };
        let (catalog, url) = (self.catalog(), site.url(request)?);
        let (role, others, consumers) = self.with(|state| {
            (
                if state.above().is_some() { Role::Relay } else { Role::Authority },
                state.others.clone(),
                state.consumers.clone(),
            )
        });
        let own = type_name
            .is_none_or(|type_name| catalog.access.has_type(type_name))
            .then_some(Endpoint { url, role });
        let relays = consumers.relays.iter().filter(|(_, relay)| serves(relay, &caller, type_name, &catalog));
        let relays = relays.map(|(url, _)| Endpoint { url: url.clone(), role: Role::Relay });
        let mut endpoints: Vec<Endpoint> = Vec::new();
        if type_name.is_none_or(|type_name| caller.has_type(type_name)) {
            for endpoint in own.into_iter().chain(others).chain(relays) {
                endpoints.extend(
                    (endpoints.len() < MAX_ENDPOINTS && !endpoints.contains(&endpoint)).then_some(endpoint),
                );
            }
        }
        Ok(Discovery { endpoints })
    }
}
