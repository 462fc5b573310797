//! Reads a request's body for rules, in the types that OPA's Envoy plugin reads.

use std::collections::BTreeMap;
use std::convert::Infallible;

use attrium_model::{Invalid, json};
use axum::body::Bytes;
use axum::http::{HeaderMap, header};
use futures_util::{FutureExt, stream};
use serde_json::Value;

use super::request::{HttpRequest, MAX_PARAMETERS, parameters, too_many_parameters};

/// Envoy sets this to "true" when it shows only the start of a body.
const PARTIAL_BODY: &str = "x-envoy-auth-partial-body";

#[derive(Clone, Copy)]
pub enum BodyType {
    Json,
    Form,
    Multipart,
}

pub struct ParsedBody {
    pub value: Value,
    /// Whether there is a body that rules cannot see whole.
    pub is_truncated: bool,
}

impl BodyType {
    /// The type of a message's body, if it is one that is read. Any of several `Content-Type` headers counts.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let known = [
            ("application/json", Self::Json),
            ("+json", Self::Json),
            ("application/x-www-form-urlencoded", Self::Form),
            ("multipart/form-data", Self::Multipart),
        ];
        headers.get_all(header::CONTENT_TYPE).iter().find_map(|value| {
            let text = String::from_utf8_lossy(value.as_bytes()).to_lowercase();
            known.into_iter().find(|(name, _)| text.contains(name)).map(|(_, body_type)| body_type)
        })
    }
}

impl ParsedBody {
    pub fn of(incoming: &HttpRequest) -> Result<Self, Invalid> {
        let unread = |is_truncated| Ok(Self { value: Value::Null, is_truncated });
        if incoming.header(PARTIAL_BODY) == Some("true") {
            return unread(true);
        }
        let Some(body_type) = BodyType::of(incoming.headers) else { return unread(false) };
        let Some(body) = incoming.body else { return unread(incoming.may_have_body()) };
        if incoming.declared_length().is_some_and(|length| length > body.len() as u64) {
            return unread(true);
        }
        let value = match body_type {
            _ if body.is_empty() => Value::Null,
            BodyType::Json => parse_json(body)?,
            BodyType::Form => parse_form(body, "the body")?,
            BodyType::Multipart => parse_multipart(body, incoming.header(header::CONTENT_TYPE))?,
        };
        Ok(Self { value, is_truncated: false })
    }
}

/// The parser's own message is left out, since it may quote the body.
fn parse_json(bytes: &[u8]) -> Result<Value, Invalid> {
    json::parse(bytes).map_err(|_| Invalid("the body is no JSON, repeats a name, or nests too deep".into()))
}

/// Reads a query or a form into a list for each name.
pub fn parse_form(bytes: &[u8], what: &str) -> Result<Value, Invalid> {
    // Some servers split at a semicolon, and would find a parameter that rules did not see.
    if bytes.contains(&b';') {
        return Err(Invalid(format!("{what} has a `;` that is not percent-encoded")));
    }
    parameters(bytes, what).map(Value::from_iter)
}

fn parse_multipart(bytes: &[u8], content_type: Option<&str>) -> Result<Value, Invalid> {
    let malformed = || Invalid("the body is no whole multipart form".into());
    let boundary = multer::parse_boundary(content_type.unwrap_or_default()).map_err(|_| malformed())?;
    let whole = stream::iter([Ok::<_, Infallible>(Bytes::copy_from_slice(bytes))]);
    let mut form = multer::Multipart::new(whole, boundary);
    let read = async {
        let mut parameters = BTreeMap::<_, Vec<_>>::new();
        for _ in 0..=MAX_PARAMETERS {
            let Some(field) = form.next_field().await.map_err(|_| malformed())? else {
                return Ok(Value::from_iter(parameters));
            };
            let Some(name) = field.name().map(String::from) else { continue };
            let is_json = matches!(BodyType::of(field.headers()), Some(BodyType::Json));
            let content = field.bytes().await.map_err(|_| malformed())?;
            let value =
                if is_json { parse_json(&content)? } else { String::from_utf8_lossy(&content).into() };
            parameters.entry(name).or_default().push(value);
        }
        Err(too_many_parameters("the body"))
    };
    // The whole body is at hand, so the parser never waits.
    read.now_or_never().ok_or_else(malformed)?
}
