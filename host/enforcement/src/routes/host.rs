//! The hosts that a route takes.

use std::cmp::Reverse;

use attrium_model::Invalid;
use attrium_model::json::quoted;

const MAX_HOST_BYTES: usize = 253;

/// A host's name, or `*.` and the name that it must end in.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPattern(String);

/// Whether a text is a name in lower case, an IPv4 address, or an IPv6 address in brackets.
fn is_host(text: &str) -> bool {
    if let Some(address) = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        return address.parse::<std::net::Ipv6Addr>().is_ok();
    }
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-_".contains(&byte);
    text.len() <= MAX_HOST_BYTES
        && text.split('.').all(|label| !label.is_empty() && label.bytes().all(is_plain))
}

/// The host in a `Host` header, in lower case, and with no port and no dot at the end.
pub fn normalize(header: &str) -> Result<String, Invalid> {
    let without_port = match header.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => header,
    };
    let host = without_port.strip_suffix('.').unwrap_or(without_port).to_ascii_lowercase();
    if is_host(&host) {
        Ok(host)
    } else {
        Err(Invalid("routes go by the host, and the request names no plain one".into()))
    }
}

impl HostPattern {
    pub fn parse(written: &str) -> Result<Self, Invalid> {
        let pattern = written.trim().trim_end_matches('.').to_ascii_lowercase();
        if is_host(pattern.strip_prefix("*.").unwrap_or(&pattern)) {
            return Ok(Self(pattern));
        }
        Err(Invalid(format!(
            r#"{} is no host; write one like "api.example.com" or "*.example.com", in ASCII, with no scheme and no port"#,
            quoted(written)
        )))
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    pub fn fits(&self, host: &str) -> bool {
        self.0.strip_prefix('*').map_or(self.0 == host, |end| host.ends_with(end))
    }

    /// The more specific of two patterns has the lower rank. Equal ranks are equal patterns.
    pub fn rank(&self) -> (bool, Reverse<usize>, String) {
        (self.0.starts_with('*'), Reverse(self.0.len()), self.0.clone())
    }
}
