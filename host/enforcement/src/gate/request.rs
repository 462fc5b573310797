//! A request as each ingress hands it to the gate, and what a policy sees of it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use attrium_model::Invalid;
use axum::body::Bytes;
use axum::http::uri::PathAndQuery;
use axum::http::{HeaderMap, HeaderName, Method, header};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::routes::{Mapping, Routes};

pub(super) const MAX_PARAMETERS: usize = 1000;
const MAX_HOSTS: usize = 16;
/// Frameworks act on these in place of the method.
const OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
/// Frameworks take the path from the first two, and CGI programs take their own proxy from the last.
pub(crate) const DIVERSIONS: [&str; 3] = ["x-original-url", "x-rewrite-url", "proxy"];
pub(crate) const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// How a request reached the gate.
#[derive(Clone, Copy)]
pub enum Ingress {
    Proxy,
    ForwardAuth,
    EnvoyGrpc,
    EnvoyHttp,
}

impl Ingress {
    pub const NAMES: [&str; 3] = ["proxy", "forward_auth", "envoy"];

    /// The place of its name in [`Self::NAMES`].
    pub fn place(self) -> usize {
        match self {
            Self::Proxy => 0,
            Self::ForwardAuth => 1,
            Self::EnvoyGrpc | Self::EnvoyHttp => 2,
        }
    }
}

pub struct HttpRequest<'a> {
    pub ingress: Ingress,
    pub method: &'a str,
    /// The path and the query, as the upstream will get them.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    /// The client's address, if it is known.
    pub address: Option<IpAddr>,
    /// The body, if the gate is shown it.
    pub body: Option<&'a [u8]>,
    /// What Envoy has said of the request over gRPC, if rules are shown that.
    pub envoy_attributes: Option<&'a Map<String, Value>>,
}

/// A request that has been forwarded, for another gate to check while its stream is open.
pub struct KeptRequest {
    pub method: Method,
    pub target: PathAndQuery,
    pub headers: HeaderMap,
    pub address: Option<IpAddr>,
    pub body: Option<Bytes>,
}

impl KeptRequest {
    pub fn borrow(&self) -> HttpRequest<'_> {
        HttpRequest {
            ingress: Ingress::Proxy,
            method: self.method.as_str(),
            target: self.target.as_str(),
            headers: &self.headers,
            address: self.address,
            body: self.body.as_deref(),
            envoy_attributes: None,
        }
    }
}

/// What a policy sees as `context.request`.
#[derive(Serialize)]
struct RequestContext<'a> {
    method: &'a str,
    path: String,
    /// Each parameter is a list, so that repeating one gets past no rule.
    query: BTreeMap<String, Vec<String>>,
    headers: BTreeMap<&'a str, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<IpAddr>,
}

