//! The ways in which requests reach a decision: AuthZEN, a reverse proxy, and two kinds of gateway.
//!
//! Nothing here decides: it reads what was asked, and says or does what the decider answered. Only
//! the gate makes a permit, and nothing is forwarded without one. Start at [`authzen::answer`] and
//! at `Gate::check`.

pub mod authzen;
mod envoy;
mod forward_auth;
mod gate;
mod identity;
mod metrics;
mod proxy;
mod routes;
mod sign_in;

use std::sync::Arc;

use axum::Router;
use axum::routing::{any, post};
use serde::Deserialize;

pub use gate::{Gate, GateSettings, Introduction, Proxies};
pub use identity::{IssuerSettings, Issuers};
pub use proxy::Proxy;
pub use routes::{Route, Routes};
pub use sign_in::{CONSENT_PATH, SignIn, SignInSettings};

/// What gateways call, and the pages of sign-in that they pass on.
pub fn gateway_routes(gate: Arc<Gate>) -> Router {
    Router::new()
        .route(forward_auth::PATH, any(forward_auth::answer))
        .route(envoy::PATH, post(envoy::answer))
        .route(&format!("{}{{*page}}", sign_in::PREFIX), any(sign_in::answer))
        .with_state(gate)
}

/// As much of it as a log should keep.
fn request_id(headers: &axum::http::HeaderMap) -> Option<Arc<str>> {
    let id = headers.get("x-request-id")?.to_str().ok()?;
    Some(id.get(..256).unwrap_or(id).into())
}

/// A setting that is one text, or a list of them.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub struct OneOrMore(pub Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a text in quotes, or a list of them")]
enum Written {
    One(String),
    More(Vec<String>),
}

impl TryFrom<Written> for OneOrMore {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let all = match written {
            Written::One(one) => vec![one],
            Written::More(more) => more,
        };
        let is_good = !all.is_empty() && !all.iter().any(String::is_empty);
        is_good.then_some(Self(all)).ok_or("expected at least one text, and none that is empty")
    }
}
