//! The kinds of value that settings take, each with its bounds.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use axum::http::Uri;
use serde::Deserialize;
use tracing::level_filters::LevelFilter;

/// A length of time such as `"250ms"` or `"5m"`, from `LEAST_MS` milliseconds up to `MOST_S` seconds.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Time<const LEAST_MS: u64, const MOST_S: u64>(pub Duration);

/// A size such as `"64MiB"`, of at least 1 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Size(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Address(pub SocketAddr);

/// An `http` or `https` URL with no query.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Url(pub Uri);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct Level(pub LevelFilter);

/// A built-in predictor's name, or a plugin's path.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Text")]
pub struct PredictorName(pub String);

/// Lets a bare number through to the parser, whose message shows what to write instead.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a value in quotes")]
enum Text {
    Quoted(String),
    Integer(i64),
    Float(f64),
}

impl Text {
    fn get(self) -> String {
        match self {
            Self::Quoted(text) => text.trim().into(),
            Self::Integer(number) => number.to_string(),
            Self::Float(number) => number.to_string(),
        }
    }
}

impl<const LEAST_MS: u64, const MOST_S: u64> TryFrom<Text> for Time<LEAST_MS, MOST_S> {
    type Error = String;

    fn try_from(text: Text) -> Result<Self, String> {
        let signed = text.get().parse::<jiff::SignedDuration>().ok();
        let time = signed
            .and_then(|time| time.try_into().ok())
            .ok_or(r#"expected a time like "250ms", "2s", "5m" or "1h""#)?;
        let (least, most) = (Duration::from_millis(LEAST_MS), Duration::from_secs(MOST_S));
        (least..=most)
            .contains(&time)
            .then_some(Self(time))
            .ok_or_else(|| format!("this must be from {least:?} to {most:?}"))
    }
}

impl TryFrom<Text> for Size {
    type Error = &'static str;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        let size = text.get().parse::<bytesize::ByteSize>().ok().filter(|size| size.0 >= 1 << 20);
        size.map(|size| Self(size.0)).ok_or(r#"expected a size of at least "1MiB", like "64MiB""#)
    }
}

/// Parses an address to listen on.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let first = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    first.ok_or(r#"expected an address and a port, like "127.0.0.1:8180" or "0.0.0.0:8180""#)
}

impl TryFrom<Text> for Address {
    type Error = &'static str;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        address(&text.get()).map(Self)
    }
}

impl std::str::FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fits = |url: &Uri| {
            matches!(url.scheme_str(), Some("http" | "https"))
                && url.query().is_none()
                && !text.contains(['#', '@'])
        };
        text.parse()
            .ok()
            .filter(fits)
            .map(Self)
            .ok_or("expected an http:// or https:// URL with no user, query or fragment")
    }
}

impl TryFrom<Text> for Url {
    type Error = &'static str;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        text.get().parse()
    }
}

impl TryFrom<Text> for Level {
    type Error = &'static str;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        text.get().parse().map(Self).map_err(|_| r#"expected "error", "warn", "info" or "debug""#)
    }
}

impl TryFrom<Text> for PredictorName {
    type Error = String;

    fn try_from(text: Text) -> Result<Self, String> {
        crate::predictor::check_name(&text.get()).map(Self)
    }
}
