//! The routes at which sidecars connect, and find other authorities and relays.

use std::sync::Arc;

use attrium_coherence::{Access, Catalog, Consent, Protocol};
use attrium_model::Invalid;
use attrium_system::clock;
use attrium_transport::dialer::{DISCOVERY_PATH, Discovery, Endpoint, MAX_ENDPOINTS, Role};
use attrium_transport::{Error, Peer, Site, json_response, upgrade};
use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::routing::get;
use serde_json::json;

use super::server::SyncServer;
use crate::errors::log_refused;

/// How many sidecars may hold a lease.
const MAX_SIDECARS: usize = 20_000;

impl SyncServer {
    /// `/v1/sync` and `/v1/discovery`, behind the consumers' tokens.
    pub fn routes(self: &Arc<Self>, site: Site) -> Router {
        let server = self.clone();
        let connect = async move |request: Request| server.upgrade(request).await;
        let server = self.clone();
        let discover = async move |request: Parts| {
            server.discover(&request, &site).map(|found| json_response(json!(found).to_string()))
        };
        Router::new().route(upgrade::SYNC_PATH, get(connect)).route(DISCOVERY_PATH, get(discover))
    }

    async fn upgrade(self: Arc<Self>, request: Request) -> Result<axum::response::Response, Error> {
        let arrived = clock::now();
        let credential = self.consumers().authenticate(request.headers())?;
        if self.sidecars() >= MAX_SIDECARS {
            return Err(Error::unavailable(format_args!("the limit of {MAX_SIDECARS} sidecars is reached")));
        }
        self.log().readiness().map_err(log_refused)?;
        self.catch_up().await.map_err(Error::unavailable)?;
        if self.has_sources() && upgrade::offered(&request) == Some(Protocol::V1) {
            let cause = format_args!(
                "the authority follows a database, which needs {}; upgrade this sidecar, and any relay above it",
                Protocol::V2.name()
            );
            return Err(Error::new(StatusCode::UPGRADE_REQUIRED, cause));
        }
        let peer = Peer::of(request.extensions()).ok().map(|peer| peer.address);
        upgrade::accept(request, move |stream, protocol| {
            self.serve(stream, protocol, Some(credential), peer, arrived)
        })
    }

    fn discover(self: &Arc<Self>, request: &Parts, site: &Site) -> Result<Discovery, Error> {
        let consumers = self.consumers();
        let caller = consumers.authenticate(&request.headers)?.access;
        let query: Vec<_> =
            form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()).collect();
        let type_name = match &query[..] {
            [] => None,
            [(name, value)] if name == "type" => Some(&**value),
            _ => return Err(Invalid("discovery takes `?type=`".into()).into()),
        };
        let catalog = self.catalog();
        let url = site.url(request)?;
        let role = self.role();
        let own = type_name
            .is_none_or(|type_name| catalog.access.has_type(type_name))
            .then_some(Endpoint { url, role });
        let relays = consumers.relays.iter().filter(|(_, relay)| serves(relay, &caller, type_name, &catalog));
        let relays = relays.map(|(url, _)| Endpoint { url: url.clone(), role: Role::Relay });
        let mut endpoints: Vec<Endpoint> = Vec::new();
        if type_name.is_none_or(|type_name| caller.has_type(type_name)) {
            for endpoint in own.into_iter().chain(self.others()).chain(relays) {
                if endpoints.len() < MAX_ENDPOINTS && !endpoints.contains(&endpoint) {
                    endpoints.push(endpoint);
                }
            }
        }
        Ok(Discovery { endpoints })
    }
}

/// Whether a relay would show a caller all that it is shown here, of one type or of every type.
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
