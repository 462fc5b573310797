//! The routes that gateways call.
//!
//! Each kind of gateway has its own route. A gateway overwrites only the headers in which it describes the request,
//! and passes on a client's copies of the other kinds' headers, so no route may guess at the kind.

mod envoy;
mod envoy_attributes;
mod envoy_grpc;
mod envoy_messages;
mod forward_auth;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::{any, post};

use crate::gate::checks::Gate;
use crate::gate::live::LiveGate;
use crate::sign_in::flow;
use crate::sign_in::urls::PREFIX;

/// Forward-auth, Envoy's check, and the sign-in pages that a gateway passes on.
pub fn gateway_routes(gate: LiveGate) -> Router {
    Router::new()
        .route(forward_auth::PATH, any(forward_auth::handle))
        .route(forward_auth::INGRESS_NGINX_PATH, any(forward_auth::handle_ingress_nginx))
        .route(&format!("{}/", envoy::HTTP_PREFIX), any(envoy::handle_http))
        .route(&format!("{}/{{*path}}", envoy::HTTP_PREFIX), any(envoy::handle_http))
        .route(envoy_grpc::PATH, post(envoy_grpc::handle))
        .route(&format!("{PREFIX}{{*page}}"), any(sign_in_page))
        .with_state(gate)
}

async fn sign_in_page(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    match gate.sign_in() {
        Some(sign_in) => flow::serve(sign_in, Some(gate.decider()), request).await,
        None => flow::not_found(),
    }
}
