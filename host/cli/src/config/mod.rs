//! attrium.toml: every setting, and its default.

mod consumers;
mod enforcement;
mod federation;
mod log;
mod plugins;
mod sources;
mod values;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use attrium_coherence::{Consent, Handling, Layout, Placement, Prices};
use attrium_enforcement::{IssuerSettings, Route, Routes};
use attrium_model::{Problem, text};
use serde::Deserialize;
use toml::Spanned;
use tracing::level_filters::LevelFilter;

pub use consumers::Consumer;
pub use plugins::{Digest, Remote, Source};
use values::{Address, Level, PredictorName, Size, Time};
pub use values::{Threshold, Url, address, input, length_of_time};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub policies: Policies,
    /// By the path that each stands in for.
    pub plugins: BTreeMap<Spanned<String>, Remote>,
    pub cache: Cache,
    pub consistency: Consistency,
    pub logging: Logging,
    pub traces: Traces,
    pub log: log::Log,
    pub archiver: log::Archiver,
    pub federation: Option<federation::Federation>,
    /// By type, then by name.
    pub attributes: BTreeMap<Spanned<String>, BTreeMap<String, Attribute>>,
    pub consumers: BTreeMap<Spanned<String>, Consumer>,
    pub relays: Vec<Spanned<consumers::Relay>>,
    pub scim: sources::Scim,
    pub origins: Vec<Spanned<sources::Origin>>,
    pub sets: sources::Sets,
    pub proxy: Option<enforcement::Proxy>,
    pub enforcement: enforcement::Enforcement,
    pub sign_in: Option<Spanned<enforcement::SignIn>>,
    pub issuers: Vec<Spanned<IssuerSettings>>,
    routes: Vec<Spanned<Route>>,
    #[serde(skip)]
    pub layout: Layout,
    #[serde(skip)]
    pub route_table: Routes,
    #[serde(skip)]
    pub provider: Option<attrium_federation::Settings>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Server {
    pub listen: Address,
    pub public_url: Option<Url>,
    pub allow_anonymous: bool,
    pub concurrency: NonZeroUsize,
    pub tls: Option<Tls>,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: Address((Ipv4Addr::LOCALHOST, 8180).into()),
            public_url: None,
            allow_anonymous: false,
            concurrency: NonZeroUsize::MIN.saturating_add(511),
            tls: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `certificate` and `key`")]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Policies {
    pub time_limit: Time<1, 10>,
    pub memory_limit: Size,
    pub isolate: bool,
    pub require_tests: bool,
    pub poll: Time<5, 3600>,
}

