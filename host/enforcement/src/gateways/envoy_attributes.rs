//! Turns Envoy's description of a request into JSON, as OPA's Envoy plugin does: names are in camel case, and a field
//! that has its default value is left out.

use std::collections::HashMap;

use attrium_model::Invalid;
use prost::Message;
use prost_types::value::Kind;
use prost_types::{ListValue, Struct};
use serde_json::{Map, Value, json};

use super::envoy_messages::{AttributeContext, Metadata, Peer};

/// All but the method, the path, the host, the headers and the body, which the gate adds.
pub fn describe(attributes: &AttributeContext) -> Result<Map<String, Value>, Invalid> {
    let http = &attributes.request.http;
    let mut described_http = without_defaults([
        ("id", text(&http.id)),
        ("protocol", text(&http.protocol)),
        ("scheme", text(&http.scheme)),
        ("size", http.size.into()),
    ]);
    described_http.entry("scheme").or_insert("http".into());
    let time = &attributes.request.time;
    let time = without_defaults([("seconds", time.seconds.into()), ("nanos", time.nanos.into())]);
    Ok(without_defaults([
        ("source", peer(&attributes.source)),
        ("destination", peer(&attributes.destination)),
        ("request", json!({"time": time, "http": described_http})),
        ("contextExtensions", texts(&attributes.context_extensions)),
        ("metadataContext", metadata(&attributes.metadata_context)?),
        ("routeMetadataContext", metadata(&attributes.route_metadata_context)?),
        ("tlsSession", without_defaults([("sni", text(&attributes.tls_session.sni))]).into()),
    ]))
}

fn without_defaults<const N: usize>(members: [(&str, Value); N]) -> Map<String, Value> {
    let is_default =
        |value: &Value| *value == "" || *value == 0 || value.as_object().is_some_and(Map::is_empty);
    members
        .into_iter()
        .filter(|(_, value)| !is_default(value))
        .map(|(name, value)| (name.into(), value))
        .collect()
}

fn text(bytes: &[u8]) -> Value {
    String::from_utf8_lossy(bytes).into()
}

fn texts(map: &HashMap<String, Vec<u8>>) -> Value {
    map.iter().map(|(name, value)| (name, text(value))).collect()
}

fn peer(peer: &Peer) -> Value {
    let socket = &peer.address.socket_address;
    let socket = without_defaults([
        ("address", socket.address.clone().into()),
        ("portValue", socket.port_value.into()),
    ]);
    let members = [
        ("address", without_defaults([("socketAddress", socket.into())]).into()),
        ("service", text(&peer.service)),
        ("labels", texts(&peer.labels)),
        ("principal", text(&peer.principal)),
        ("certificate", text(&peer.certificate)),
    ];
    without_defaults(members).into()
}

fn metadata(encoded: &[u8]) -> Result<Value, Invalid> {
    let metadata =
        Metadata::decode(encoded).map_err(|_| Invalid("Envoy's metadata cannot be read".into()))?;
    let by_filter =
        metadata.filter_metadata.into_iter().map(|(filter, fields)| (filter, from_struct(fields)));
    Ok(without_defaults([("filterMetadata", by_filter.collect())]).into())
}

fn from_struct(object: Struct) -> Value {
    object.fields.into_iter().map(|(name, value)| (name, from_value(value))).collect()
}

fn from_value(value: prost_types::Value) -> Value {
    /// The largest number up to which a float holds every integer.
    const EXACT: f64 = (1_u64 << 53) as f64;
    match value.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::BoolValue(truth)) => truth.into(),
        Some(Kind::NumberValue(number)) if number.fract() == 0.0 && number.abs() <= EXACT => {
            (number as i64).into()
        }
        Some(Kind::NumberValue(number)) => number.into(),
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::ListValue(list)) => list.values.into_iter().map(from_value).collect(),
        Some(Kind::StructValue(object)) => from_struct(object),
    }
}

/// A JSON object as a message for Envoy.
pub fn to_struct(object: Map<String, Value>) -> Struct {
    Struct { fields: object.into_iter().map(|(name, value)| (name, to_value(value))).collect() }
}

fn to_value(value: Value) -> prost_types::Value {
    let kind = match value {
        Value::Null => Kind::NullValue(0),
        Value::Bool(truth) => Kind::BoolValue(truth),
        Value::Number(number) => Kind::NumberValue(number.as_f64().unwrap_or_default()),
        Value::String(text) => Kind::StringValue(text),
        Value::Array(items) => {
            Kind::ListValue(ListValue { values: items.into_iter().map(to_value).collect() })
        }
        Value::Object(object) => Kind::StructValue(to_struct(object)),
    };
    prost_types::Value { kind: Some(kind) }
}
