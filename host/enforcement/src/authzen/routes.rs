//! AuthZEN's binding to HTTP, and its metadata document.

use std::sync::Arc;

use attrium_decision::{Decider, Detail};
use attrium_model::Invalid;
use attrium_transport::budget::Share;
use attrium_transport::{Error, MAX_BODY_BYTES, RequestBody, Site, Token, json_response, read_body};
use axum::Router;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{Method, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use serde_json::Value;

use super::call::Call;
use super::dispatch::dispatch_text;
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

/// A sidecar's routes for AuthZEN and for plans.
pub struct Api {
    pub decider: Arc<Decider>,
    /// The token that callers must present, unless it is waived.
    pub token: Token,
    pub site: Site,
}

fn paths() -> impl Iterator<Item = (Endpoint, &'static str)> {
    ENDPOINTS.iter().map(|(endpoint, path, _)| (*endpoint, *path)).chain([(Endpoint::Plan, PLAN)])
}

impl Api {
    pub fn routes(self: &Arc<Self>) -> Router {
        let mut router = Router::new().without_v07_checks();
        for (endpoint, path) in paths() {
            let api = self.clone();
            router = router.route(path, post(move |request: Request| api.handle(endpoint, request)));
        }
        let api = self.clone();
        let document = get(async move |request| api.metadata(&request));
        let prefix = self.site.public_url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
        if !prefix.is_empty() {
            router = router.route(
                &format!("{METADATA}{}", prefix.replace('{', "{{").replace('}', "}}")),
                document.clone(),
            );
        }
        router.route(METADATA, document)
    }

    /// The endpoint that [`Self::routes`] would take a request to, if any.
    pub fn endpoint_of<B>(request: &Request<B>) -> Option<Endpoint> {
        let (endpoint, _) = paths().find(|(_, path)| *path == request.uri().path())?;
        (request.method() == Method::POST).then_some(endpoint)
    }

    pub async fn handle(self: Arc<Self>, endpoint: Endpoint, request: Request<impl RequestBody>) -> Response {
        let (head, body) = request.into_parts();
        self.answer(endpoint, &head, body).await.unwrap_or_else(Error::into_response)
    }

    async fn answer(
        &self,
        endpoint: Endpoint,
        head: &Parts,
        body: impl RequestBody,
    ) -> Result<Response, Error> {
        self.token.check(&head.headers)?;
        let media_type = head
            .headers
            .get(header::CONTENT_TYPE)
            .and_then(|value| value.as_bytes().split(|byte| *byte == b';').next());
        if !media_type
            .is_some_and(|media_type| media_type.trim_ascii().eq_ignore_ascii_case(b"application/json"))
        {
            return Err(Invalid("the Content-Type must be application/json".into()).into());
        }
        let explain = head.uri.query().is_some_and(|query| {
            query.split('&').any(|pair| matches!(&*pair.to_lowercase(), "explain" | "explain=true"))
        });
        let detail = if explain { Detail::Reasons } else { Detail::Plain };

        let call = Call { id: request_id(&head.headers), ..Call::new(detail) };
        let text = read_body(&head.headers, body, MAX_BODY_BYTES).await?;
        let _share = Share::for_json(&text).await?;
        let reply = dispatch_text(&self.decider, endpoint, &text, call).await?;
        Ok(reply.constant().map_or_else(|| json_response(reply.into_text()), json_response))
    }

    /// The metadata document. AuthZEN requires that it names the URL by which the caller found it.
    fn metadata(&self, request: &Parts) -> Result<Response, Error> {
        let base = self.site.url(request)?;
        let endpoints = ENDPOINTS.map(|(_, path, name)| (name, format!("{base}{path}")));
        Ok(json_response(
            Value::from_iter(endpoints.into_iter().chain([("policy_decision_point", base)])).to_string(),
        ))
    }
}
