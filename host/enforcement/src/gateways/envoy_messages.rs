//! The fields of `envoy.service.auth.v3` that are used here, under Envoy's names and numbers.
//!
//! Generated bindings would bring all of Envoy's API, which takes minutes to compile. A text that only rules see is
//! taken as bytes, since a message that cannot be decoded is an error that Envoy may be set to let through.

use std::collections::HashMap;

use prost::Message;
use prost_types::{Struct, Timestamp};

#[derive(Message)]
pub struct CheckRequest {
    #[prost(message, required, tag = "1")]
    pub attributes: AttributeContext,
}

#[derive(Message)]
pub struct AttributeContext {
    #[prost(message, required, tag = "1")]
    pub source: Peer,
    #[prost(message, required, tag = "2")]
    pub destination: Peer,
    #[prost(message, required, tag = "4")]
    pub request: Request,
    #[prost(map = "string, bytes", tag = "10")]
    pub context_extensions: HashMap<String, Vec<u8>>,
    /// An encoded [`Metadata`].
    #[prost(bytes = "vec", tag = "11")]
    pub metadata_context: Vec<u8>,
    #[prost(message, required, tag = "12")]
    pub tls_session: TlsSession,
    /// An encoded [`Metadata`].
    #[prost(bytes = "vec", tag = "13")]
    pub route_metadata_context: Vec<u8>,
}

#[derive(Message)]
pub struct Metadata {
    #[prost(map = "string, message", tag = "1")]
    pub filter_metadata: HashMap<String, Struct>,
}

#[derive(Message)]
pub struct TlsSession {
    #[prost(bytes = "vec", tag = "1")]
    pub sni: Vec<u8>,
}

#[derive(Message)]
pub struct Peer {
    #[prost(message, required, tag = "1")]
    pub address: Address,
    #[prost(bytes = "vec", tag = "2")]
    pub service: Vec<u8>,
    #[prost(map = "string, bytes", tag = "3")]
    pub labels: HashMap<String, Vec<u8>>,
    #[prost(bytes = "vec", tag = "4")]
    pub principal: Vec<u8>,
    #[prost(bytes = "vec", tag = "5")]
    pub certificate: Vec<u8>,
}

#[derive(Message)]
pub struct Address {
    #[prost(message, required, tag = "1")]
    pub socket_address: SocketAddress,
}

#[derive(Message)]
pub struct SocketAddress {
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(uint32, tag = "3")]
    pub port_value: u32,
}

#[derive(Message)]
pub struct Request {
    #[prost(message, required, tag = "1")]
    pub time: Timestamp,
    #[prost(message, required, tag = "2")]
    pub http: HttpRequest,
}

#[derive(Message)]
pub struct HttpRequest {
    #[prost(bytes = "vec", tag = "1")]
    pub id: Vec<u8>,
    #[prost(string, tag = "2")]
    pub method: String,
    #[prost(map = "string, bytes", tag = "3")]
    pub headers: HashMap<String, Vec<u8>>,
    /// The path, with the query.
    #[prost(string, tag = "4")]
    pub path: String,
    #[prost(string, tag = "5")]
    pub host: String,
    #[prost(bytes = "vec", tag = "6")]
    pub scheme: Vec<u8>,
    #[prost(int64, tag = "9")]
    pub size: i64,
    #[prost(bytes = "vec", tag = "10")]
    pub protocol: Vec<u8>,
    #[prost(bytes = "vec", tag = "11")]
    pub body: Vec<u8>,
    /// Envoy sends this in place of `body` when `pack_as_bytes` is set.
    #[prost(bytes = "vec", tag = "12")]
    pub raw_body: Vec<u8>,
    /// Envoy sends this in place of `headers` when `encode_raw_headers` is set.
    #[prost(message, required, tag = "13")]
    pub header_map: HeaderMap,
}

#[derive(Message)]
pub struct HeaderMap {
    #[prost(message, repeated, tag = "1")]
    pub headers: Vec<HeaderValue>,
}

#[derive(Message)]
pub struct HeaderValue {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
    #[prost(bytes = "vec", tag = "3")]
    pub raw_value: Vec<u8>,
}

#[derive(Message)]
pub struct CheckResponse {
    #[prost(message, required, tag = "1")]
    pub status: Status,
    #[prost(message, optional, tag = "2")]
    pub denied_response: Option<DeniedHttpResponse>,
    #[prost(message, optional, tag = "3")]
    pub ok_response: Option<OkHttpResponse>,
    #[prost(message, optional, tag = "4")]
    pub dynamic_metadata: Option<Struct>,
}

/// Both `google.rpc.Status` and `envoy.type.v3.HttpStatus`.
#[derive(Message)]
pub struct Status {
    #[prost(int32, tag = "1")]
    pub code: i32,
}

#[derive(Message)]
pub struct DeniedHttpResponse {
    #[prost(message, required, tag = "1")]
    pub status: Status,
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, tag = "3")]
    pub body: String,
}

#[derive(Message)]
pub struct OkHttpResponse {
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, repeated, tag = "5")]
    pub headers_to_remove: Vec<String>,
    #[prost(message, repeated, tag = "6")]
    pub response_headers_to_add: Vec<HeaderValueOption>,
    #[prost(message, repeated, tag = "7")]
    pub query_parameters_to_set: Vec<QueryParameter>,
    #[prost(string, repeated, tag = "8")]
    pub query_parameters_to_remove: Vec<String>,
}

#[derive(Message)]
pub struct QueryParameter {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Message)]
pub struct HeaderValueOption {
    #[prost(message, required, tag = "1")]
    pub header: HeaderValue,
    #[prost(int32, tag = "3")]
    pub append_action: i32,
}

// The values of `append_action`.
pub const APPEND_IF_EXISTS_OR_ADD: i32 = 0;
pub const OVERWRITE_IF_EXISTS_OR_ADD: i32 = 2;
