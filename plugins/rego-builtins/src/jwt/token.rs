//! The three parts of a token, and the fields of its header.

use regorus::value::Object;

use crate::call::{Outcome, as_str, error, field};
use crate::formats::binary::decode_base64url;
use crate::formats::json_reader;

/// A token whose parts are still in base64url.
pub struct Token<'a> {
    signed_text: &'a str,
    header: &'a str,
    payload: &'a str,
    signature: &'a str,
}

impl<'a> Token<'a> {
    pub fn split(text: &'a str) -> Outcome<Self> {
        let split = || {
            let (signed_text, signature) = text.rsplit_once('.')?;
            let (header, payload) =
                signed_text.split_once('.').filter(|(_, payload)| !payload.contains('.'))?;
            Some(Self { signed_text, header, payload, signature })
        };
        split().ok_or_else(|| error("a JWT must have three sections"))
    }

    pub fn signed_text(&self) -> &[u8] {
        self.signed_text.as_bytes()
    }

    pub fn header(&self) -> Outcome<Object> {
        let header = json_object(&decode_text(self.header)?)?;
        if field(&header, "enc").is_some() {
            return Err(error("the JWT is encrypted, which is not supported"));
        }
        Ok(header)
    }

    pub fn payload(&self) -> Outcome<String> {
        decode_text(self.payload)
    }

    pub fn signature(&self) -> Outcome<Vec<u8>> {
        decode_base64url(self.signature)
    }
}

/// Go's JSON reader puts one U+FFFD in place of each byte that is not UTF-8.
fn decode_text(section: &str) -> Outcome<String> {
    let mut text = String::new();
    for chunk in decode_base64url(section)?.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| char::REPLACEMENT_CHARACTER));
    }
    Ok(text)
}

pub fn json_object(text: &str) -> Outcome<Object> {
    json_reader::parse(text)?.as_object().cloned().map_err(|_| error("the JSON is not an object"))
}

/// Reads a field that must be a string if it is present. An absent one gives the empty string.
pub fn optional_string<'a>(object: &'a Object, name: &str) -> Outcome<&'a str> {
    field(object, name).map_or(Some(""), as_str).ok_or_else(|| error(format!("{name} must be a string")))
}

/// The fields of a header that OPA understands. An absent field is empty.
pub struct Header<'a> {
    pub algorithm: &'a str,
    pub key_id: &'a str,
    content_type: &'a str,
    /// Whether `crit` names a field that is present and not understood.
    pub has_unknown_critical_field: bool,
}

impl<'a> Header<'a> {
    pub fn read(fields: &'a Object) -> Outcome<Self> {
        optional_string(fields, "typ")?;
        let mut critical = Vec::new();
        if let Some(list) = field(fields, "crit") {
            // OPA stops reading the list at its first element that is not a string.
            critical.extend(list.as_array().into_iter().flat_map(|list| list.iter()).map_while(as_str));
            if critical.is_empty() {
                return Err(error("crit must be a non-empty list of strings"));
            }
        }
        let is_unknown = |name: &str| {
            !matches!(name, "alg" | "kid" | "typ" | "cty" | "crit") && field(fields, name).is_some()
        };
        Ok(Self {
            algorithm: optional_string(fields, "alg")?,
            key_id: optional_string(fields, "kid")?,
            content_type: optional_string(fields, "cty")?,
            has_unknown_critical_field: critical.into_iter().any(is_unknown),
        })
    }

    pub fn is_nested(&self) -> bool {
        self.content_type.eq_ignore_ascii_case("JWT")
    }
}