impl Default for Policies {
    fn default() -> Self {
        let (time_limit, poll) = (Time(Duration::from_millis(100)), Time(Duration::from_millis(250)));
        Self { time_limit, memory_limit: Size(128 << 20), isolate: false, require_tests: true, poll }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Cache {
    pub size: Size,
    pub idle: Time<100, { 30 * 86_400 }>,
}

impl Default for Cache {
    fn default() -> Self {
        Self { size: Size(64 << 20), idle: Time(Duration::from_secs(3600)) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Consistency {
    pub predictor: PredictorName,
    pub lease: Time<100, 300>,
    pub round_trip_bytes: u32,
    pub subscriptions: NonZeroUsize,
    pub statistics: Size,
    pub timeout: Time<1, 60>,
    pub ca: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
}

impl Default for Consistency {
    fn default() -> Self {
        Self {
            predictor: PredictorName("adaptive".into()),
            lease: Time(Duration::from_secs(2)),
            round_trip_bytes: 0,
            subscriptions: NonZeroUsize::MIN.saturating_add(999_999),
            statistics: Size(16 << 20),
            timeout: Time(Duration::from_secs(2)),
            ca: None,
            token_file: None,
        }
    }
}

impl Consistency {
    pub fn prices(&self) -> Prices {
        Prices::Wire { round_trip: self.round_trip_bytes }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Logging {
    pub format: Format,
    pub level: Level,
}

impl Default for Logging {
    fn default() -> Self {
        Self { format: Format::Text, level: Level(LevelFilter::INFO) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Traces {
    pub endpoint: Option<Url>,
    pub sample: Option<Threshold>,
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Text,
    Json,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table, as in [attributes.user.roles]")]
pub struct Attribute {
    authoritative: Option<bool>,
    immutable: Option<bool>,
    max_stale: Option<Time<0, { 30 * 86_400 }>>,
    masked: Option<bool>,
    relay: Option<bool>,
    consent: Option<Consent>,
    set: Option<String>,
}

impl Config {
    pub fn path(project: &Path) -> PathBuf {
        project.join("attrium.toml")
    }

    /// Reads a project's file, if it has one.
    pub fn read(project: &Path) -> Result<Self, Problem> {
        let path = &Self::path(project);
        if path.symlink_metadata().is_err() {
            return Ok(Self::default());
        }
        let text = text::read(path, MAX_BYTES)?;
        // No setting takes a secret, but a faulty file may have one all the same.
        let is_delicate = text.to_lowercase().contains("secret")
            || text.lines().any(|line| line.contains("://") && line.contains('@'));
        Self::parse(path, &text)
            .map_err(|problem| if is_delicate { problem.without_excerpt() } else { problem })
    }

    /// The settings here that only an authority heeds.
    pub fn for_an_authority(&self) -> Vec<&'static str> {
        let (own, usual) = (&self.consistency, Consistency::default());
        let any =
            |holds: fn(&Attribute) -> bool| self.attributes.values().flat_map(BTreeMap::values).any(holds);
        let settings = [
            ("predictor", own.predictor != usual.predictor),
            ("lease", own.lease != usual.lease),
            ("round_trip_bytes", own.round_trip_bytes != usual.round_trip_bytes),
            ("subscriptions", own.subscriptions != usual.subscriptions),
            ("statistics", own.statistics != usual.statistics),
            ("immutable", any(|attribute| attribute.immutable.is_some())),
            ("max_stale", any(|attribute| attribute.max_stale.is_some())),
            ("consent", any(|attribute| attribute.consent.is_some())),
            ("federation", self.federation.is_some()),
            ("scim", self.scim != sources::Scim::default()),
            ("origins", !self.origins.is_empty()),
            ("sets", self.sets != sources::Sets::default()),
            ("set", any(|attribute| attribute.set.is_some())),
        ];
        settings.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect()
    }

    /// What `[attributes]` says, by type and then by name.
    pub fn placements(&self) -> Vec<(String, BTreeMap<String, Placement>)> {
        self.attributes
            .iter()
            .map(|(type_name, attributes)| (type_name.get_ref().clone(), placements(attributes)))
            .collect()
    }

    pub fn allows_stale(&self) -> bool {
        self.attributes
            .values()
            .flat_map(BTreeMap::values)
            .any(|attribute| attribute.max_stale.is_some_and(|time| !time.0.is_zero()))
    }

    fn parse(path: &Path, text: &str) -> Result<Self, Problem> {
        let mut config: Self = toml::from_str(text).map_err(|error| {
            let at = |cause: &str| Problem::at(path, text, error.span().unwrap_or_default(), cause);
            misspelling(error.message())
                .map_or_else(|| at(error.message()), |(cause, help)| at(&cause).help(help))
        })?;
        for (type_name, attributes) in &config.attributes {
            let at = |cause: &dyn Display| Problem::at(path, text, type_name.span(), cause);
            let mut patterns =
                attributes.keys().filter(|name| *name != Layout::REST).chain([type_name.get_ref()]);
            if patterns.any(|name| name.contains('*')) {
                return Err(at(&"`*` can only stand alone, for the attributes of one type")
                    .help(r#"write [attributes.user."*"]"#));
            }
            config.layout.place(type_name.get_ref(), &placements(attributes)).map_err(|cause| at(&cause))?;
        }
        config
            .link_enforcement()
            .and(config.check_origins())
            .and(config.check_consumers())
            .and(config.check_plugins())
            .map_err(|(span, cause)| Problem::at(path, text, span, cause))?;
        config.provider = config
            .federation
            .as_ref()
            .map(|federation| federation.settings())
            .transpose()
            .map_err(|(span, cause)| Problem::at(path, text, span, cause))?;
        Ok(config)
    }
}

fn placements(attributes: &BTreeMap<String, Attribute>) -> BTreeMap<String, Placement> {
    attributes
        .iter()
        .map(|(name, attribute)| (name.clone(), attribute.placement(attributes.get(Layout::REST))))
        .collect()
}

impl Attribute {
    /// Handling that it does not set is that of `rest`, the type's wildcard.
    fn placement(&self, rest: Option<&Self>) -> Placement {
        let rest = rest.unwrap_or(self);
        let handling = Handling {
            authoritative: self.authoritative.or(rest.authoritative).unwrap_or(false),
            immutable: self.immutable.or(rest.immutable).unwrap_or(false),
            masked: self.masked.or(rest.masked).unwrap_or(false),
            never_at_relay: self.relay.or(rest.relay) == Some(false),
            consent: self.consent.or(rest.consent),
            max_stale: self.max_stale.or(rest.max_stale).map(|time| time.0).filter(|time| !time.is_zero()),
        };
        Placement { set: self.set.clone(), handling }
    }
}

/// Rewords serde's ``unknown field `a`, expected one of `b`, `c` `` as a cause and a suggestion.
fn misspelling(message: &str) -> Option<(String, String)> {
    if message == "invalid type: map, expected a sequence" {
        return Some((
            "expected a list".into(),
            "a list of tables has double brackets, as in [[routes]]".into(),
        ));
    }
    let (kind, rest) = message.strip_prefix("unknown ")?.split_once(" `")?;
    let (written, expected) = rest.rsplit_once("`, expected ")?;
    let known: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
    let likeness = |name: &str| strsim::jaro_winkler(&written.to_lowercase(), name);
    let help = match known
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .filter(|name| likeness(name) > 0.75)
    {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("the choices here are `{}`", known.join("`, `")),
    };
    Some((format!("there is no {} `{written}`", if kind == "field" { "setting" } else { "choice" }), help))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_faulty_setting_is_named_with_its_line_and_the_next_step() {
        for (text, message) in [
            ("[server]\n\nlisen = 1", "a.toml:3:1: there is no setting `lisen` (did you mean `listen`?)"),
            ("[polices]", "a.toml:1:2: there is no setting `polices` (did you mean `policies`?)"),
            ("[cache]\nSize = 1", "a.toml:2:1: there is no setting `Size` (did you mean `size`?)"),
            (
                "[cache]\nttl = 1",
                "a.toml:2:1: there is no setting `ttl` (the choices here are `size`, `idle`)",
            ),
            (
                "[attributes.user.roles]\nauthorative = true",
                "a.toml:2:1: there is no setting `authorative` (did you mean `authoritative`?)",
            ),
            ("[logging]\nformat = 'jsn'", "a.toml:2:10: there is no choice `jsn` (did you mean `json`?)"),
            (
                "[policies]\ntime_limit = 100",
                r#"a.toml:2:14: expected a time like "250ms", "2s", "5m" or "1h""#,
            ),
            ("[policies]\ntime_limit = '0s'", "a.toml:2:14: this must be from 1ms to 10s"),
            (
                "[attributes.'*'.roles]",
                r#"a.toml:1:13: `*` can only stand alone, for the attributes of one type (write [attributes.user."*"])"#,
            ),
            (
                "[consistency]\npredictor = 'adaptve'",
                "a.toml:2:13: expected validate, invalidate, push, safiam, adaptive, or the path of a .wasm file",
            ),
            ("[cache]\nsize = 64", r#"a.toml:2:8: expected a size of at least "1MiB", like "64MiB""#),
            (
                "[server]\npublic_url = 'pdp.example'",
                "a.toml:2:14: expected an http:// or https:// URL with no user, query or fragment",
            ),
            (
                "[attributes.u]\na = {set = 's', immutable = true}\nb = {set = 's'}",
                "a.toml:1:13: `b` is handled differently from the rest of the set `u.s`",
            ),
        ] {
            assert_eq!(Config::parse(Path::new("a.toml"), text).unwrap_err().one_line(), message);
        }
    }

    #[test]
    fn an_attribute_takes_from_the_wildcard_what_it_does_not_set() {
        let text =
            "[attributes.user]\n'*' = {authoritative = true, max_stale = '1m'}\nroles = {max_stale = '0s'}";
        let (_, handling) = Config::parse(Path::new("a.toml"), text).unwrap().layout.find("user", "roles");
        assert_eq!(handling, Handling { authoritative: true, ..Handling::default() });
    }

    #[test]
    fn times_and_sizes_read_as_people_write_them() {
        let text = "[policies]\ntime_limit = '1.5 s'\npoll = '1m 30s'\n[cache]\nsize = '2 GiB'";
        let Config { policies, cache, .. } = Config::parse(Path::new("a.toml"), text).unwrap();
        assert_eq!(
            (policies.time_limit.0.as_millis(), policies.poll.0.as_secs(), cache.size.0),
            (1500, 90, 2 << 30)
        );
    }
}