impl HttpRequest<'_> {
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(self.target, |(path, _)| path)
    }

    pub fn query_text(&self) -> &str {
        self.target.split_once('?').unwrap_or_default().1
    }

    fn query(&self) -> form_urlencoded::Parse<'_> {
        form_urlencoded::parse(self.query_text().as_bytes())
    }

    pub(super) fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub(super) fn declared_length(&self) -> Option<u64> {
        self.header(header::CONTENT_LENGTH)?.parse().ok()
    }

    /// Whether the request may have a body. A gateway that asks over HTTP gives the length of its own.
    pub(super) fn may_have_body(&self) -> bool {
        let is_length_known = matches!(self.ingress, Ingress::Proxy | Ingress::EnvoyGrpc);
        match self.declared_length() {
            Some(1..) => true,
            Some(0) if is_length_known => false,
            _ => {
                !matches!(self.method, "GET" | "HEAD" | "OPTIONS")
                    || self.headers.contains_key(header::TRANSFER_ENCODING)
            }
        }
    }

    /// Maps the request as one with `method`. Some servers take the host from other headers than `Host`, so each of
    /// those must lead to the same route.
    pub(super) fn map(&self, routes: &Routes, method: &str) -> Result<Mapping, Invalid> {
        let mapping = routes.map(self.header(header::HOST).unwrap_or_default(), method, self.path())?;
        if !routes.has_hosts() {
            return Ok(mapping);
        }
        let mut count = 0;
        for (name, value) in self.headers {
            let value = value.to_str().unwrap_or_default();
            let hosts = if name == header::HOST || spells(name, "x-forwarded-host") {
                Vec::from_iter(value.split(',').map(str::trim))
            } else if name == header::FORWARDED {
                forwarded_hosts(value)
            } else {
                continue;
            };
            count += hosts.len();
            if count > MAX_HOSTS {
                return Err(Invalid(format!("the request names more than the limit of {MAX_HOSTS} hosts")));
            }
            for host in hosts {
                if routes.map(host, method, self.path())? != mapping {
                    return Err(Invalid(format!(
                        "the host in `{name}` leads to another route than the request's"
                    )));
                }
            }
        }
        Ok(mapping)
    }

    /// Refuses a request in which an upstream could see another method, or other values of the `chosen` headers.
    pub(super) fn check_disguises(&self, chosen: &[HeaderName]) -> Result<(), Invalid> {
        if self.target.contains('#') {
            return Err(Invalid("the target has a `#` that is not percent-encoded".into()));
        }
        // PHP reads a dot in a name as `_`.
        if self.query().any(|(name, _)| matches!(name.trim_start(), "_method" | ".method")) {
            return Err(Invalid("the query overrides the method".into()));
        }
        for name in self.headers.keys() {
            if OVERRIDES.iter().any(|known| spells(name, known)) {
                return Err(Invalid("a header overrides the method".into()));
            }
            if !chosen.contains(name) && chosen.iter().any(|known| spells(name, known.as_str())) {
                return Err(Invalid("a header is spelt with `_` for `-`".into()));
            }
        }
        Ok(())
    }

    /// The method that a CORS preflight asks about, if this is one and nothing more.
    pub(super) fn preflight(&self) -> Option<&str> {
        let more = [header::AUTHORIZATION, header::COOKIE, header::TRANSFER_ENCODING, header::UPGRADE];
        let is_bare = self.method == "OPTIONS"
            && self.headers.contains_key(header::ORIGIN)
            && !more.iter().any(|name| self.headers.contains_key(name))
            && self.headers.get(header::CONTENT_LENGTH).is_none_or(|length| length == "0");
        self.header(header::ACCESS_CONTROL_REQUEST_METHOD).filter(|_| is_bare)
    }

    /// Whether a browser is opening a page, and so can be sent to sign in.
    pub(super) fn is_navigation(&self) -> bool {
        self.method == "GET" && self.header(header::ACCEPT).is_some_and(|accept| accept.contains("text/html"))
    }

    /// Whether the request can do more than read. Another site must not be able to make such a one with our cookie.
    pub(super) fn can_change_state(&self) -> bool {
        // A WebSocket over HTTP/2 has no key, and a gateway may show it as a GET without `Upgrade`.
        let of_websockets = [header::SEC_WEBSOCKET_KEY, header::SEC_WEBSOCKET_VERSION];
        let says_websocket =
            |name| self.header(name).is_some_and(|value| value.to_lowercase().contains("websocket"));
        !matches!(self.method, "GET" | "HEAD" | "OPTIONS")
            || of_websockets.iter().any(|name| self.headers.contains_key(name))
            || ["upgrade", "sec-fetch-mode"].into_iter().any(says_websocket)
    }

    /// The request's context, as JSON. `token` is JSON too.
    pub(super) fn context(&self, chosen: &[HeaderName], token: &str) -> Result<String, Invalid> {
        let query = parameters(self.query_text().as_bytes(), "the query")?;
        let mut headers = BTreeMap::new();
        for name in chosen {
            let mut values =
                self.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
            if let Some(value) = values.next() {
                headers.insert(name.as_str(), value.into_owned());
            }
            // Of two values, some servers take the first, some the last, and some both.
            if values.next().is_some() {
                return Err(Invalid(format!("the header `{name}` is sent more than once")));
            }
        }
        let path = percent_encoding::percent_decode_str(self.path()).decode_utf8_lossy().into_owned();
        let seen = RequestContext { method: self.method, path, query, headers, address: self.address };
        let seen = serde_json::to_string(&seen).map_err(|error| Invalid(error.to_string()))?;
        Ok(format!(r#"{{"request":{seen},"token":{token}}}"#))
    }
}

/// Reads a query or a form into a list for each name. `what` names it in an error.
pub(super) fn parameters(bytes: &[u8], what: &str) -> Result<BTreeMap<String, Vec<String>>, Invalid> {
    let mut parameters = BTreeMap::<_, Vec<_>>::new();
    for (count, (name, value)) in form_urlencoded::parse(bytes).enumerate() {
        if count == MAX_PARAMETERS {
            return Err(too_many_parameters(what));
        }
        parameters.entry(name.into_owned()).or_default().push(value.into_owned());
    }
    Ok(parameters)
}

pub(super) fn too_many_parameters(what: &str) -> Invalid {
    Invalid(format!("{what} has more than the limit of {MAX_PARAMETERS} parameters"))
}

/// The hosts in a `Forwarded` header.
fn forwarded_hosts(header: &str) -> Vec<&str> {
    let pairs = header.split([',', ';']).filter_map(|pair| pair.split_once('='));
    let hosts = pairs.filter(|(name, _)| name.trim().eq_ignore_ascii_case("host"));
    hosts.map(|(_, host)| host.trim().trim_matches('"')).collect()
}

/// Whether no client may send this header to an upstream, whichever way it comes in.
pub fn is_forbidden(name: &HeaderName) -> bool {
    begins(name, "x-attrium-") || DIVERSIONS.iter().any(|known| spells(name, known))
}

/// Whether a header is `known` to a server that reads `_` and `.` as `-`, as CGI and its heirs do.
pub fn spells(name: &HeaderName, known: &str) -> bool {
    name.as_str().len() == known.len() && begins(name, known)
}

/// Whether a header's name begins with `prefix` to such a server.
pub fn begins(name: &HeaderName, prefix: &str) -> bool {
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
    name.as_str().bytes().take(prefix.len()).map(plain).eq(prefix.bytes().map(plain))
}
