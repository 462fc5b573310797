//! Envoy's `ext_authz` over HTTP, and the changes to headers that Envoy is asked for over HTTP and gRPC alike.

use std::collections::BTreeSet;
use std::sync::Arc;

use attrium_model::Invalid;
use attrium_transport::{MAX_BODY_BYTES, Received, read_raw_body};
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::forward_auth::forwarded_address;
use crate::gate::checks::{Gate, InputForm, Permit};
use crate::gate::parsed_body::BodyType;
use crate::gate::refusal::Refusal;
use crate::gate::request::{DIVERSIONS, HttpRequest, Ingress, is_forbidden};
use crate::sign_in::cookies;

/// Envoy's `path_prefix`. The client's path and query follow it.
pub const HTTP_PREFIX: &str = "/forward-auth/envoy";
const HEADERS_TO_REMOVE: HeaderName = HeaderName::from_static("x-envoy-auth-headers-to-remove");

/// What Envoy must do to a permitted request's headers.
pub struct HeaderChanges {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<String>,
}

impl HeaderChanges {
    /// `shown` has the headers that Envoy showed, which its `allowed_headers` may have made fewer than the client's.
    pub fn take(gate: &Gate, permit: &mut Permit, mut shown: HeaderMap) -> Self {
        let ours = gate.settings().identity_headers.names().iter();
        let forbidden = shown.keys().filter(|name| is_forbidden(name));
        let mut remove: BTreeSet<String> = ours.chain(forbidden).map(ToString::to_string).collect();
        remove.extend(DIVERSIONS.map(String::from));

        let mut set = std::mem::take(&mut permit.headers);
        if cookies::remove_ours(&mut shown) {
            remove.insert(header::COOKIE.to_string());
            set.extend(shown.remove(header::COOKIE).map(|others| (header::COOKIE, others)));
        }
        if let Some(changes) = &permit.changes {
            set.retain(|(name, _)| {
                !changes.request_headers.contains_key(name) && !changes.removed_headers.contains(name)
            });
            set.extend(changes.request_headers.iter().map(|(name, value)| (name.clone(), value.clone())));
            remove.extend(changes.removed_headers.iter().map(ToString::to_string));
        }
        // Envoy removes headers after it sets them.
        for (name, _) in &set {
            remove.remove(name.as_str());
        }
        Self { set, remove: remove.into_iter().collect() }
    }
}

/// Handles a check over HTTP. A refusal is never a 5xx, since Envoy's `failure_mode_allow` would let that through.
pub async fn handle_http(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    let mut response = check(&gate, request).await.map_err(Refusal::never_successful).into_response();
    if response.status().is_server_error() {
        *response.status_mut() = StatusCode::FORBIDDEN;
    }
    response
}

async fn check(gate: &Arc<Gate>, request: Request) -> Result<HeaderMap, Refusal> {
    let (Parts { method, uri, mut headers, extensions, .. }, body) = request.into_parts();
    let peer = gate.gateway(&extensions)?;
    let body = if gate.settings().input == InputForm::Envoy && BodyType::of(&headers).is_some() {
        let body = read_raw_body(body, MAX_BODY_BYTES).await;
        body.map_err(|error| Invalid(error.message))?
    } else {
        Received::default()
    };
    if let Some(host) = uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok()) {
        headers.insert(header::HOST, host);
    }
    let target = uri.path_and_query().and_then(|target| target.as_str().strip_prefix(HTTP_PREFIX));
    let incoming = HttpRequest {
        ingress: Ingress::EnvoyHttp,
        method: method.as_str(),
        target: target.unwrap_or_default(),
        headers: &headers,
        address: forwarded_address(gate, peer, &headers),
        body: Some(&*body).filter(|body| !body.is_empty()),
        envoy_attributes: None,
    };
    let mut permit = gate.check(&incoming).await?;
    let HeaderChanges { set, remove } = HeaderChanges::take(gate, &mut permit, headers);
    let remove =
        HeaderValue::try_from(remove.join(",")).map_err(|_| Invalid("a header is malformed".into()))?;
    let mut answer = permit.changes.map(|changes| changes.response_headers).unwrap_or_default();
    answer.extend(set.into_iter().chain([(HEADERS_TO_REMOVE, remove)]).collect::<HeaderMap>());
    Ok(answer)
}
