//! The routes that gateways call.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::{any, post};

use crate::gate::checks::Gate;
use crate::sign_in::flow;
use crate::sign_in::urls::PREFIX;
use crate::{envoy, forward_auth};

/// Forward-auth, Envoy's check, and the sign-in pages that a gateway passes on.
pub fn gateway_routes(gate: Arc<Gate>) -> Router {
    Router::new()
        .route(forward_auth::PATH, any(forward_auth::handle))
        .route(envoy::PATH, post(envoy::handle))
        .route(&format!("{PREFIX}{{*page}}"), any(sign_in_page))
        .with_state(gate)
}

async fn sign_in_page(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    match gate.sign_in() {
        Some(sign_in) => flow::serve(sign_in, Some(gate.decider()), request).await,
        None => flow::not_found(),
    }
}
