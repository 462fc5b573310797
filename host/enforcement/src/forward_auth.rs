//! `/forward-auth`, for nginx's `auth_request`, Caddy's `forward_auth` and Traefik's `forwardAuth`.

use std::sync::Arc;

use attrium_model::Invalid;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Response};

use crate::gate::checks::Gate;
use crate::gate::refusal::Refusal;
use crate::gate::request::{HttpRequest, Ingress};

pub const PATH: &str = "/forward-auth";

pub async fn handle(State(gate): State<Arc<Gate>>, request: Parts) -> Response {
    check(&gate, request).await.map_or_else(Refusal::without_redirect, IntoResponse::into_response)
}

async fn check(gate: &Arc<Gate>, Parts { mut headers, extensions, .. }: Parts) -> Result<HeaderMap, Refusal> {
    let peer = gate.gateway(&extensions)?;
    let settings = gate.settings();
    // The policy is shown the client's `Host`, and not the gateway's name for us.
    headers.remove(header::HOST);
    if let Some(host) = headers.get("x-forwarded-host").cloned() {
        headers.insert(header::HOST, host);
    }
    // Without `X-Forwarded-For` there is no address, since the gateway's own would pass for the client's.
    let tells_address = settings.trusted_proxies.contains(peer) && headers.contains_key("x-forwarded-for");
    let incoming = HttpRequest {
        ingress: Ingress::ForwardAuth,
        method: only(&headers, "X-Forwarded-Method")?,
        target: only(&headers, "X-Forwarded-Uri")?,
        headers: &headers,
        address: if tells_address { settings.trusted_proxies.client_address(peer, &headers) } else { None },
    };
    let permit = gate.check(&incoming).await?;
    // Each header is sent even if it is empty, since a gateway may keep the client's own in place of a missing one.
    let mut for_upstream: HeaderMap = settings
        .identity_headers
        .names()
        .iter()
        .map(|name| (name.clone(), HeaderValue::from_static("")))
        .collect();
    for (name, value) in permit.headers {
        for_upstream.insert(name, value);
    }
    for_upstream.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(for_upstream)
}

fn only<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str, Invalid> {
    let mut values = headers.get_all(name).iter();
    let value = values
        .next()
        .filter(|_| values.next().is_none())
        .and_then(|value| str::from_utf8(value.as_bytes()).ok());
    value.ok_or_else(|| Invalid(format!("the gateway must send `{name}` once, as text")))
}
