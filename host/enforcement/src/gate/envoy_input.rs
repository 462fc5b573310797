//! A request as OPA's Envoy plugin shows it to rules, whichever way it came in.

use attrium_model::Invalid;
use axum::http::{HeaderMap, header};
use serde_json::{Map, Value, json};

use super::parsed_body::{ParsedBody, parse_form};
use super::request::HttpRequest;
use crate::sign_in::cookies;

/// The input, as JSON.
pub fn envoy_input(incoming: &HttpRequest) -> Result<String, Invalid> {
    let mut attributes = match incoming.envoy_attributes {
        Some(given) => given.clone(),
        None => own_attributes(incoming),
    };
    let principal = attributes.get("source").and_then(|source| source.get("principal")).cloned();
    let request = attributes.entry("request").or_insert_with(|| json!({}));
    if let Some(http) = request.get_mut("http").and_then(Value::as_object_mut) {
        describe_http(incoming, http);
    }
    let path = percent_encoding::percent_decode_str(incoming.path()).decode_utf8_lossy();
    let ParsedBody { value, is_truncated } = ParsedBody::of(incoming)?;
    let mut input = Map::from_iter([
        ("attributes".into(), attributes.into()),
        ("parsed_path".into(), path.trim_start_matches('/').split('/').collect()),
        ("parsed_query".into(), parse_form(incoming.query_text().as_bytes(), "the query")?),
        ("parsed_body".into(), value),
        ("truncated_body".into(), is_truncated.into()),
        ("version".into(), json!({"ext_authz": "v3", "encoding": "protojson"})),
    ]);
    input.extend(principal.map(|principal| ("source_principal".into(), principal)));
    Ok(Value::from(input).to_string())
}

/// What is known of a request that Envoy has not described.
fn own_attributes(incoming: &HttpRequest) -> Map<String, Value> {
    let now = attrium_system::clock::unix_millis();
    let time = json!({"seconds": now / 1000, "nanos": now % 1000 * 1_000_000});
    let scheme = incoming.header("x-forwarded-proto").unwrap_or("http");
    let request = json!({"time": time, "http": {"scheme": scheme}});
    let source = incoming.address.map(|address| json!({"address": {"socketAddress": {"address": address}}}));
    let members = [("request", Some(request)), ("source", source)];
    members.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect()
}

/// Adds what the gate itself has checked, so that rules see the same request as the routes did.
fn describe_http(incoming: &HttpRequest, http: &mut Map<String, Value>) {
    let host = incoming.header(header::HOST).unwrap_or_default();
    let mut headers = joined_headers(incoming.headers);
    headers.remove(header::HOST.as_str());
    for (name, value) in [(":authority", host), (":method", incoming.method), (":path", incoming.target)] {
        headers.insert(name.into(), value.into());
    }
    headers.extend(http.get("scheme").map(|scheme| (":scheme".into(), scheme.clone())));
    http.insert("headers".into(), headers.into());
    for (name, value) in [("host", host), ("method", incoming.method), ("path", incoming.target)] {
        http.insert(name.into(), value.into());
    }
    if let Some(size) = incoming.declared_length().filter(|size| *size > 0) {
        http.entry("size").or_insert(size.into());
    }
    if let Some(body) = incoming.body.filter(|body| !body.is_empty()) {
        http.insert("body".into(), String::from_utf8_lossy(body).into());
    }
}

/// The headers without our own cookies. Envoy joins the values of a header that is repeated with commas.
fn joined_headers(headers: &HeaderMap) -> Map<String, Value> {
    let mut headers = headers.clone();
    cookies::remove_ours(&mut headers);
    let join = |name: &header::HeaderName| {
        let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        (name.to_string(), Vec::from_iter(values).join(",").into())
    };
    headers.keys().map(join).collect()
}
