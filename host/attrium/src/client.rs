//! How a command calls a running authority or sidecar.

use std::path::PathBuf;

use attrium_model::Problem;
use attrium_sources::ImportRefusal;
use attrium_transport::{Client, tls};
use axum::body::Body;
use axum::http::{Method, Request, Response, StatusCode, header};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::config::values::Url;
use crate::state::{
    ADMIN_TOKEN, API_TOKEN_VARIABLE, PUBLISH_TOKEN, Secret, StateFolder, from_environment,
    uncommented_tokens_in,
};

const MAX_REFUSAL_BYTES: usize = 16 << 10;
const MAX_REPLY_BYTES: usize = 128 << 20;

#[derive(Clone)]
pub struct ServerClient {
    pub url: Url,
    pub credential: Credential,
    /// The state folders that may have the token, in case that is not in the environment.
    pub states: Vec<StateFolder>,
    /// A file whose last token is used in place of any other.
    pub token_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
}

/// Which token a command needs.
#[derive(Clone, Copy)]
pub enum Credential {
    Admin,
    Publisher,
    AdminOrPublisher,
    /// That of a sidecar's AuthZEN routes, which may need none.
    Api,
}

impl ServerClient {
    fn token(&self) -> Result<Option<String>, Problem> {
        if let Some(file) = &self.token_file {
            return Ok(uncommented_tokens_in(file)?.pop());
        }
        let secrets: &[Secret] = match self.credential {
            Credential::Admin => &[ADMIN_TOKEN],
            Credential::Publisher => &[PUBLISH_TOKEN],
            Credential::AdminOrPublisher => &[ADMIN_TOKEN, PUBLISH_TOKEN],
            Credential::Api => return from_environment(API_TOKEN_VARIABLE),
        };
        let in_environment = secrets.iter().map(|secret| from_environment(secret.variable));
        let in_states = self.states.iter().flat_map(|state| secrets.iter().map(|secret| state.find(secret)));
        let unset = || {
            let variables = Vec::from_iter(secrets.iter().map(|secret| secret.variable));
            Problem::new(format_args!("{} is not set", variables.join(" or ")))
                .help("set it, give --token-file, or name the authority's .attrium folder with --state")
        };
        in_environment.chain(in_states).find_map(Result::transpose).ok_or_else(unset)?.map(Some)
    }

    /// Fails if there is no token to send, so that a command can say so before it does any work.
    pub fn check_token(&self) -> Result<(), Problem> {
        self.token().map(drop)
    }

    /// Sends a request, and reads its answer as JSON. Any status but 200 is a problem.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        target: &str,
        body: Body,
    ) -> Result<T, Problem> {
        self.read_json(self.send(method, target, body).await?).await
    }

    /// Asks a sidecar at one of its routes for decisions.
    pub async fn ask(&self, target: &str, request: &Value) -> Result<Value, Problem> {
        self.call(Method::POST, target, request.to_string().into()).await
    }

    pub(crate) async fn send(
        &self,
        method: Method,
        target: &str,
        body: Body,
    ) -> Result<Response<Body>, Problem> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{target}", self.url))
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::ACCEPT, format!("{}, */*", ImportRefusal::MEDIA_TYPE));
        if let Some(token) = self.token()? {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(body).map_err(Problem::new)?;
        let reply = Client::for_documents(tls::trust(self.ca.as_deref())?).send(request).await;
        let reply =
            reply.map_err(|cause| Problem::new(format_args!("{} gave no answer: {cause}", self.url.0)))?;
        Ok(reply.map(Body::new))
    }

    pub(crate) async fn expect_success(&self, reply: Response<Body>) -> Result<Body, Problem> {
        let status = reply.status();
        if status == StatusCode::OK {
            return Ok(reply.into_body());
        }
        let said = axum::body::to_bytes(reply.into_body(), MAX_REFUSAL_BYTES).await.unwrap_or_default();
        let said = String::from_utf8_lossy(&said);
        let refusal = Problem::new(format_args!("{} answered {status}: {}", self.url.0, said.trim()));
        if status == StatusCode::UNAUTHORIZED && matches!(self.credential, Credential::Api) {
            return Err(refusal.help(format_args!("set {API_TOKEN_VARIABLE}, or give --token-file")));
        }
        Err(refusal)
    }

    pub(crate) async fn read_json<T: DeserializeOwned>(&self, reply: Response<Body>) -> Result<T, Problem> {
        self.parse(self.expect_success(reply).await?).await
    }

    pub(crate) async fn parse<T: DeserializeOwned>(&self, body: Body) -> Result<T, Problem> {
        let bytes = axum::body::to_bytes(body, MAX_REPLY_BYTES).await.unwrap_or_default();
        let role = if matches!(self.credential, Credential::Api) { "a sidecar" } else { "an authority" };
        serde_json::from_slice(&bytes)
            .map_err(|_| Problem::new(format_args!("{} did not answer as {role} does", self.url.0)))
    }
}
