//! The checks of nginx's `auth_request`, Caddy's `forward_auth`, Traefik's `forwardAuth` and ingress-nginx's `auth-url`.

use std::net::IpAddr;
use std::sync::Arc;

use attrium_model::Invalid;
use attrium_system::clock::Pace;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Uri, header};
use axum::response::{IntoResponse, Response};

use crate::gate::checks::Gate;
use crate::gate::refusal::{Outcome, Refusal};
use crate::gate::request::{HttpRequest, Ingress, is_forbidden};

pub const PATH: &str = "/forward-auth";
pub const INGRESS_NGINX_PATH: &str = "/forward-auth/ingress-nginx";
/// The parameter in which nginx gives its `$host`.
const NGINX_HOST: &str = "nginx_host";

/// The client's request, as a gateway describes it.
struct Described {
    method: String,
    target: String,
    host: Option<HeaderValue>,
}

pub async fn handle(State(gate): State<Arc<Gate>>, request: Parts) -> Response {
    respond(check_forwarded(&gate, request).await)
}

pub async fn handle_ingress_nginx(State(gate): State<Arc<Gate>>, request: Parts) -> Response {
    respond(check_original(&gate, request).await)
}

fn respond(outcome: Result<HeaderMap, Refusal>) -> Response {
    outcome.map_or_else(|refusal| refusal.never_successful().without_redirect(), IntoResponse::into_response)
}

/// Checks a request that is described in `X-Forwarded-*`.
async fn check_forwarded(gate: &Arc<Gate>, request: Parts) -> Result<HeaderMap, Refusal> {
    let Parts { mut headers, extensions, uri, .. } = request;
    let peer = gate.gateway(&extensions)?;
    let described = Described {
        method: only(&headers, "X-Forwarded-Method")?.into(),
        target: only(&headers, "X-Forwarded-Uri")?.into(),
        host: headers.get("x-forwarded-host").cloned(),
    };
    add_nginx_host(gate, &uri, &mut headers)?;
    // Of the gateways, only Caddy asks under the client's `Host` by default.
    let may_be_caddy = described.host.is_some() && described.host.as_ref() == headers.get(header::HOST);
    let for_upstream = check(gate, peer, described, &mut headers).await?;
    if may_be_caddy && !gate.settings().dry_run {
        refuse_what_caddy_would_keep(&for_upstream, &headers)?;
    }
    Ok(for_upstream)
}

/// Caddy 2.9 to 2.11.1 keep a client's header where our value is empty, unless their configuration removes it first.
fn refuse_what_caddy_would_keep(for_upstream: &HeaderMap, sent: &HeaderMap) -> Result<(), Refusal> {
    static LOG: Pace = Pace::new();
    let is_kept = |(name, ours): &(&HeaderName, &HeaderValue)| ours.is_empty() && sent.contains_key(*name);
    let Some((name, _)) = for_upstream.iter().find(is_kept) else { return Ok(()) };
    let name = if is_forbidden(name) { "X-Attrium-*" } else { name.as_str() };
    if LOG.is_due() {
        tracing::warn!("a client sent a header of ours; in Caddy, put `request_header -{name}` first");
    }
    Err(Refusal::new(Outcome::Ambiguous, format_args!("a client may send no `{name}` header")))
}

/// Checks a request that is described in `X-Original-URL` and `X-Original-Method`.
async fn check_original(gate: &Arc<Gate>, request: Parts) -> Result<HeaderMap, Refusal> {
    let Parts { mut headers, extensions, uri, .. } = request;
    let peer = gate.gateway(&extensions)?;
    let (host, target) = split_url(only(&headers, "X-Original-URL")?)
        .ok_or_else(|| Invalid("`X-Original-URL` is no URL with a plain host and a path".into()))?;
    let described = Described {
        method: only(&headers, "X-Original-Method")?.into(),
        target: target.into(),
        host: HeaderValue::from_str(host).ok(),
    };
    headers.remove("x-original-url");
    if !add_nginx_host(gate, &uri, &mut headers)? && gate.settings().routes.has_hosts() {
        let cause = format!("routes go by the host, so `auth-url` must end in `?{NGINX_HOST}=$host`");
        return Err(Refusal::new(Outcome::Undecided, cause));
    }
    check(gate, peer, described, &mut headers).await
}

/// nginx chooses its server by the host in an absolute target, which may not be the one in `Host`. If routes go by the
/// host, this adds nginx's choice to those that must all lead to one route. It returns whether it has.
fn add_nginx_host(gate: &Gate, uri: &Uri, headers: &mut HeaderMap) -> Result<bool, Invalid> {
    let mut parameters = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let found = parameters.find(|(name, _)| name == NGINX_HOST);
    let Some((_, host)) = found.filter(|_| gate.settings().routes.has_hosts()) else { return Ok(false) };
    let forwarded = HeaderValue::from_str(&format!("host={host}"));
    headers.append(header::FORWARDED, forwarded.map_err(|_| Invalid(format!("`{NGINX_HOST}` is no host")))?);
    Ok(true)
}

/// Splits a URL into its host and the rest. nginx joins the client's `Host` and target as they came, so a host that
/// could hold a part of the target is refused, and nothing is decoded or resolved.
fn split_url(url: &str) -> Option<(&str, &str)> {
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"))?;
    let (host, target) = rest.split_at_checked(rest.find('/')?)?;
    (!host.contains(['?', '#', '@', '\\'])).then_some((host, target))
}

/// Returns the headers for the upstream, if the request is permitted.
async fn check(
    gate: &Arc<Gate>,
    peer: IpAddr,
    Described { method, target, host }: Described,
    headers: &mut HeaderMap,
) -> Result<HeaderMap, Refusal> {
    // The policy is shown the client's `Host`, and not the gateway's name for us.
    headers.remove(header::HOST);
    if let Some(host) = host {
        headers.insert(header::HOST, host);
    }
    let address = forwarded_address(gate, peer, headers);
    let incoming = HttpRequest {
        ingress: Ingress::ForwardAuth,
        method: &method,
        target: &target,
        headers,
        address,
        body: None,
        envoy_attributes: None,
    };
    let permit = gate.check(&incoming).await?;
    // Each header is sent even if it is empty, since a gateway may keep the client's own in place of a missing one.
    let names = gate.settings().identity_headers.names().iter();
    let mut for_upstream: HeaderMap =
        names.map(|name| (name.clone(), HeaderValue::from_static(""))).collect();
    for (name, value) in permit.headers {
        for_upstream.insert(name, value);
    }
    if let Some(changes) = permit.changes {
        // The gateway's own configuration says which of these it copies, and where to.
        for_upstream.extend(changes.response_headers);
        for_upstream.extend(changes.request_headers);
        for name in changes.removed_headers {
            for_upstream.insert(name, HeaderValue::from_static(""));
        }
    }
    for_upstream.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(for_upstream)
}

/// The client's address. There is none without `X-Forwarded-For`, since the gateway's own would pass for the client's.
pub fn forwarded_address(gate: &Gate, gateway: IpAddr, headers: &HeaderMap) -> Option<IpAddr> {
    let proxies = &gate.settings().trusted_proxies;
    let is_told = proxies.contains(gateway) && headers.contains_key("x-forwarded-for");
    if is_told { proxies.client_address(gateway, headers) } else { None }
}

fn only<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str, Invalid> {
    let mut values = headers.get_all(name).iter();
    let value = values
        .next()
        .filter(|_| values.next().is_none())
        .and_then(|value| str::from_utf8(value.as_bytes()).ok());
    value.ok_or_else(|| Invalid(format!("the gateway must send `{name}` once, as text")))
}
