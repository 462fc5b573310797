//! A request as each way in hands it to the gate, and what a policy sees of it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use attrium_model::Invalid;
use axum::http::{HeaderMap, HeaderName, header};
use ipnet::IpNet;
use serde::Serialize;

const MAX_PARAMETERS: usize = 1000;
/// Frameworks act on these in place of the method.
const OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
/// Frameworks take the path from these, and CGI programs their own proxy from the last.
const DIVERSIONS: [&str; 3] = ["x-original-url", "x-rewrite-url", "proxy"];

#[derive(Clone, Copy)]
pub enum Way {
    Proxy,
    ForwardAuth,
    Envoy,
}

impl Way {
    /// In the order of the variants.
    pub const NAMES: [&str; 3] = ["proxy", "forward_auth", "envoy"];
}

pub struct Visit<'a> {
    pub way: Way,
    pub method: &'a str,
    /// The path and the query, as the upstream will get them.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    /// The client's, if it is known.
    pub address: Option<IpAddr>,
}

/// `context.request`.
#[derive(Serialize)]
struct Seen<'a> {
    method: &'a str,
    path: String,
    /// Always lists, so that repeating a parameter gets past no rule.
    query: BTreeMap<String, Vec<String>>,
    headers: BTreeMap<&'a str, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<IpAddr>,
}

impl Visit<'_> {
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(self.target, |(path, _)| path)
    }

    fn query(&self) -> form_urlencoded::Parse<'_> {
        form_urlencoded::parse(self.target.split_once('?').unwrap_or_default().1.as_bytes())
    }

    fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Refuses what would make the upstream see another method, or other `chosen` headers.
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

    /// Whether a cookie alone must not be enough for it, when another site sends it.
    pub(super) fn acts(&self) -> bool {
        !matches!(self.method, "GET" | "HEAD" | "OPTIONS")
            || self.headers.contains_key(header::SEC_WEBSOCKET_KEY)
    }

    /// The request's context, as JSON. `token` is JSON too.
    pub(super) fn context(&self, chosen: &[HeaderName], token: &str) -> Result<String, Invalid> {
        let mut query = BTreeMap::<_, Vec<_>>::new();
        for (count, (name, value)) in self.query().enumerate() {
            if count == MAX_PARAMETERS {
                return Err(Invalid(format!(
                    "the query has more than the limit of {MAX_PARAMETERS} parameters"
                )));
            }
            query.entry(name.into_owned()).or_default().push(value.into_owned());
        }
        let mut headers = BTreeMap::new();
        for name in chosen {
            let mut values =
                self.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
            headers.extend(values.next().map(|value| (name.as_str(), value.into_owned())));
            // Servers take the first, the last or both.
            if values.next().is_some() {
                return Err(Invalid(format!("the header `{name}` is sent more than once")));
            }
        }
        let path = percent_encoding::percent_decode_str(self.path()).decode_utf8_lossy().into_owned();
        let seen = Seen { method: self.method, path, query, headers, address: self.address };
        let seen = serde_json::to_string(&seen).map_err(|error| Invalid(error.to_string()))?;
        Ok(format!(r#"{{"request":{seen},"token":{token}}}"#))
    }
}

/// Whether no client may send this header to an upstream, whichever way it comes in.
pub fn is_forbidden(name: &HeaderName) -> bool {
    begins(name, "x-attrium-") || DIVERSIONS.iter().any(|known| spells(name, known))
}

/// Whether a header is `known` to a server that reads `_` and `.` as `-`, as CGI and its heirs do.
pub fn spells(name: &HeaderName, known: &str) -> bool {
    name.as_str().len() == known.len() && begins(name, known)
}

/// The same for the beginning of a name.
pub fn begins(name: &HeaderName, prefix: &str) -> bool {
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
    name.as_str().bytes().take(prefix.len()).map(plain).eq(prefix.bytes().map(plain))
}

/// The proxies whose `X-Forwarded-*` headers are believed.
#[derive(Clone, Default)]
pub struct Proxies(pub Vec<IpNet>);

impl Proxies {
    pub fn has(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// The nearest address on the way here that is no trusted proxy's, or else the farthest.
    pub fn client(&self, peer: IpAddr, headers: &HeaderMap) -> Option<IpAddr> {
        let lines = headers.get_all("x-forwarded-for").iter().rev();
        let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        let mut address = peer;
        while let Some(hop) = self.has(address).then(|| hops.next()).flatten() {
            let hop = str::from_utf8(hop).ok()?.trim();
            address = hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip())).ok()?;
        }
        Some(address.to_canonical())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_believed_only_from_a_trusted_proxy() {
        let proxies = Proxies(vec!["10.0.0.0/8".parse().unwrap()]);
        for (peer, lines, client) in [
            ("192.0.2.1", &["10.0.0.7"][..], Some("192.0.2.1")),
            ("10.0.0.1", &[], Some("10.0.0.1")),
            ("::ffff:10.0.0.1", &["10.9.9.9, 192.0.2.1:443 , 10.0.0.2"], Some("192.0.2.1")),
            ("10.0.0.1", &["junk", "192.0.2.1, 2001:db8::1", "10.0.0.2"], Some("2001:db8::1")),
            ("10.0.0.1", &["192.0.2.1, unknown"], None),
        ] {
            let name = HeaderName::from_static("x-forwarded-for");
            let headers = lines.iter().map(|line| (name.clone(), line.parse().unwrap())).collect();
            assert_eq!(
                proxies.client(peer.parse().unwrap(), &headers).map(|ip| ip.to_string()).as_deref(),
                client
            );
        }
    }
}
