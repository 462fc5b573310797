//! How a request ends at the gate, and what a client is told when it may not pass.

use std::fmt::Display;
use std::sync::Arc;

use attrium_decision::{Cause, Decision};
use attrium_model::Invalid;
use attrium_system::clock::Pace;
use attrium_transport::Error;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::outputs::ChosenResponse;
use crate::request_id::REQUEST_ID;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Permitted,
    Public,
    Preflight,
    Unauthenticated,
    Denied,
    NoRoute,
    /// An upstream might read the request differently from how the policy did.
    Ambiguous,
    Undecided,
}

impl Outcome {
    /// The names in metrics and logs, in the order of the variants.
    pub const NAMES: [&str; 8] = [
        "permitted",
        "public",
        "preflight",
        "unauthenticated",
        "denied",
        "no_route",
        "ambiguous",
        "undecided",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.get(self as usize).copied().unwrap_or_default()
    }
}

#[derive(Debug)]
pub struct Refusal {
    pub outcome: Outcome,
    /// The message for the client. It has nothing of a policy in it, and nothing of the request.
    pub message: String,
    /// The detail for the operator's log.
    pub detail: String,
    /// Whether a bearer token was sent and refused.
    pub(super) has_token: bool,
    /// The URL at which a browser can sign in.
    pub(super) sign_in: Option<HeaderValue>,
    /// What the log has it under.
    pub(super) request_id: Option<Arc<str>>,
    /// What the policies want a client to be told in place of our message.
    pub chosen: Option<Box<ChosenResponse>>,
}

impl Refusal {
    pub fn new(outcome: Outcome, message: impl Display) -> Self {
        Self {
            outcome,
            message: message.to_string(),
            detail: String::new(),
            has_token: false,
            sign_in: None,
            request_id: None,
            chosen: None,
        }
    }

    pub fn anonymous(message: impl Display) -> Self {
        Self::new(Outcome::Unauthenticated, message)
    }

    pub fn bad_token(message: impl Display) -> Self {
        Self { has_token: true, ..Self::anonymous(message) }
    }

    pub(super) fn unusable_outputs(cause: Invalid) -> Self {
        warn_of_outputs(&cause);
        Self::new(Outcome::Undecided, "no decision could be made (the policy's outputs cannot be used)")
            .because(cause)
    }

    #[must_use]
    pub fn because(self, detail: impl Display) -> Self {
        Self { detail: detail.to_string(), ..self }
    }

    /// Adds to a denial what is unknown of the client's own claims.
    #[must_use]
    pub(super) fn with_doubt(self, doubt: Option<&str>) -> Self {
        match doubt.filter(|_| self.outcome == Outcome::Denied) {
            Some(doubt) => Self { message: format!("{}; of your claims, {doubt}", self.message), ..self },
            None => self,
        }
    }

    /// Fails unless a decision permits.
    pub(super) fn check(decision: &Decision) -> Result<(), Self> {
        match &decision.fault {
            Some(fault) if fault.cause == Cause::Withheld => {
                let place = fault
                    .consent_url
                    .as_ref()
                    .map(|url| format!(" without your consent, which you can give at {url}"));
                Err(Self::new(Outcome::Denied, format_args!("access is denied{}", place.unwrap_or_default()))
                    .because(&fault.message))
            }
            Some(fault) => Err(Self::new(
                Outcome::Undecided,
                format_args!("no decision could be made ({})", fault.cause.name()),
            )
            .because(&fault.message)),
            None if decision.permit => Ok(()),
            None => {
                let reasons = decision.explanation.as_ref().map(|explanation| explanation.reasons.join("; "));
                let place = decision
                    .needs
                    .as_ref()
                    .map(|needs| format!(" without more proof, which you can give at {}", needs.negotiate));
                let mut refusal =
                    Self::new(Outcome::Denied, format_args!("access is denied{}", place.unwrap_or_default()));
                match decision.outputs.as_deref().map(ChosenResponse::read) {
                    Some(Ok(chosen)) => refusal.chosen = Some(chosen.into()),
                    Some(Err(cause)) => warn_of_outputs(&cause),
                    None => {}
                }
                Err(refusal.because(reasons.unwrap_or_default()))
            }
        }
    }

    pub fn error(&self) -> Error {
        let status = match self.outcome {
            Outcome::Unauthenticated => StatusCode::UNAUTHORIZED,
            Outcome::Undecided => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::FORBIDDEN,
        };
        Error::new(status, &self.message)
    }

    /// The text that the client is sent.
    pub fn body(&self) -> String {
        let chosen = self.chosen.as_ref().and_then(|chosen| chosen.body.clone());
        chosen.unwrap_or_else(|| format!("{}\n", self.message))
    }

    /// For a gateway that asks over HTTP, where a status of 2xx would let the request through.
    #[must_use]
    pub fn never_successful(mut self) -> Self {
        if let Some(chosen) = &mut self.chosen {
            chosen.status = chosen.status.filter(|status| !status.is_success());
        }
        self
    }

    /// The response for a gateway that takes no redirect from us. Browsers obey `Refresh` on a 401.
    pub fn without_redirect(self) -> Response {
        let mut response = self.error().into_response();
        let headers = response.headers_mut();
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if let Some(id) = self.request_id.and_then(|id| HeaderValue::from_str(&id).ok()) {
            headers.insert(REQUEST_ID, id);
        }
        if self.has_token {
            headers.insert(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static(r#"Bearer realm="attrium", error="invalid_token""#),
            );
        }
        if let Some(url) = self.sign_in {
            if let Ok(refresh) = HeaderValue::from_bytes(&[b"0; url=", url.as_bytes()].concat()) {
                headers.insert(header::REFRESH, refresh);
            }
            headers.insert(header::LOCATION, url);
        }
        if let Some(chosen) = self.chosen {
            headers.extend(chosen.headers);
            if let Some(status) = chosen.status {
                *response.status_mut() = status;
            }
            if let Some(body) = chosen.body {
                *response.body_mut() = body.into();
            }
        }
        response
    }
}

fn warn_of_outputs(cause: &Invalid) {
    static LOG: Pace = Pace::new();
    if LOG.is_due() {
        tracing::warn!("a policy's outputs cannot be used: {cause}");
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let can_sign_in = self.sign_in.is_some();
        let mut response = self.without_redirect();
        if can_sign_in && response.headers_mut().remove(header::REFRESH).is_some() {
            response.headers_mut().remove(header::WWW_AUTHENTICATE);
            *response.status_mut() = StatusCode::FOUND;
        }
        response
    }
}

impl From<Invalid> for Refusal {
    fn from(Invalid(cause): Invalid) -> Self {
        Self::new(Outcome::Ambiguous, cause)
    }
}
