//! The settings of SCIM, of origins, and of the grouping into sets.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use attrium_authority::{Address, MappingSettings, OriginSettings};
use attrium_coherence::{Consent, Handling};
use attrium_model::check_name;
use attrium_transport::Client;
use axum::http::Uri;
use serde::Deserialize;

use super::Config;
use super::consumers::is_word;
use super::values::{SimilarityName, Threshold, Time};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Scim {
    pub deny_inactive: bool,
    pub users: MappingSettings,
    pub groups: MappingSettings,
}

impl Default for Scim {
    fn default() -> Self {
        Self { deny_inactive: true, users: MappingSettings::default(), groups: MappingSettings::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [[origins]]")]
pub struct Origin {
    pub name: String,
    #[serde(rename = "type")]
    type_name: String,
    attributes: Vec<String>,
    url: Option<String>,
    pointer: Option<String>,
    #[serde(default)]
    allow: Vec<String>,
    pub token_variable: Option<String>,
    pub ca: Option<PathBuf>,
    timeout: Option<Time<1, 10>>,
    default_max_age: Option<Time<0, 86_400>>,
    max_age: Option<Time<0, 86_400>>,
    #[serde(default)]
    absent_on_404: bool,
}

impl Origin {
    pub fn settings(&self, client: Client, token: Option<String>) -> OriginSettings {
        let pointer = |attribute| Address::Pointer { attribute, allow: self.allow.clone() };
        let default_max_age = self.default_max_age.map_or(Duration::ZERO, |time| time.0);
        OriginSettings {
            name: self.name.clone(),
            type_name: self.type_name.clone(),
            attributes: self.attributes.clone(),
            address: self
                .pointer
                .clone()
                .map_or_else(|| Address::Template(self.url.clone().unwrap_or_default()), pointer),
            client,
            token,
            timeout: self.timeout.map_or(Duration::from_secs(1), |time| time.0),
            default_max_age,
            max_age: self.max_age.map_or(default_max_age.max(Duration::from_secs(300)), |time| time.0),
            absent_on_404: self.absent_on_404,
        }
    }

    fn check(&self, earlier: &[&Self], all: &[&Self]) -> Result<(), &'static str> {
        // Up to the slash after its host, a URL is the operator's alone.
        let is_fixed = |url: &str| {
            let host = url
                .strip_prefix("http://")
                .or(url.strip_prefix("https://"))
                .and_then(|rest| rest.split_once('/'));
            host.is_some_and(|(host, _)| !host.contains(['{', '@', '?', '#']))
                && url.replace("{id}", "id").parse::<Uri>().is_ok()
        };
        let gives = |origin: &Self, name: &String| {
            origin.type_name == self.type_name && origin.attributes.contains(name)
        };
        let is_name = |name: &String| check_name(name, "").is_ok() && !name.starts_with("__");
        let faults = [
            (
                !is_word(&self.name) || earlier.iter().any(|other| other.name == self.name),
                "an origin needs its own `name`, of letters, digits, `-` and `_`",
            ),
            (
                self.attributes.is_empty() || !self.attributes.iter().chain([&self.type_name]).all(is_name),
                "`type` and `attributes` must name what the origin gives",
            ),
            (
                self.attributes.iter().any(|name| earlier.iter().any(|other| gives(other, name))),
                "an earlier origin gives one of these attributes",
            ),
            (
                self.url.is_some() == self.pointer.is_some()
                    || self.pointer.is_some() == self.allow.is_empty(),
                "an origin needs either `url`, or `pointer` with `allow`",
            ),
            (
                self.url.iter().any(|url| {
                    !is_fixed(url) || !url.contains("{id}") || url.replace("{id}", "").contains(['{', '#'])
                }),
                r#"`url` is like "https://risk.example.com/users/{id}""#,
            ),
            (
                !self.allow.iter().all(|prefix| is_fixed(prefix) && prefix.ends_with('/')),
                r#"`allow` lists the beginnings of URLs, each ending in a slash, like "https://gps.example.com/""#,
            ),
            (
                self.pointer.iter().any(|pointer| all.iter().any(|origin| gives(origin, pointer))),
                "`pointer` must be a stored attribute",
            ),
        ];
        faults.iter().find(|(holds, _)| *holds).map_or(Ok(()), |(_, cause)| Err(cause))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Sets {
    pub similarity: SimilarityName,
    pub threshold: Threshold,
    pub interval: Time<100, 86_400>,
    /// A table for each type.
    pub ratings: BTreeMap<String, PathBuf>,
    /// By the title of a column.
    pub requirements: BTreeMap<String, Requirement>,
}

impl Default for Sets {
    fn default() -> Self {
        let (similarity, interval) = (SimilarityName("rsd".into()), Time(Duration::from_secs(600)));
        Self {
            similarity,
            threshold: Threshold(0.5),
            interval,
            ratings: BTreeMap::new(),
            requirements: BTreeMap::new(),
        }
    }
}

/// The handling that a requirement asks of the attributes that are rated high enough against it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table, as in [sets.requirements.privacy]")]
pub struct Requirement {
    rating: Option<u8>,
    authoritative: bool,
    immutable: bool,
    masked: bool,
    relay: Option<bool>,
    consent: Option<Consent>,
    max_stale: Option<Time<0, { 30 * 86_400 }>>,
}

impl Requirement {
    /// It never loosens what another requirement, or the attribute's own settings, ask for.
    pub fn tighten(&self, handling: &mut Handling, rating: u8) {
        if rating >= self.rating.unwrap_or(2).min(2) {
            handling.authoritative |= self.authoritative;
            handling.immutable |= self.immutable;
            handling.masked |= self.masked;
            handling.never_at_relay |= self.relay == Some(false);
            handling.consent = handling.consent.max(self.consent);
            let limit = self.max_stale.map_or(Duration::MAX, |limit| limit.0);
            handling.max_stale = handling.max_stale.map(|own| own.min(limit)).filter(|time| !time.is_zero());
        }
    }
}

impl Config {
    pub(super) fn check_origins(&self) -> Result<(), (Range<usize>, String)> {
        let all: Vec<_> = self.origins.iter().map(|origin| origin.get_ref()).collect();
        let check = |(at, origin): (usize, &toml::Spanned<Origin>)| {
            origin
                .get_ref()
                .check(all.get(..at).unwrap_or_default(), &all)
                .map_err(|cause| (origin.span(), cause.into()))
        };
        self.origins.iter().enumerate().try_for_each(check)
    }
}
