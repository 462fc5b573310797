//! SCIM's form of an error, and its media type.

use attrium_transport::Error;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

/// An error as SCIM reports it.
pub struct Refusal {
    error: Error,
    /// The `scimType`.
    kind: Option<&'static str>,
}

impl Refusal {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Error::new(status, detail).into()
    }

    pub fn bad(kind: &'static str, detail: impl ToString) -> Self {
        Self { error: Error::new(StatusCode::BAD_REQUEST, detail), kind: Some(kind) }
    }

    pub fn taken(detail: impl ToString) -> Self {
        Self { error: Error::new(StatusCode::CONFLICT, detail), kind: Some("uniqueness") }
    }

    pub fn into_error(self) -> Error {
        self.error
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, kind: None }
    }
}

impl From<attrium_model::Invalid> for Refusal {
    fn from(invalid: attrium_model::Invalid) -> Self {
        Self::bad("invalidValue", invalid)
    }
}

impl From<attrium_store::Error> for Refusal {
    fn from(error: attrium_store::Error) -> Self {
        attrium_authority::errors::store_failed(error).into()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let schema = "urn:ietf:params:scim:api:messages:2.0:Error";
        let Error { status, message } = &self.error;
        let members = [
            ("schemas", json!([schema])),
            ("status", status.as_str().into()),
            ("detail", message.as_str().into()),
        ];
        let body =
            Value::from_iter(members.into_iter().chain(self.kind.map(|kind| ("scimType", kind.into()))));
        with_body(self.error.into_response(), &body)
    }
}

pub fn with_body(mut response: Response, body: &Value) -> Response {
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/scim+json"));
    response.map(|_| body.to_string().into())
}
