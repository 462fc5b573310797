//! AuthZEN's binding to HTTP, and its metadata document.

use std::sync::Arc;

use attrium_decision::{Decider, Detail};
use attrium_model::Invalid;
use attrium_transport::{Error, Site, Token, json_response, read_json};
use axum::Router;
use axum::extract::Request;
use axum::http::header;
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::{get, post};
use serde_json::Value;

use super::call::Call;
use super::dispatch::dispatch;
use super::endpoint::{Endpoint, SearchTarget};
use crate::request_id::request_id;

/// Each endpoint, its path, and its name in the metadata.
const ENDPOINTS: [(Endpoint, &str, &str); 5] = [
    (Endpoint::Evaluation, "/access/v1/evaluation", "access_evaluation_endpoint"),
    (Endpoint::Evaluations, "/access/v1/evaluations", "access_evaluations_endpoint"),
    (Endpoint::Search(SearchTarget::Subject), "/access/v1/search/subject", "search_subject_endpoint"),
    (Endpoint::Search(SearchTarget::Resource), "/access/v1/search/resource", "search_resource_endpoint"),
    (Endpoint::Search(SearchTarget::Action), "/access/v1/search/action", "search_action_endpoint"),
];
const PLAN: &str = "/v1/plan";
const METADATA: &str = "/.well-known/authzen-configuration";

impl Endpoint {
    pub fn path(self) -> &'static str {
        ENDPOINTS.iter().find(|(endpoint, ..)| *endpoint == self).map_or(PLAN, |(_, path, _)| path)
    }
}

pub struct Settings {
    /// The token that callers must present, unless it is waived.
    pub token: Token,
    pub site: Site,
}

pub fn routes(decider: Arc<Decider>, settings: Settings) -> Router {
    let prefix =
        settings.site.public_url.as_ref().map_or("", |url| url.path().trim_end_matches('/')).to_owned();
    let state = Arc::new((decider, settings));
    let mut router = Router::new().without_v07_checks();
    let routes = ENDPOINTS.map(|(endpoint, path, _)| (endpoint, path));
    for (endpoint, path) in routes.into_iter().chain([(Endpoint::Plan, PLAN)]) {
        let state = state.clone();
        router = router
            .route(path, post(async move |request| handle(&state.0, &state.1, endpoint, request).await));
    }
    let document = get(async move |request| metadata(&state.1, &request));
    if !prefix.is_empty() {
        router = router
            .route(&format!("{METADATA}{}", prefix.replace('{', "{{").replace('}', "}}")), document.clone());
    }
    router.route(METADATA, document)
}

async fn handle(
    decider: &Arc<Decider>,
    settings: &Settings,
    endpoint: Endpoint,
    request: Request,
) -> Result<Response, Error> {
    let (head, body) = request.into_parts();
    settings.token.check(&head.headers)?;
    let media_type =
        head.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if !media_type.is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("application/json")) {
        return Err(Invalid("the Content-Type must be application/json".into()).into());
    }
    let explain = head.uri.query().is_some_and(|query| {
        query.split('&').any(|pair| matches!(&*pair.to_lowercase(), "explain" | "explain=true"))
    });
    let detail = if explain { Detail::Reasons } else { Detail::Plain };

    let call = Call { id: request_id(&head.headers), ..Call::new(detail) };
    let reply = dispatch(decider, endpoint, read_json(&head.headers, body).await?, call).await?;
    Ok(reply.constant().map_or_else(|| json_response(reply.into_json().to_string()), json_response))
}

/// The metadata document. AuthZEN requires that it names the URL by which the caller found it.
fn metadata(settings: &Settings, request: &Parts) -> Result<Response, Error> {
    let base = settings.site.url(request)?;
    let endpoints = ENDPOINTS.map(|(_, path, name)| (name, format!("{base}{path}")));
    Ok(json_response(
        Value::from_iter(endpoints.into_iter().chain([("policy_decision_point", base)])).to_string(),
    ))
}
