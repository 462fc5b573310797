//! A provider's routes.

use std::sync::Arc;

use attrium_jose::encoding;
use attrium_transport::{Error, Token, json_response, read_json};
use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::routing::{MethodRouter, delete, get, post};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::state::Provider;
use crate::messages::{Hello, PREFIX};
use crate::refusal::refuse;

impl Provider {
    pub fn routes(self: &Arc<Self>, admin: Token) -> Router {
        let revoke =
            async move |State(provider): State<Arc<Self>>, Path(id): Path<String>, headers: HeaderMap| {
                admin.check(&headers)?;
                provider.revoke(&id).await.map(|()| StatusCode::NO_CONTENT)
            };
        let keys = async |State(provider): State<Arc<Self>>| {
            provider.keyring().map(|keyring| json_response(keyring.jwks().to_string()))
        };
        let status = async |State(provider): State<Arc<Self>>| {
            provider.count_message()?;
            let list = provider.status_list().await?;
            Ok::<_, Error>(([(header::CONTENT_TYPE, "application/statuslist+jwt")], list))
        };
        let open = Router::new()
            .route("/keys", get(keys))
            .route("/status", get(status))
            .with_state(self.clone())
            .route("/hello", self.message_route(|provider, _: IgnoredAny| async move { provider.hello() }))
            .route("/open", self.message_route(Self::handle_opening))
            .route("/turn", self.message_route(Self::handle_turn))
            .route("/forget", self.message_route(Self::handle_forget))
            .route("/query", self.message_route(Self::handle_query));
        let linking = Router::new()
            .route("/order", self.message_route(Self::handle_order))
            .route("/statement", self.message_route(Self::handle_statement))
            .route("/arrive", self.message_route(Self::handle_arrival));
        let open = if self.settings.linking.aggregators.is_empty() { open } else { open.merge(linking) };
        Router::new().route("/v1/proofs/{id}", delete(revoke)).with_state(self.clone()).nest(PREFIX, open)
    }

    /// A route that takes one message, and answers with another.
    pub(crate) fn message_route<M: DeserializeOwned, R: Serialize, F>(
        self: &Arc<Self>,
        handle: impl Fn(Arc<Self>, M) -> F + Clone + Send + Sync + 'static,
    ) -> MethodRouter
    where
        F: Future<Output = Result<R, Error>> + Send,
    {
        let provider = self.clone();
        post(move |request: Request| async move {
            provider.count_message()?;
            let (head, body) = request.into_parts();
            let (message, _share) = read_json(&head.headers, body).await?;
            let answer = handle(
                provider,
                serde_json::from_value(message)
                    .or_else(|_| refuse("this is not the message that this route takes"))?,
            );
            Ok::<_, Error>(json_response(serde_json::to_string(&answer.await?).unwrap_or_default()))
        })
    }

    fn hello(&self) -> Result<Hello, Error> {
        let nonce = encoding::nonce()?;
        self.negotiations.insert(nonce.clone(), None);
        let providers = self
            .settings
            .providers
            .iter()
            .filter(|_| self.settings.is_aggregator)
            .map(|(name, trust)| (name.clone(), trust.id.clone()))
            .collect();
        Ok(Hello {
            providers,
            provider: self.settings.name.clone(),
            services: self.settings.terms.services.keys().cloned().collect(),
            nonce,
        })
    }
}
