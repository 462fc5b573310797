//! What is taken off and put on a request on its way to the upstream.

use std::collections::HashSet;
use std::net::IpAddr;

use attrium_model::Invalid;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Version, header};

use crate::gate::request::{HOP_BY_HOP, begins, is_forbidden, spells};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Besides `X-Forwarded-*`, servers take the client's address from these.
const ADDRESSES: [&str; 5] = ["forwarded", "x-real-ip", "x-client-ip", "true-client-ip", "client-ip"];

/// The members of a header that is a list.
fn members(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|list| list.split(','))
        .map(str::trim)
}

pub fn lists(headers: &HeaderMap, name: HeaderName, member: &str) -> bool {
    members(headers, name).any(|listed| listed.eq_ignore_ascii_case(member))
}

/// Whether the `Content-Type` is `wanted`, or that with a `+` and an encoding.
pub fn has_type(headers: &HeaderMap, wanted: &str) -> bool {
    let essence =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split([';', '+']).next());
    essence.is_some_and(|essence| essence.trim().eq_ignore_ascii_case(wanted))
}

/// Whether a message's body has a transfer coding besides `chunked`.
pub fn has_transfer_coding(headers: &HeaderMap) -> bool {
    let is_plain =
        |coding: &[u8]| [&b"chunked"[..], b"identity"].iter().any(|plain| coding.eq_ignore_ascii_case(plain));
    let lines = headers.get_all(header::TRANSFER_ENCODING).iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .any(|coding| !is_plain(coding.trim_ascii()))
}

/// Refuses a request whose host a rule and the upstream could read differently. Only HTTP/1.0 may name none.
pub fn check_host(request: &Parts) -> Result<(), Invalid> {
    let may_have_none = request.version == Version::HTTP_10 || request.uri.authority().is_some();
    match request.headers.get_all(header::HOST).iter().count() {
        1 => Ok(()),
        0 if may_have_none => Ok(()),
        _ => Err(Invalid("a request must have one `Host` header".into())),
    }
}

fn remove(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    for name in headers.keys().filter(|name| is_unwanted(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let listed: HashSet<HeaderName> =
        members(headers, header::CONNECTION).filter_map(|name| name.parse().ok()).collect();
    remove(headers, |name| HOP_BY_HOP.contains(&name.as_str()) || listed.contains(name));
}

/// Removes the headers that only a proxy may set, and sets ours. This comes before the gate, so that a policy sees
/// the headers that the upstream will.
pub fn prepare(request: &mut Parts, peer: IpAddr, is_trusted: bool, is_tls: bool) {
    let named = request.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok());
    let headers = &mut request.headers;
    let host = named.or_else(|| headers.get(header::HOST).cloned());
    remove_hop_by_hop(headers);
    let is_about_the_client =
        |name: &HeaderName| begins(name, "x-forwarded-") || ADDRESSES.iter().any(|known| spells(name, known));
    remove(headers, |name| {
        // A trusted proxy sets the usual spelling, and passes on a client's other ones.
        let believed = is_trusted && !name.as_str().contains(['_', '.']);
        is_forbidden(name) || name == header::EXPECT || (is_about_the_client(name) && !believed)
    });

    let peer = peer.to_canonical().to_string();
    let hops: Vec<&str> = members(headers, FORWARDED_FOR).chain([peer.as_str()]).collect();
    if let Ok(hops) = HeaderValue::try_from(hops.join(", ")) {
        headers.insert(FORWARDED_FOR, hops);
    }
    headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static(if is_tls { "https" } else { "http" }));
    if let Some(host) = host {
        headers.entry(FORWARDED_HOST).or_insert(host.clone());
        headers.insert(header::HOST, host);
    }
}
