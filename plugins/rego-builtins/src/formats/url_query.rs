//! Query strings, and percent-encoding.

use std::collections::BTreeMap;

use regorus::Value;

use super::json_writer::string_keyed;
use crate::Builtin;
use crate::call::{Call, Outcome, array, as_str, elements, error, object, utf8};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("urlquery.encode", 1, |call| Ok(encode(call.string(0)?).into())),
    Builtin::new("urlquery.decode", 1, |call| Ok(utf8(decode(call.string(0)?)?)?.into())),
    Builtin::new("urlquery.encode_object", 1, encode_object),
    Builtin::new("urlquery.decode_object", 1, decode_object),
];

/// Go's bound on the parameters of one query.
const MAX_PARAMETERS: usize = 10_000;

/// Escapes every byte but the unreserved ones and those in `kept`.
pub fn percent_encode(bytes: &[u8], kept: &[u8]) -> String {
    let mut encoded = String::new();
    for byte in bytes {
        if byte.is_ascii_alphanumeric() || b"-_.~".contains(byte) || kept.contains(byte) {
            encoded.push(char::from(*byte));
        } else {
            encoded.push_str(&format!("%{byte:02X}"));
        }
    }
    encoded
}

pub fn percent_decode(text: &str) -> Outcome<Vec<u8>> {
    let mut pieces = text.split('%').map(str::as_bytes);
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, plain) = piece.split_at_checked(2).ok_or_else(|| error("invalid URL escape"))?;
        bytes.extend(hex::decode(digits).map_err(|_| error("invalid URL escape"))?);
        bytes.extend(plain);
    }
    Ok(bytes)
}

fn encode(text: &str) -> String {
    percent_encode(text.as_bytes(), b" ").replace(' ', "+")
}

fn decode(text: &str) -> Outcome<Vec<u8>> {
    percent_decode(&text.replace('+', " "))
}

fn encode_object(call: &Call) -> Outcome {
    let mut parameters = Vec::new();
    for (name, values) in string_keyed(call.object(0)?)? {
        for value in elements(values).unwrap_or_else(|| vec![values]) {
            let value =
                as_str(value).ok_or_else(|| error("a value must be a string, or an array or set of them"))?;
            parameters.push(format!("{}={}", encode(&name), encode(value)));
        }
    }
    Ok(parameters.join("&").into())
}

fn decode_object(call: &Call) -> Outcome {
    let query = call.string(0)?;
    if query.contains(';') || query.split('&').count() > MAX_PARAMETERS {
        return Err(error("the query has a semicolon, or too many parameters"));
    }
    // An invalid escape anywhere is an error, even after bytes that are not UTF-8.
    decode(query)?;
    let mut parameters: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        parameters.entry(utf8(decode(name)?)?).or_default().push(utf8(decode(value)?)?.into());
    }
    Ok(object(parameters.into_iter().map(|(name, values)| (name, array(values)))))
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn a_query_keeps_every_value_and_rejects_bad_escapes() {
        gives("urlquery.decode_object", r#""a=1&b&a=x+%79""#, r#"{"a": ["1", "x y"], "b": [""]}"#);
        fails("urlquery.decode_object", r#""a=%zz""#);
        fails("urlquery.decode_object", r#""a=1;b=2""#);
    }
}
