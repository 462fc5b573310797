//! The settings of one of `[[issuers]]`, and their checks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use attrium_jose::Algorithm;
use attrium_model::{Invalid, check_name};
use axum::http::Uri;
use serde::Deserialize;

use super::tenants;
use crate::one_or_more::OneOrMore;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [[issuers]]")]
pub struct IssuerSettings {
    pub issuer: String,
    /// Tells apart the issuers that browsers sign in at, in URLs and on the page that offers them.
    pub name: Option<String>,
    pub audience: Option<OneOrMore>,
    /// The claim in which a bearer token names its audience, if that is not `aud`.
    pub audience_claim: Option<String>,
    /// Claims that every token and sign-in must have, each with one of the values given.
    #[serde(default)]
    pub required_claims: BTreeMap<String, OneOrMore>,
    pub jwks: Option<String>,
    pub algorithms: Option<Vec<Algorithm>>,
    pub ca: Option<PathBuf>,
    /// A file with the bearer token that the issuer asks for, before it shows its discovery document and its keys.
    pub discovery_token_file: Option<PathBuf>,
    #[serde(default)]
    pub use_https_proxy: bool,

    #[serde(default = "defaults::sub")]
    pub subject_claim: String,
    #[serde(default = "defaults::user")]
    pub subject_type: String,
    #[serde(default)]
    pub subject_prefix: String,
    subject_lowercase: Option<bool>,
    /// An earlier issuer whose users are the same people, under the same ids.
    same_subjects_as: Option<String>,
    #[serde(default)]
    attributes: Attributes,

    pub client_id: Option<String>,
    pub client_secret_variable: Option<String>,
    pub client_secret_file: Option<PathBuf>,
    pub scopes: Option<OneOrMore>,
    pub saml: Option<SamlSettings>,
}

mod defaults {
    pub fn sub() -> String {
        "sub".into()
    }

    pub fn user() -> String {
        "user".into()
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(
    untagged,
    expecting = r#"expected a list of claims, or a table like { roles = "realm_access.roles" }"#
)]
enum Attributes {
    Same(Vec<String>),
    Renamed(BTreeMap<String, String>),
}

impl Default for Attributes {
    fn default() -> Self {
        Self::Same(Vec::new())
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { metadata = "idp.xml" }"#)]
pub struct SamlSettings {
    pub metadata: String,
    #[serde(default)]
    pub binding: Binding,
    pub entity_id: Option<String>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Whether our metadata offers `certificate` for encryption.
    #[serde(default)]
    pub encryption: bool,
}

/// How the identity provider's answer comes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Binding {
    #[default]
    Post,
    Artifact,
}

impl IssuerSettings {
    /// Whether both get the same keys or metadata, in the same way.
    pub(crate) fn has_keys_of(&self, other: &Self) -> bool {
        let metadata = |settings: &Self| settings.saml.as_ref().map(|saml| saml.metadata.clone());
        self.issuer == other.issuer
            && self.jwks == other.jwks
            && self.algorithms == other.algorithms
            && self.ca == other.ca
            && self.discovery_token_file == other.discovery_token_file
            && self.use_https_proxy == other.use_https_proxy
            && self.signs_in() == other.signs_in()
            && metadata(self) == metadata(other)
    }

    /// The files that are read only when the issuer is set up.
    pub fn secret_files(&self) -> impl Iterator<Item = &PathBuf> {
        let of_saml = self.saml.iter().flat_map(|saml| saml.certificate.iter().chain(&saml.key));
        self.client_secret_file.iter().chain(of_saml)
    }

    /// Each attribute that the issuer may give, and the claim that it comes from.
    pub fn attributes(&self) -> Vec<(&String, &String)> {
        match &self.attributes {
            Attributes::Same(names) => names.iter().zip(names).collect(),
            Attributes::Renamed(claims) => claims.iter().collect(),
        }
    }

    /// The claims that the subject and its attributes come from, and those that are required.
    pub fn listed_claims(&self) -> Vec<&str> {
        let of_attributes = self.attributes().into_iter().map(|(_, claim)| claim);
        of_attributes
            .chain([&self.subject_claim])
            .chain(self.required_claims.keys())
            .map(String::as_str)
            .collect()
    }

    pub fn lowers_subjects(&self) -> bool {
        self.subject_lowercase == Some(true)
    }

    /// Whether one person could get several ids that differ in letter case, and no setting says what is wanted.
    pub fn leaves_case_open(&self) -> bool {
        let names_and_addresses = ["email", "mail", "upn", "preferred_username", "unique_name"];
        self.subject_lowercase.is_none() && names_and_addresses.contains(&self.subject_claim.as_str())
    }

    pub fn has_tenants(&self) -> bool {
        self.saml.is_none() && self.issuer.contains(tenants::PLACEHOLDER)
    }

    /// What the ids of all its subjects begin with.
    pub fn fixed_prefix(&self) -> &str {
        match self.subject_prefix.split_once(tenants::PLACEHOLDER) {
            Some((fixed, _)) if self.has_tenants() => fixed,
            _ => &self.subject_prefix,
        }
    }

    pub fn signs_in(&self) -> bool {
        self.client_id.is_some() || self.saml.is_some()
    }

