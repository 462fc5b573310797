//! Reads attrium.toml, and checks that its settings fit together.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use attrium_coherence::{Layout, Placement, Prices};
use attrium_enforcement::{IssuerSettings, Route, Routes};
use attrium_model::Problem;
use attrium_sources::TableSettings;
use attrium_system::text;
use serde::Deserialize;
use toml::Spanned;

use super::attributes::{Attribute, placements};
use super::consumers::Consumer;
use super::error::SettingError;
use super::plugins::Remote;
use super::policies::{Policies, Publisher};
use super::rego::Rego;
use super::sections::{Cache, Consistency, Logging, Server, Tests, Traces};
use super::{
    consumers, databases, enforcement, federation, log, misspelling, plugins, policies, sources, writers,
};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    #[serde(rename = "policies")]
    written_policies: Option<Spanned<Policies>>,
    pub publishers: BTreeMap<Spanned<String>, Publisher>,
    pub rego: Rego,
    pub tests: Tests,
    /// The plugins to fetch, by the path that each stands in for.
    pub plugins: BTreeMap<Spanned<String>, Remote>,
    pub cache: Cache,
    pub consistency: Consistency,
    pub logging: Logging,
    pub traces: Traces,
    pub log: log::Log,
    pub archiver: log::Archiver,
    pub federation: Option<federation::Federation>,
    /// The handling of attributes, by type and then by name.
    pub attributes: BTreeMap<Spanned<String>, BTreeMap<String, Attribute>>,
    pub consumers: BTreeMap<Spanned<String>, Consumer>,
    pub writers: BTreeMap<Spanned<String>, writers::Writer>,
    pub writes: writers::Writes,
    pub relays: Vec<Spanned<consumers::Relay>>,
    pub scim: sources::Scim,
    pub origins: Vec<Spanned<sources::Origin>>,
    pub sources: Vec<Spanned<databases::Source>>,
    pub sets: sources::Sets,
    #[serde(rename = "proxy")]
    written_proxy: Option<Spanned<enforcement::Proxy>>,
    pub enforcement: enforcement::Enforcement,
    pub sign_in: Option<Spanned<enforcement::SignIn>>,
    pub issuers: Vec<Spanned<IssuerSettings>>,
    routes: Vec<Spanned<Route>>,
    #[serde(skip)]
    pub policies: Policies,
    #[serde(skip)]
    pub proxy: Option<enforcement::Proxy>,
    /// The file's text.
    #[serde(skip)]
    pub text: Arc<str>,
    /// The settings that the text lacks, and that a running process has kept from an earlier one.
    #[serde(skip)]
    pub kept_guards: Vec<&'static str>,
    #[serde(skip)]
    pub layout: Layout,
    #[serde(skip)]
    pub route_table: Routes,
    #[serde(skip)]
    pub provider: Option<federation::Settings>,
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
        let may_hold_secret = text.to_lowercase().contains("secret")
            || text.lines().any(|line| line.contains("://") && line.contains('@'));
        Self::parse(path, &text)
            .map_err(|problem| if may_hold_secret { problem.without_excerpt() } else { problem })
    }

    /// The names of the settings that are set here, and that only an authority heeds.
    pub fn authority_settings(&self) -> Vec<&'static str> {
        let own = &self.consistency;
        let usual = Consistency::default();
        let any =
            |holds: fn(&Attribute) -> bool| self.attributes.values().flat_map(BTreeMap::values).any(holds);
        let settings = [
            ("predictor", own.predictor != usual.predictor),
            ("lease", own.lease != usual.lease),
            ("round_trip_bytes", own.round_trip_bytes != usual.round_trip_bytes),
            ("subscriptions", own.subscriptions != usual.subscriptions),
            ("statistics", own.statistics != usual.statistics),
            ("immutable", any(|attribute| attribute.immutable.is_some())),
            ("max_stale", own.max_stale.is_some() || any(|attribute| attribute.max_stale.is_some())),
            ("policies.max_stale", self.policies.max_stale.is_some()),
            ("consent", any(|attribute| attribute.consent.is_some())),
            ("federation", self.federation.is_some()),
            ("scim", self.scim != sources::Scim::default()),
            ("origins", !self.origins.is_empty()),
            ("sources", !self.sources.is_empty()),
            ("sets", self.sets != sources::Sets::default()),
            ("set", any(|attribute| attribute.set.is_some())),
        ];
        settings.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect()
    }

    /// What the predictor is told that messages cost.
    pub fn prices(&self) -> Prices {
        Prices::Packets { wait: self.consistency.round_trip_bytes, has_tls: self.server.tls.is_some() }
    }

    /// What `[attributes]` says, by type and then by name.
    pub fn placements(&self) -> Vec<(String, BTreeMap<String, Placement>)> {
        let blanket = self.consistency.blanket_max_stale();
        self.attributes
            .iter()
            .map(|(type_name, attributes)| (type_name.get_ref().clone(), placements(attributes, blanket)))
            .collect()
    }

    /// The placements of a type that `[attributes]` does not name.
    pub fn default_placements(&self) -> BTreeMap<String, Placement> {
        placements(&BTreeMap::new(), self.consistency.blanket_max_stale())
    }

    /// The tables of all sources.
    pub fn source_tables(&self) -> impl Iterator<Item = &TableSettings> {
        self.sources.iter().flat_map(|source| source.get_ref().tables())
    }

    /// Whether `[attributes]` gives any attribute a `max_stale`.
    pub fn allows_stale(&self) -> bool {
        self.attributes
            .values()
            .flat_map(BTreeMap::values)
            .any(|attribute| attribute.max_stale.is_some_and(|time| !time.0.is_zero()))
    }

    pub(super) fn parse(path: &Path, text: &str) -> Result<Self, Problem> {
        let mut config: Self = toml::from_str(text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            match misspelling::explain::<Self>(text, span.clone()) {
                Some(explained) => Problem::at(path, text, span, explained.cause).help(explained.help),
                None => Problem::at(path, text, span, error.message()),
            }
        })?;
        for (type_name, attributes) in &config.attributes {
            let at = |cause: &dyn Display| Problem::at(path, text, type_name.span(), cause);
            let mut patterns =
                attributes.keys().filter(|name| *name != Layout::REST).chain([type_name.get_ref()]);
            if patterns.any(|name| name.contains('*')) {
                return Err(at(&"`*` can only stand alone, for the attributes of one type")
                    .help(r#"write [attributes.user."*"]"#));
            }
            let placed = placements(attributes, config.consistency.blanket_max_stale());
            config.layout.place(type_name.get_ref(), &placed).map_err(|cause| at(&cause))?;
        }
        if let Some(max_stale) = config.consistency.blanket_max_stale() {
            config.layout.place_unnamed_types(max_stale);
        }
        config.text = text.into();
        config.check().map_err(|error| Problem::at(path, text, error.span, error.cause))?;
        Ok(config)
    }

    /// Checks what spans several tables, and fills in the fields that are made from them.
    fn check(&mut self) -> Result<(), SettingError> {
        let input = self.enforcement.input;
        self.route_table =
            enforcement::route_table(&self.issuers, self.sign_in.as_ref(), &self.routes, input)?;
        enforcement::check_proxy(self.written_proxy.as_ref(), &self.routes, input)?;
        self.proxy = self.written_proxy.take().map(Spanned::into_inner);
        policies::check(self.written_policies.as_ref(), &self.publishers)?;
        self.policies = self.written_policies.take().map(Spanned::into_inner).unwrap_or_default();
        sources::check_origins(&self.origins)?;
        databases::check(&self.sources, &self.origins, &self.layout)?;
        consumers::check(&self.consumers, &self.relays)?;
        writers::check(&self.writers)?;
        let mut named = vec![&*self.consistency.predictor.0, &*self.sets.similarity.0];
        named.extend(self.federation.as_ref().and_then(|federation| federation.similarity()));
        plugins::check(&self.plugins, &named, self.policies.remote().is_some())?;
        self.provider = self.federation.as_ref().map(|federation| federation.settings()).transpose()?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use attrium_coherence::Handling;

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
            (
                "[cache]\nsize\u{a0}= '64MiB'",
                "a.toml:2:5: this line has a no-break space (U+00A0) (type a plain space in its place)",
            ),
            (
                "[cache]\nsize = “64MiB”",
                "a.toml:2:8: this line has a curly quotation mark (U+201C) (type a straight one in its place)",
            ),
            (
                "[server]\nconcurrency = '100'",
                "a.toml:2:15: this is text, and a number belongs here (write it without quotes)",
            ),
            (
                "[log]\nenabled = 'true'",
                "a.toml:2:11: this is text, and true or false belongs here (write it without quotes)",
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
