//! URIs, read as Go's `url.Parse` reads them. Nothing is normalised.

use std::net::Ipv6Addr;

use super::url_query::{percent_decode, percent_encode};
use crate::Builtin;
use crate::call::{Call, Outcome, error, object, utf8};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("uri.parse", 1, parse),
    Builtin::new("uri.is_valid", 1, |call| {
        Ok(call.string(0).is_ok_and(|text| !text.is_empty() && components(text).is_some()).into())
    }),
];

/// The name and the decoded bytes of each component. Empty components are among them.
type Components = Vec<(&'static str, Vec<u8>)>;

fn parse(call: &Call) -> Outcome {
    let mut fields = Vec::new();
    for (name, bytes) in components(call.string(0)?).ok_or_else(|| error("invalid URI"))? {
        if !bytes.is_empty() {
            fields.push((name, utf8(bytes)?.into()));
        }
    }
    Ok(object(fields))
}

fn components(text: &str) -> Option<Components> {
    let (text, fragment) = text.split_once('#').unwrap_or((text, ""));
    if text.bytes().any(|byte| byte.is_ascii_control()) {
        return None;
    }
    let (text, query) = text.split_once('?').unwrap_or((text, ""));
    let (scheme, mut path) =
        text.split_once(':').filter(|(scheme, _)| is_scheme(scheme)).unwrap_or(("", text));
    let scheme = scheme.to_ascii_lowercase();
    let mut components = vec![
        ("scheme", scheme.clone().into()),
        ("raw_query", query.into()),
        ("fragment", percent_decode(fragment).ok()?),
    ];
    if !scheme.is_empty() && !path.starts_with('/') {
        // The rest is opaque, as in `mailto:ann@example.com`.
        return Some(components);
    }
    if path.split('/').next()?.contains(':') {
        return None;
    }
    if let Some(rest) = path.strip_prefix("//").filter(|rest| !scheme.is_empty() || !rest.starts_with('/')) {
        let (authority, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        components.extend(host_and_port(authority)?);
        path = rest;
    }
    let decoded = percent_decode(path).ok()?;
    // Go keeps no raw path where encoding the decoded one gives it back, and OPA then reports the decoded one.
    let is_canonical = percent_encode(&decoded, b"$&+,/:;=@") == path;
    components.push(("raw_path", if is_canonical { decoded.clone() } else { path.into() }));
    components.push(("path", decoded));
    Some(components)
}

fn is_scheme(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic()) && has_only(text, b"+-.")
}

fn has_only(text: &str, punctuation: &[u8]) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}

fn host_and_port(authority: &str) -> Option<Components> {
    let (user, host) = authority.rsplit_once('@').unwrap_or(("", authority));
    percent_decode(user).ok().filter(|_| has_only(user, b"-._:~!$&'()*+,;=%@"))?;
    if host.rfind('[').is_some_and(|position| position > 0) {
        return None;
    }
    let (name, port) = if let Some(bracketed) = host.strip_prefix('[') {
        let (literal, rest) = bracketed.rsplit_once(']')?;
        let port = if rest.is_empty() { rest } else { rest.strip_prefix(':')? };
        (ip_literal(literal)?, port)
    } else {
        let (name, port) = host.rsplit_once(':').unwrap_or((host, ""));
        (decode_host(name, |escaped| !escaped.is_ascii())?, port)
    };
    has_only_digits(port).then(|| vec![("hostname", name), ("port", port.into())])
}

fn has_only_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Decodes an IPv6 address, which may be followed by `%25` and a zone.
fn ip_literal(literal: &str) -> Option<Vec<u8>> {
    let (address, zone) = literal.split_at(literal.find("%25").unwrap_or(literal.len()));
    address.parse::<Ipv6Addr>().ok().filter(|_| zone != "%25")?;
    let zone = decode_host(zone, |escaped| escaped == b' ' || is_host_byte(escaped))?;
    Some([address.as_bytes(), &zone].concat())
}

fn is_host_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_.~!$&'()*+,;=:[]<>\"".contains(&byte)
}

fn decode_host(text: &str, may_be_escaped: fn(u8) -> bool) -> Option<Vec<u8>> {
    for escape in text.split('%').skip(1) {
        u8::from_str_radix(escape.get(..2)?, 16)
            .ok()
            .filter(|byte| *byte == b'%' || may_be_escaped(*byte))?;
    }
    let is_valid = text.bytes().all(|byte| !byte.is_ascii() || byte == b'%' || is_host_byte(byte));
    percent_decode(text).ok().filter(|_| is_valid)
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn the_host_follows_the_last_at_sign_and_the_path_is_not_normalised() {
        let expected = r#"{"scheme": "https", "hostname": "b.example", "port": "8", "path": "/../x", "raw_path": "/..%2Fx"}"#;
        gives("uri.parse", r#""HTTPS://a.example@b.example:8/..%2Fx""#, expected);
        fails("uri.parse", r#""https://a.example\\@b.example""#);
    }
}
