//! The kinds of value that settings take, each with its bounds.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use attrium_model::Invalid;
use axum::http::uri::{Authority, Scheme};
use axum::http::{HeaderName, Uri, header};
use ipnet::IpNet;
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

use crate::plugins::paths::{PREDICTOR, SIMILARITY};

/// A length of time such as `"250ms"` or `"5m"`, from `LEAST_MS` milliseconds up to `MOST_S` seconds.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Time<const LEAST_MS: u64, const MOST_S: u64>(pub Duration);

/// How long a value may be used after the lease has ended.
pub type MaxStale = Time<0, { 30 * 86_400 }>;

/// A size such as `"64MiB"`, of at least 1 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Size<const MOST: u64 = { u64::MAX }>(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Address(pub SocketAddr);

/// An `http` or `https` URL with no query.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Url(pub Uri);

/// A URL with no path, as browsers write an origin: in lower case, and without the scheme's default port.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Url")]
pub struct Origin(pub Scheme, pub Authority);

/// Where a service listens: at an origin, or at a path after `unix:`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub enum Upstream {
    Origin(Origin),
    Unix(PathBuf),
}

/// An IP address, or a range such as `"10.0.0.0/8"`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Network(pub IpNet);

/// The name of a header that holds no credentials.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Header(pub HeaderName);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Level(pub LevelFilter);

/// A built-in predictor's name, or a plugin's path.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct PredictorName(pub String);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct SimilarityName(pub String);

/// A folder within the project that is apart from data/, and does not hold the tests themselves.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct TestDataFolder(pub PathBuf);

/// A number from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Threshold(pub f64);

/// A value as it was written. A bare number gets through to the parser, whose message shows what to write instead.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a value in quotes")]
pub(super) enum Text {
    Quoted(String),
    Integer(i64),
    Float(f64),
}

impl Text {
    pub(super) fn get(self) -> String {
        match self {
            Self::Quoted(text) => text.trim().into(),
            Self::Integer(number) => number.to_string(),
            Self::Float(number) => number.to_string(),
        }
    }
}

impl<const LEAST_MS: u64, const MOST_S: u64> TryFrom<Text> for Time<LEAST_MS, MOST_S> {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Invalid> {
        let time = length_of_time(&text.get())
            .ok_or_else(|| Invalid(r#"expected a time like "250ms", "2s", "5m" or "1h""#.into()))?;
        let least = Duration::from_millis(LEAST_MS);
        let most = Duration::from_secs(MOST_S);
        if !(least..=most).contains(&time) {
            return Err(Invalid(format!("this must be from {least:?} to {most:?}")));
        }
        Ok(Self(time))
    }
}

impl<const MOST: u64> TryFrom<Text> for Size<MOST> {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        let size = text.get().parse::<bytesize::ByteSize>().ok().filter(|size| size.0 >= 1 << 20);
        let size =
            size.ok_or_else(|| Invalid(r#"expected a size of at least "1MiB", like "64MiB""#.into()))?.0;
        if size <= MOST {
            Ok(Self(size))
        } else {
            Err(Invalid(format!("this must be at most {}MiB", MOST >> 20)))
        }
    }
}

pub fn length_of_time(text: &str) -> Option<Duration> {
    text.parse::<jiff::Span>()
        .ok()?
        .to_duration(jiff::SpanRelativeTo::days_are_24_hours())
        .ok()?
        .try_into()
        .ok()
}

/// Parses an address to listen on.
pub fn address(text: &str) -> Result<SocketAddr, Invalid> {
    let first = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    first.ok_or_else(|| {
        Invalid(r#"expected an address and a port, like "127.0.0.1:8180" or "0.0.0.0:8180""#.into())
    })
}

impl TryFrom<Text> for Address {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        address(&text.get()).map(Self)
    }
}

impl std::str::FromStr for Url {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fits = |url: &Uri| {
            matches!(url.scheme_str(), Some("http" | "https"))
                && url.query().is_none()
                // A port that is no number would be taken for the scheme's own.
                && (url.port_u16().is_some() || url.authority().map(Authority::as_str) == url.host())
                && !text.contains(['#', '@'])
        };
        text.parse().ok().filter(fits).map(Self).ok_or_else(|| {
            Invalid("expected an http:// or https:// URL with no user, query or fragment".into())
        })
    }
}

/// Writes the URL with no slash at the end.
impl std::fmt::Display for Url {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0.to_string().trim_end_matches('/'))
    }
}

