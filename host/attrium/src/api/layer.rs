//! A tower layer that lets only permitted requests reach an axum service.

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll};

use attrium_decision::Cause;
use attrium_system::clock::Pace;
use axum::extract::{self, FromRequestParts};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tower_layer::Layer;
use tower_service::Service;

use super::decision::{Decision, Fault};
use super::handle::Attrium;
use super::request::Request;

impl Attrium {
    /// Makes a layer that decides each HTTP request before the service sees it.
    ///
    /// `to_request` is given one axum extractor, which may be a tuple of several, and says what to ask. Your own
    /// extractor must authenticate the subject. Add the layer with `route_layer`, so that `Path` can be extracted.
    ///
    /// | outcome | response |
    /// |---|---|
    /// | a permit | the service's, with the [`Decision`] among the request's extensions |
    /// | the extractor's rejection | that rejection |
    /// | a denial | 403 |
    /// | a malformed request, such as one with an id that is too long | 400 |
    /// | any other fault | 503, and a line in the log |
    ///
    /// A request is decided once, when it arrives. A stream that it opens is not decided again.
    pub fn layer<E, F>(&self, to_request: F) -> AuthorizeLayer<E, F>
    where
        E: FromRequestParts<()>,
        F: Fn(E) -> Request,
    {
        AuthorizeLayer { attrium: self.clone(), to_request: Arc::new(to_request), extractor: PhantomData }
    }
}

/// The layer that [`Attrium::layer`] makes.
pub struct AuthorizeLayer<E, F> {
    attrium: Attrium,
    to_request: Arc<F>,
    extractor: PhantomData<fn(E)>,
}

impl<E, F> Clone for AuthorizeLayer<E, F> {
    fn clone(&self) -> Self {
        Self { attrium: self.attrium.clone(), to_request: self.to_request.clone(), extractor: PhantomData }
    }
}

impl<S, E, F> Layer<S> for AuthorizeLayer<E, F> {
    type Service = Authorize<S, E, F>;

    fn layer(&self, inner: S) -> Self::Service {
        Authorize { inner, layer: self.clone() }
    }
}

/// A service behind an [`AuthorizeLayer`].
pub struct Authorize<S, E, F> {
    inner: S,
    layer: AuthorizeLayer<E, F>,
}

impl<S: Clone, E, F> Clone for Authorize<S, E, F> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), layer: self.layer.clone() }
    }
}

impl<S, E, F> Service<extract::Request> for Authorize<S, E, F>
where
    S: Service<extract::Request, Response = Response, Future: Send> + Clone + Send + 'static,
    E: FromRequestParts<()> + 'static,
    F: Fn(E) -> Request + Send + Sync + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: extract::Request) -> Self::Future {
        // It is this service that was found ready, so the call takes it, and leaves a clone behind.
        let Self { mut inner, layer } = std::mem::replace(self, self.clone());
        Box::pin(async move {
            let (mut head, body) = request.into_parts();
            let asked = match E::from_request_parts(&mut head, &()).await {
                Ok(extracted) => (layer.to_request)(extracted),
                Err(rejection) => return Ok(rejection.into_response()),
            };
            let decision = layer.attrium.decide(&asked).await;
            if !decision.is_permit() {
                return Ok(refusal(&decision));
            }
            head.extensions.insert(decision);
            inner.call(extract::Request::from_parts(head, body)).await
        })
    }
}

/// What a client is told of a denial. It has nothing of a policy in it.
fn refusal(decision: &Decision) -> Response {
    let Some(Fault(fault)) = decision.fault().filter(|fault| fault.0.cause != Cause::Withheld) else {
        return (StatusCode::FORBIDDEN, "access is denied\n").into_response();
    };
    static LOG: Pace = Pace::new();
    if LOG.is_due() {
        tracing::warn!("refused a request on a fault: {}", fault.message.replace(char::is_control, " "));
    }
    let status =
        if fault.cause == Cause::Invalid { StatusCode::BAD_REQUEST } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, format!("no decision could be made ({})\n", fault.cause.name())).into_response()
}
