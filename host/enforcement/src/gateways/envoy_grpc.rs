//! Envoy's `ext_authz`, version 3, over gRPC.

use std::sync::Arc;
use std::task::{Context, Poll};

use attrium_transport::{Error, MAX_BODY_BYTES, read_raw_body};
use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tonic::Code;

use super::envoy::HeaderChanges;
use super::envoy_attributes;
use super::envoy_messages::{
    self as messages, CheckRequest, CheckResponse, DeniedHttpResponse, HeaderValueOption, OkHttpResponse,
    Status,
};
use crate::gate::checks::{Gate, InputForm};
use crate::gate::outputs::Changes;
use crate::gate::refusal::{Outcome, Refusal};
use crate::gate::request::{HttpRequest, Ingress};

pub const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
/// What gRPC puts before a message.
const PREFIX_BYTES: usize = 5;

/// Handles a call. A refusal is never a gRPC error, since Envoy's `failure_mode_allow` would let that through.
pub async fn handle(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    let codec = tonic_prost::ProstCodec::<CheckResponse, CheckRequest>::default();
    let mut server = tonic::server::Grpc::new(codec).max_decoding_message_size(MAX_BODY_BYTES);
    let (head, body) = request.into_parts();
    let received = read_raw_body(body, PREFIX_BYTES + MAX_BODY_BYTES).await;
    // An empty message stands in for one that cannot be read, so that its refusal too is a denial.
    let message = Bytes::copy_from_slice(received.as_deref().unwrap_or(&[0; PREFIX_BYTES]));
    let check = Check { gate, unread: received.as_ref().err().cloned() };
    server.unary(check, Request::from_parts(head, Body::from(message))).await.map(Body::new)
}

struct Check {
    gate: Arc<Gate>,
    /// Why the message could not be read, if it could not.
    unread: Option<Error>,
}

impl tower_service::Service<tonic::Request<CheckRequest>> for Check {
    type Response = tonic::Response<CheckResponse>;
    type Error = tonic::Status;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: tonic::Request<CheckRequest>) -> Self::Future {
        let gate = self.gate.clone();
        let unread = self.unread.take();
        Box::pin(async move {
            let checked = match unread {
                Some(error) => Err(Refusal::new(Outcome::Undecided, error.message)),
                None => check(&gate, request).await,
            };
            Ok(tonic::Response::new(checked.unwrap_or_else(denial)))
        })
    }
}

async fn check(gate: &Arc<Gate>, request: tonic::Request<CheckRequest>) -> Result<CheckResponse, Refusal> {
    gate.gateway(request.extensions())?;
    let attributes = request.into_inner().attributes;
    let is_shown = gate.settings().input == InputForm::Envoy;
    let described = is_shown.then(|| envoy_attributes::describe(&attributes)).transpose()?;
    let http = attributes.request.http;
    let mut headers = HeaderMap::new();
    let raw = http.header_map.headers.into_iter().map(|header| (header.key, header.raw_value));
    for (name, value) in http.headers.into_iter().chain(raw) {
        let name = match &*name {
            ":authority" => "host",
            pseudo if pseudo.starts_with(':') => continue,
            name => name,
        };
        let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
        header
            .and_then(|(name, value)| headers.try_append(name, value).ok())
            .ok_or_else(|| attrium_model::Invalid("a header is malformed".into()))?;
    }
    // With `allowed_headers`, Envoy leaves `:authority` out of the headers.
    if let Ok(host) = HeaderValue::try_from(http.host)
        && !host.is_empty()
    {
        headers.entry(header::HOST).or_insert(host);
    }
    let peer = attributes.source.address.socket_address.address.parse().ok();
    let address = peer.and_then(|peer| gate.settings().trusted_proxies.client_address(peer, &headers));
    let incoming = HttpRequest {
        ingress: Ingress::EnvoyGrpc,
        method: &http.method,
        target: &http.path,
        headers: &headers,
        address,
        body: [&http.body, &http.raw_body].into_iter().find(|body| !body.is_empty()).map(Vec::as_slice),
        envoy_attributes: described.as_ref(),
    };
    let mut permit = gate.check(&incoming).await?;
    let header_changes = HeaderChanges::take(gate, &mut permit, headers);
    Ok(approval(header_changes, *permit.changes.unwrap_or_default(), &http.path))
}

/// Envoy neither encodes nor decodes parameters. So ours are sent encoded, and the client's are named as `target` has them.
fn approval(HeaderChanges { set, remove }: HeaderChanges, changes: Changes, target: &str) -> CheckResponse {
    let encode = |text: &String| String::from_iter(form_urlencoded::byte_serialize(text.as_bytes()));
    let parameters = Vec::from_iter(changes.parameters.iter().flat_map(|(name, values)| {
        values.iter().map(|value| messages::QueryParameter { key: encode(name), value: encode(value) })
    }));
    let pairs = target.split_once('?').unwrap_or_default().1.split('&');
    let names = pairs.map(|pair| pair.split_once('=').map_or(pair, |(name, _)| name));
    // Envoy removes parameters after it sets them.
    let is_removed =
        |name: &&str| changes.touches_parameter(name) && parameters.iter().all(|set| set.key != *name);
    let removed_parameters = names.filter(is_removed).map(String::from).collect();
    let added =
        |header| HeaderValueOption { append_action: messages::APPEND_IF_EXISTS_OR_ADD, ..option(header) };
    let ok = OkHttpResponse {
        headers: set.iter().map(|(name, value)| option((name, value))).collect(),
        headers_to_remove: remove,
        response_headers_to_add: changes.response_headers.iter().map(added).collect(),
        query_parameters_to_set: parameters,
        query_parameters_to_remove: removed_parameters,
    };
    CheckResponse {
        status: Status { code: Code::Ok.into() },
        ok_response: Some(ok),
        denied_response: None,
        dynamic_metadata: changes.metadata.map(envoy_attributes::to_struct),
    }
}

fn denial(mut refusal: Refusal) -> CheckResponse {
    let body = refusal.body();
    let metadata = refusal.chosen.as_mut().and_then(|chosen| chosen.metadata.take());
    let code = match refusal.outcome {
        Outcome::Unauthenticated => Code::Unauthenticated,
        Outcome::Undecided => Code::Unavailable,
        _ => Code::PermissionDenied,
    };
    let response = refusal.into_response();
    let status = Status { code: response.status().as_u16().into() };
    let headers = response.headers().iter().map(option).collect();
    CheckResponse {
        status: Status { code: code.into() },
        denied_response: Some(DeniedHttpResponse { status, headers, body }),
        ok_response: None,
        dynamic_metadata: metadata.map(envoy_attributes::to_struct),
    }
}

fn option((name, value): (&HeaderName, &HeaderValue)) -> HeaderValueOption {
    let value = String::from_utf8_lossy(value.as_bytes()).into_owned();
    HeaderValueOption {
        header: messages::HeaderValue { key: name.to_string(), value, raw_value: Vec::new() },
        append_action: messages::OVERWRITE_IF_EXISTS_OR_ADD,
    }
}
