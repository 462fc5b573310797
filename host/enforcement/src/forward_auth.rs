//! `/forward-auth`, for nginx's `auth_request`, Caddy's `forward_auth` and Traefik's `forwardAuth`.

use std::sync::Arc;

use attrium_model::Invalid;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Response};

use crate::gate::{Gate, Refusal, Visit, Way};

pub const PATH: &str = "/forward-auth";

pub async fn answer(State(gate): State<Arc<Gate>>, request: Parts) -> Response {
    check(&gate, request).await.map_or_else(Refusal::without_redirect, IntoResponse::into_response)
}

async fn check(gate: &Arc<Gate>, Parts { mut headers, extensions, .. }: Parts) -> Result<HeaderMap, Refusal> {
    let (peer, settings) = (gate.gateway(&extensions)?, &gate.settings);
    // The policy is shown the client's `Host`, and not the gateway's name for us.
    headers.remove(header::HOST);
    headers.extend(headers.get("x-forwarded-host").cloned().map(|host| (header::HOST, host)));
    let visit = Visit {
        way: Way::ForwardAuth,
        method: only(&headers, "X-Forwarded-Method")?,
        target: only(&headers, "X-Forwarded-Uri")?,
        headers: &headers,
        // The gateway's own address would pass for the client's, so there is none unless it tells one.
        address: (settings.proxies.has(peer) && headers.contains_key("x-forwarded-for"))
            .then(|| settings.proxies.client(peer, &headers))
            .flatten(),
    };
    let permit = gate.check(&visit).await?;
    // Every one is there, if only empty, since a gateway may leave the client's in place of a missing one.
    let mut told: HeaderMap = settings
        .introduction
        .names()
        .iter()
        .map(|name| (name.clone(), HeaderValue::from_static("")))
        .collect();
    for (name, value) in permit.headers {
        told.insert(name, value);
    }
    told.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(told)
}

fn only<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str, Invalid> {
    let mut values = headers.get_all(name).iter();
    let value = values
        .next()
        .filter(|_| values.next().is_none())
        .and_then(|value| str::from_utf8(value.as_bytes()).ok());
    value.ok_or_else(|| Invalid(format!("the gateway must send `{name}` once, as text")))
}