impl TryFrom<Text> for Url {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        text.get().parse()
    }
}

impl TryFrom<Url> for Origin {
    type Error = Invalid;

    fn try_from(Url(url): Url) -> Result<Self, Self::Error> {
        let own_port = if url.scheme() == Some(&Scheme::HTTPS) { ":443" } else { ":80" };
        let host = url.authority().map(|host| host.as_str().to_lowercase()).unwrap_or_default();
        let host = host.strip_suffix(own_port).unwrap_or(&host).parse().ok().filter(|_| url.path() == "/");
        url.scheme()
            .cloned()
            .zip(host)
            .map(|(scheme, host)| Self(scheme, host))
            .ok_or_else(|| Invalid("expected a URL with no path".into()))
    }
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}", self.0, self.1)
    }
}

impl TryFrom<Text> for Upstream {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        text.get().parse()
    }
}

impl std::str::FromStr for Upstream {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let Some(path) = text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")) else {
            return Origin::try_from(text.parse::<Url>()?).map(Self::Origin);
        };
        if path.is_empty() {
            return Err(Invalid(r#"expected a socket's path, like "unix:/run/todo.sock""#.into()));
        }
        Ok(Self::Unix(path.into()))
    }
}

impl std::fmt::Display for Upstream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Origin(origin) => origin.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl TryFrom<Text> for Network {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        let text = text.get();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| {
            Invalid(r#"expected an IP address or a range, like "10.0.0.7" or "10.0.0.0/8""#.into())
        })
    }
}

impl TryFrom<Text> for Header {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        match text
            .get()
            .parse()
            .map_err(|_| Invalid(r#"expected a header's name, like "X-Tenant""#.into()))?
        {
            header::AUTHORIZATION | header::PROXY_AUTHORIZATION | header::COOKIE => Err(Invalid(
                "policies are shown no credentials; a token's claims are in context.token".into(),
            )),
            name => Ok(Self(name)),
        }
    }
}

impl TryFrom<Text> for Level {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        text.get()
            .parse()
            .map(Self)
            .map_err(|_| Invalid(r#"expected "error", "warn", "info" or "debug""#.into()))
    }
}

impl TryFrom<Text> for PredictorName {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Invalid> {
        PREDICTOR.check(&text.get()).map(Self)
    }
}

impl TryFrom<Text> for SimilarityName {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Invalid> {
        SIMILARITY.check(&text.get()).map(Self)
    }
}

impl TryFrom<String> for TestDataFolder {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        let written = PathBuf::from(text);
        let path = PathBuf::from_iter(written.components().filter(|part| *part != Component::CurDir));
        let is_within = path.components().all(|part| matches!(part, Component::Normal(_)));
        let lowered = PathBuf::from(path.to_string_lossy().to_lowercase());
        if !is_within || lowered.starts_with("data") || Path::new("tests").starts_with(&lowered) {
            return Err(Invalid(
                r#"expected a folder of its own within the project, like "tests/data""#.into(),
            ));
        }
        Ok(Self(path))
    }
}

impl std::str::FromStr for Threshold {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse()
            .ok()
            .filter(|share| (0.0..=1.0).contains(share))
            .map(Self)
            .ok_or_else(|| Invalid("expected a number from 0 to 1, like 0.5".into()))
    }
}

impl TryFrom<Text> for Threshold {
    type Error = Invalid;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        text.get().parse()
    }
}
