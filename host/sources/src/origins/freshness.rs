//! How long an origin's answer may be used, by its headers.

use std::time::Duration;

use axum::http::{HeaderMap, header};

/// What `Cache-Control` and `Age` say.
pub struct Freshness {
    /// How long the answer holds from its making, if it says.
    pub lifetime: Option<Duration>,
    pub age: Duration,
    pub may_keep: bool,
}

impl Freshness {
    pub fn of(headers: &HeaderMap) -> Self {
        let lines: Vec<_> = headers
            .get_all(header::CACHE_CONTROL)
            .iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()).to_lowercase())
            .collect();
        let directives: Vec<_> = lines
            .iter()
            .flat_map(|line| line.split(','))
            .map(|one| one.split_once('=').unwrap_or((one, "")))
            .collect();
        // A time that cannot be read counts as none left.
        let seconds = |text: &str| text.trim().trim_matches('"').parse().ok().map(Duration::from_secs);
        let limit = |(name, value): &(&str, &str)| match name.trim() {
            "no-store" | "no-cache" => Some(Duration::ZERO),
            "max-age" | "s-maxage" => Some(seconds(value).unwrap_or_default()),
            _ => None,
        };
        Self {
            lifetime: directives.iter().filter_map(limit).min(),
            age: headers
                .get(header::AGE)
                .map_or(Duration::ZERO, |age| age.to_str().ok().and_then(seconds).unwrap_or(Duration::MAX)),
            may_keep: !directives.iter().any(|(name, _)| name.trim() == "no-store"),
        }
    }
}