    /// The URLs that its keys come from.
    pub fn urls(&self) -> impl Iterator<Item = &String> {
        let discovers = self.saml.is_none() && self.jwks.is_none();
        let documents = self.jwks.iter().chain(self.saml.as_ref().map(|saml| &saml.metadata));
        documents.filter(|place| place.contains("://")).chain(discovers.then_some(&self.issuer))
    }

    /// Whether a person has the same id and the same attributes through either issuer.
    fn describes_subjects_like(&self, other: &Self) -> bool {
        let names = |issuer: &Self| {
            BTreeSet::from_iter(issuer.attributes().into_iter().map(|(name, _)| name.clone()))
        };
        self.subject_type == other.subject_type
            && self.subject_prefix == other.subject_prefix
            && self.fixed_prefix() == other.fixed_prefix()
            && self.lowers_subjects() == other.lowers_subjects()
            && names(self) == names(other)
    }

    /// Checks these settings by themselves, and against those of the issuers before this one.
    pub fn check(&self, earlier: &[&Self]) -> Result<(), Invalid> {
        check_name(&self.issuer, "`issuer`")?;
        check_name(&self.subject_type, "`subject_type`")?;
        for (name, _) in self.attributes() {
            check_name(name, "a name in `attributes`")?;
        }
        let is_url = |url: &String| {
            url.replace(tenants::PLACEHOLDER, tenants::EVERY_TENANT).parse::<Uri>().is_ok_and(|uri| {
                matches!(uri.scheme_str(), Some("http" | "https"))
                    && uri.authority().is_some_and(|host| !host.as_str().contains('@'))
            })
        };
        let is_word = |name: &String| {
            !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        let is_client = self.client_id.is_some();
        let for_tokens =
            is_client || self.audience.is_some() || self.jwks.is_some() || self.algorithms.is_some();
        let saml = self.saml.as_ref();
        let any = |same: &dyn Fn(&Self) -> bool| earlier.iter().any(|other| same(other));
        let shares_with = |other: &Self| {
            let first = other.same_subjects_as.as_ref().unwrap_or(&other.issuer);
            self.same_subjects_as.as_ref() == Some(first)
        };
        let faults = [
            (
                saml.is_some() && for_tokens,
                "an issuer with `saml` has no `audience`, `jwks`, `algorithms` or `client_id`",
            ),
            (
                saml.is_none() && !is_client && self.audience.is_none(),
                "an issuer needs `audience` for bearer tokens, or `client_id` or `saml` for sign-in",
            ),
            (
                !is_client && (self.client_secret_variable.is_some() || self.scopes.is_some()),
                "`client_secret_variable` and `scopes` need `client_id`",
            ),
            (
                self.client_secret_file.is_some() && (!is_client || self.client_secret_variable.is_some()),
                "`client_secret_file` needs `client_id`, and goes without `client_secret_variable`",
            ),
            (
                !self.urls().all(is_url),
                "keys come from a file in `jwks`, or from an http:// or https:// URL with no user in it",
            ),
            (
                saml.is_some_and(|saml| saml.certificate.is_some() != saml.key.is_some()),
                "`certificate` and `key` go together",
            ),
            (
                saml.is_some_and(|saml| saml.binding == Binding::Artifact && saml.key.is_none()),
                "the artifact binding needs `certificate` and `key`, to sign its requests",
            ),
            (
                saml.is_some_and(|saml| saml.encryption && saml.key.is_none()),
                "`encryption` needs `certificate` and `key`",
            ),
            (self.audience_claim.is_some() && self.audience.is_none(), "`audience_claim` needs `audience`"),
            (
                self.discovery_token_file.is_some() && (saml.is_some() || self.urls().next().is_none()),
                "`discovery_token_file` is for keys that come by discovery, or from a URL in `jwks`",
            ),
            (
                self.has_tenants()
                    && !self.required_claims.contains_key(tenants::CLAIM)
                    && !self.subject_prefix.contains(tenants::PLACEHOLDER),
                "anyone can make a tenant; list yours in `required_claims.tid`, or put `{tenantid}` in `subject_prefix`",
            ),
            (is_client && self.jwks.is_some(), "sign-in finds the keys by discovery, so leave out `jwks`"),
            (!self.name.iter().all(is_word), "`name` goes into URLs, so it is letters, digits, `-` and `_`"),
            (
                any(&|other| other.issuer == self.issuer && other.saml.is_some() == saml.is_some()),
                "this issuer is listed twice; `audience` can be a list",
            ),
            (
                self.same_subjects_as.is_some()
                    && !any(&|other| shares_with(other) && other.describes_subjects_like(self)),
                "`same_subjects_as` names an earlier `issuer` that has no such setting itself, \
                 and the same `subject_type`, `subject_prefix`, `subject_lowercase` and names in `attributes`",
            ),
            (
                any(&|other| {
                    other.subject_type == self.subject_type
                        && other.fixed_prefix() == self.fixed_prefix()
                        && !shares_with(other)
                }),
                "this issuer could name an earlier one's subjects; give it its own `subject_type` or `subject_prefix`, \
                 or if they are the same people, set `same_subjects_as`",
            ),
            (
                self.signs_in() && any(&|other| other.signs_in() && other.name == self.name),
                "browsers sign in at an earlier issuer too; give this one its own `name`",
            ),
        ];
        faults.iter().find(|(holds, _)| *holds).map_or(Ok(()), |(_, cause)| Err(Invalid((*cause).into())))
    }
}
