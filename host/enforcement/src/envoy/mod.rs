//! Envoy's `ext_authz`, version 3, over gRPC.

mod messages;

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use attrium_transport::{Error, MAX_BODY_BYTES};
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tonic::Code;

use crate::gate::visit::is_forbidden;
use crate::gate::{Gate, Refusal, Visit, Way};
use crate::sign_in::cookies;
use messages::{CheckRequest, CheckResponse, DeniedHttpResponse, HeaderValueOption, OkHttpResponse, Status};

pub const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
/// Past the longest that a decision may take. It bounds a caller that never finishes its message.
const CALL_TIME: Duration = Duration::from_secs(90);

/// An error in the call lets the request through under `failure_mode_allow`, so a refusal is never one.
pub async fn answer(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    let codec = tonic_prost::ProstCodec::<CheckResponse, CheckRequest>::default();
    let mut server = tonic::server::Grpc::new(codec).max_decoding_message_size(MAX_BODY_BYTES);
    match tokio::time::timeout(CALL_TIME, server.unary(Check(gate), request)).await {
        Ok(response) => response.map(Body::new),
        Err(_) => {
            Error::new(StatusCode::REQUEST_TIMEOUT, "the message took too long to arrive").into_response()
        }
    }
}

struct Check(Arc<Gate>);

impl tower_service::Service<tonic::Request<CheckRequest>> for Check {
    type Response = tonic::Response<CheckResponse>;
    type Error = tonic::Status;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: tonic::Request<CheckRequest>) -> Self::Future {
        let gate = self.0.clone();
        Box::pin(async move {
            Ok(tonic::Response::new(match check(&gate, request).await {
                Ok(ok) => CheckResponse {
                    status: Status { code: Code::Ok.into() },
                    ok_response: Some(ok),
                    denied_response: None,
                },
                Err(refusal) => denial(refusal),
            }))
        })
    }
}

async fn check(gate: &Arc<Gate>, request: tonic::Request<CheckRequest>) -> Result<OkHttpResponse, Refusal> {
    gate.gateway(request.extensions())?;
    let attributes = request.into_inner().attributes;
    let (http, mut headers) = (attributes.request.http, HeaderMap::new());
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
    let peer = attributes.source.address.socket_address.address.parse().ok();
    let address = peer.and_then(|peer| gate.settings.proxies.client(peer, &headers));
    let visit =
        Visit { way: Way::Envoy, method: &http.method, target: &http.path, headers: &headers, address };
    let mut told = gate.check(&visit).await?.headers;

    let had_our_cookies = cookies::remove_ours(&mut headers);
    let rest = headers.get(header::COOKIE).filter(|_| had_our_cookies);
    told.extend(rest.map(|rest| (header::COOKIE, rest.clone())));
    // Envoy removes after it sets.
    let is_told = |name: &HeaderName| told.iter().any(|(ours, _)| ours == name);
    let forbidden =
        headers.keys().filter(|name| is_forbidden(name) && !is_told(name)).map(ToString::to_string);
    let emptied =
        (had_our_cookies && !headers.contains_key(header::COOKIE)).then(|| header::COOKIE.to_string());
    Ok(OkHttpResponse {
        headers_to_remove: forbidden.chain(emptied).collect(),
        headers: told.iter().map(|(name, value)| option((name, value))).collect(),
    })
}

fn denial(refusal: Refusal) -> CheckResponse {
    let (body, response) = (format!("{}\n", refusal.message), refusal.into_response());
    let code = match response.status() {
        StatusCode::FORBIDDEN => Code::PermissionDenied,
        StatusCode::SERVICE_UNAVAILABLE => Code::Unavailable,
        _ => Code::Unauthenticated,
    };
    let (status, headers) =
        (Status { code: response.status().as_u16().into() }, response.headers().iter().map(option).collect());
    CheckResponse {
        status: Status { code: code.into() },
        denied_response: Some(DeniedHttpResponse { status, headers, body }),
        ok_response: None,
    }
}

fn option((name, value): (&HeaderName, &HeaderValue)) -> HeaderValueOption {
    let value = String::from_utf8_lossy(value.as_bytes()).into_owned();
    HeaderValueOption {
        header: messages::HeaderValue { key: name.to_string(), value, raw_value: Vec::new() },
        append_action: messages::OVERWRITE_IF_EXISTS_OR_ADD,
    }
}
