//! The headers that tell the upstream who is asking.

use std::sync::Arc;

use attrium_model::{EntityKey, json};
use axum::http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Deserialize;
use serde_json::Value;

use super::refusal::{Outcome, Refusal};

const SUBJECT: HeaderName = HeaderName::from_static("x-attrium-subject");
const MAX_VALUE_BYTES: usize = 8 << 10;

const TEXT: &AsciiSet = &CONTROLS.add(b'%');
/// With its quotation marks encoded, no user's id can read as a subject of another type.
const ID: &AsciiSet = &TEXT.add(b'"');

/// The subject's header, and one for each attribute that the operator lists.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct IdentityHeaders {
    pub(super) attributes: Arc<[String]>,
    names: Vec<HeaderName>,
}

impl Default for IdentityHeaders {
    fn default() -> Self {
        Self { attributes: Arc::default(), names: vec![SUBJECT] }
    }
}

impl TryFrom<Vec<String>> for IdentityHeaders {
    type Error = attrium_model::Invalid;

    fn try_from(attributes: Vec<String>) -> Result<Self, Self::Error> {
        let mut names = vec![SUBJECT];
        for attribute in &attributes {
            // nginx drops a header with `_` in its name.
            let name = format!(
                "x-attrium-attribute-{}",
                attribute.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
            );
            match HeaderName::try_from(name) {
                Ok(name) if !names.contains(&name) && !attribute.is_empty() => names.push(name),
                _ => {
                    return Err(attrium_model::Invalid(format!(
                        "{} would have no header of its own",
                        json::quoted(attribute)
                    )));
                }
            }
        }
        Ok(Self { attributes: attributes.into(), names })
    }
}

impl IdentityHeaders {
    pub(crate) fn names(&self) -> &[HeaderName] {
        &self.names
    }

    /// Makes the headers. `values` has each listed attribute's value as JSON, in the order of the list.
    pub(super) fn headers(
        &self,
        subject: &EntityKey,
        values: &[Option<String>],
    ) -> Result<Vec<(HeaderName, HeaderValue)>, Refusal> {
        let subject = match subject.type_name() {
            "user" => encode(subject.id(), ID),
            other => format!(r#"{}::"{}""#, encode(other, ID), encode(subject.id(), ID)),
        };
        let text = |json: &String| match serde_json::from_str(json) {
            Ok(Value::String(text)) => encode(&text, TEXT),
            _ => encode(json, TEXT),
        };
        let values = [Some(subject)].into_iter().chain(values.iter().map(|value| value.as_ref().map(text)));
        let mut headers = Vec::new();
        for (name, value) in self.names.iter().zip(values) {
            let Some(value) = value else { continue };
            let Some(value) =
                HeaderValue::try_from(value).ok().filter(|value| value.len() <= MAX_VALUE_BYTES)
            else {
                let message =
                    format_args!("`{name}` would be over the limit of {} KiB", MAX_VALUE_BYTES >> 10);
                return Err(Refusal::new(Outcome::Undecided, message));
            };
            headers.push((name.clone(), value));
        }
        Ok(headers)
    }
}

/// Percent-encodes text for a header. A header loses spaces at its ends, so text with those has all its spaces encoded.
fn encode(text: &str, set: &'static AsciiSet) -> String {
    let encoded = utf8_percent_encode(text, set).to_string();
    if encoded.trim() == encoded { encoded } else { encoded.replace(' ', "%20") }
}
