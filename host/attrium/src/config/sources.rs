//! The settings of SCIM, of origins, and of the grouping into sets.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use attrium_coherence::{Consent, Handling};
use attrium_model::{Invalid, check_name, reserved};
use attrium_sources::{MappingSettings, OriginAddress, OriginSettings, OriginTokens};
use attrium_transport::Client;
use axum::http::Uri;
use serde::Deserialize;

use super::consumers::is_word;
use super::error::SettingError;
use super::values::{MaxStale, SimilarityName, Threshold, Time};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Scim {
    pub deny_inactive: bool,
    pub token_file: Option<PathBuf>,
    pub users: MappingSettings,
    pub groups: MappingSettings,
}

impl Default for Scim {
    fn default() -> Self {
        Self {
            deny_inactive: true,
            token_file: None,
            users: MappingSettings::default(),
            groups: MappingSettings::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [[origins]]")]
pub struct Origin {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    attributes: Vec<String>,
    url: Option<String>,
    pointer: Option<String>,
    #[serde(default)]
    allow: Vec<String>,
    pub token_variable: Option<String>,
    pub token_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    timeout: Option<Time<1, 10>>,
    default_max_age: Option<Time<0, 86_400>>,
    max_age: Option<Time<0, 86_400>>,
    #[serde(default)]
    absent_on_404: bool,
}

impl Origin {
    pub fn settings(&self, client: Client, tokens: OriginTokens) -> OriginSettings {
        let address = match self.pointer.clone() {
            Some(attribute) => OriginAddress::Pointer { attribute, allow: self.allow.clone() },
            None => OriginAddress::Template(self.url.clone().unwrap_or_default()),
        };
        let default_max_age = self.default_max_age.map_or(Duration::ZERO, |time| time.0);
        OriginSettings {
            name: self.name.clone(),
            type_name: self.type_name.clone(),
            attributes: self.attributes.clone(),
            address,
            client,
            tokens,
            timeout: self.timeout.map_or(Duration::from_secs(1), |time| time.0),
            default_max_age,
            max_age: self.max_age.map_or(default_max_age.max(Duration::from_secs(300)), |time| time.0),
            absent_on_404: self.absent_on_404,
        }
    }

    pub fn gives(&self, type_name: &str, name: &str) -> bool {
        self.type_name == type_name && self.attributes.iter().any(|given| given == name)
    }

    fn check(&self, earlier: &[&Self], all: &[&Self]) -> Result<(), Invalid> {
        // No id may reach the scheme or the host, so those must be fixed, up to the slash after the host.
        let is_fixed = |url: &str| {
            let host = url
                .strip_prefix("http://")
                .or(url.strip_prefix("https://"))
                .and_then(|rest| rest.split_once('/'));
            host.is_some_and(|(host, _)| !host.contains(['{', '@', '?', '#']))
                && url.replace("{id}", "id").parse::<Uri>().is_ok()
        };
        let gives = |origin: &Self, name: &String| origin.gives(&self.type_name, name);
        let is_name = |name: &String| check_name(name, "").is_ok() && !reserved::is_reserved(name);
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
                self.token_variable.is_some() && self.token_file.is_some(),
                "an origin takes `token_variable` or `token_file`, and not both",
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
        faults.iter().find(|(holds, _)| *holds).map_or(Ok(()), |(_, cause)| Err(Invalid((*cause).into())))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Sets {
    pub similarity: SimilarityName,
    pub threshold: Threshold,
    pub interval: Time<100, 86_400>,
    /// The file of ratings for each type.
    pub ratings: BTreeMap<String, PathBuf>,
    /// The requirements, by the title of their column in those files.
    pub requirements: BTreeMap<String, Requirement>,
}

impl Default for Sets {
    fn default() -> Self {
        let similarity = SimilarityName("rsd".into());
        let interval = Time(Duration::from_secs(600));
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
    max_stale: Option<MaxStale>,
}

impl Requirement {
    /// Applies the requirement to an attribute with a rating. It never loosens the handling that is already there.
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

pub fn check_origins(origins: &[toml::Spanned<Origin>]) -> Result<(), SettingError> {
    let all: Vec<_> = origins.iter().map(|origin| origin.get_ref()).collect();
    for (at, origin) in origins.iter().enumerate() {
        let earlier = all.get(..at).unwrap_or_default();
        origin.get_ref().check(earlier, &all).map_err(|cause| SettingError::at(origin, cause))?;
    }
    Ok(())
}
