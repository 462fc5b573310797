//! Exports a span for each request over OTLP, within its caller's trace.

use std::sync::OnceLock;
use std::time::Duration;

use attrium_model::Problem;
use attrium_system::clock::Pace;
use attrium_transport::{Client, MAX_BODY_BYTES};
use axum::body::Bytes;
use axum::http::{Method, Request, Response};
use futures_util::future::Either;
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue, global};
use opentelemetry_http::{HeaderExtractor, HeaderInjector, HttpClient, HttpError};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider};

use crate::project::Project;
use crate::reload::certificates::Socket;

const EXPORT_TIME: Duration = Duration::from_secs(10);
const ENDPOINT_VARIABLES: [&str; 2] = ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"];
/// The routes that are traced, by how their paths begin. What follows may hold an id, and is left out.
const ROUTES: [&str; 8] = [
    "/access/v1/evaluations",
    "/access/v1/evaluation",
    "/access/v1/search",
    "/forward-auth",
    "/envoy.service.auth.v3.Authorization/Check",
    "/v1/entities",
    "/scim/v2",
    "/federation/v1",
];

static TRACING: OnceLock<(SdkTracerProvider, SdkTracer)> = OnceLock::new();

/// Sends for the exporter, which has a thread of its own outside the runtime.
struct Sender {
    client: Client,
    runtime: tokio::runtime::Handle,
}

impl std::fmt::Debug for Sender {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Sender")
    }
}

#[async_trait::async_trait]
impl HttpClient for Sender {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let client = self.client.clone();
        let send =
            async move { client.download(Ok(request.map(Into::into)), MAX_BODY_BYTES, EXPORT_TIME).await };
        let answer = self.runtime.spawn(send).await?;
        static LOG: Pace = Pace::new();
        match &answer {
            Err(cause) if LOG.is_due() => tracing::warn!("traces cannot be exported: {cause}"),
            Ok(answer) if !answer.status().is_success() && LOG.is_due() => {
                tracing::warn!("traces cannot be exported: it answered {}", answer.status());
            }
            _ => {}
        }
        Ok(answer?.map(Into::into))
    }
}

/// Starts to export traces, if an endpoint is set.
pub fn start(project: &Project) -> Result<(), Problem> {
    let settings = &project.config.traces;
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    if settings.endpoint.is_none() && !ENDPOINT_VARIABLES.into_iter().any(is_set) {
        return Ok(());
    }
    let client = Client::for_documents(project.trust(settings.ca.as_ref())?);
    let mut exporter = SpanExporter::builder()
        .with_http()
        .with_http_client(Sender { client, runtime: tokio::runtime::Handle::current() });
    if let Some(url) = &settings.endpoint {
        exporter =
            exporter.with_endpoint(format!("{}/v1/traces", url.to_string().trim_end_matches("/v1/traces")));
    }
    let exporter =
        exporter.build().map_err(|error| Problem::new(format_args!("traces cannot be exported: {error}")))?;
    let resource = if is_set("OTEL_SERVICE_NAME") {
        Resource::builder()
    } else {
        Resource::builder().with_service_name("attrium")
    };
    let sampler = settings.sample.map_or(Sampler::AlwaysOff, |share| Sampler::TraceIdRatioBased(share.0));
    let provider = SdkTracerProvider::builder()
        .with_batch_exporter(exporter)
        .with_resource(resource.build())
        .with_sampler(Sampler::ParentBased(sampler.into()))
        .build();
    global::set_tracer_provider(provider.clone());
    TRACING.get_or_init(|| (provider.clone(), provider.tracer("attrium")));
    Ok(())
}

/// Sends the spans that still wait.
pub async fn finish() {
    if let Some((provider, _)) = TRACING.get() {
        tokio::task::spawn_blocking(|| provider.shutdown()).await.ok();
    }
}

/// Answers a request within a span. Behind the proxy, the service's spans become children of ours.
pub fn traced<B, A, F: Future<Output = Response<A>>>(
    mut request: Request<B>,
    socket: Socket,
    answer: impl FnOnce(Request<B>) -> F,
) -> impl Future<Output = Response<A>> {
    let route = || match socket {
        Socket::Proxy => Some(""),
        Socket::Server => ROUTES.into_iter().find(|route| request.uri().path().starts_with(route)),
    };
    let Some(((_, tracer), route)) = TRACING.get().and_then(|tracing| Some((tracing, route()?))) else {
        return Either::Left(answer(request));
    };
    let propagator = TraceContextPropagator::new();
    let caller = propagator.extract_with_context(&Context::new(), &HeaderExtractor(request.headers()));
    let known = [
        Method::GET,
        Method::HEAD,
        Method::POST,
        Method::PUT,
        Method::PATCH,
        Method::DELETE,
        Method::OPTIONS,
    ];
    let method =
        if known.contains(request.method()) { request.method().as_str() } else { "_OTHER" }.to_owned();
    let span = tracer
        .span_builder(format!("{method} {route}").trim().to_owned())
        .with_kind(SpanKind::Server)
        .with_attributes([KeyValue::new("http.request.method", method)]);
    let context = caller.with_span(span.start_with_context(tracer, &caller));
    if context.span().is_recording() {
        propagator.inject_context(&context, &mut HeaderInjector(request.headers_mut()));
    }
    let answered = answer(request).with_context(context.clone());
    Either::Right(Box::pin(async move {
        let response = answered.await;
        let span = context.span();
        span.set_attribute(KeyValue::new("http.response.status_code", i64::from(response.status().as_u16())));
        if response.status().is_server_error() {
            span.set_status(Status::error(""));
        }
        span.end();
        response
    }))
}
