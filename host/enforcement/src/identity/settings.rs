//! The settings of one of `[[issuers]]`, and their checks.

use std::collections::BTreeMap;
use std::path::PathBuf;

use attrium_jose::Algorithm;
use attrium_model::{Invalid, check_name};
use axum::http::Uri;
use serde::Deserialize;

use crate::one_or_more::OneOrMore;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [[issuers]]")]
pub struct IssuerSettings {
    pub issuer: String,
    /// Tells apart the issuers that browsers sign in at, in URLs and on the page that offers them.
    pub name: Option<String>,
    pub audience: Option<OneOrMore>,
    pub jwks: Option<String>,
    pub algorithms: Option<Vec<Algorithm>>,
    pub ca: Option<PathBuf>,

    #[serde(default = "defaults::sub")]
    pub subject_claim: String,
    #[serde(default = "defaults::user")]
    pub subject_type: String,
    #[serde(default)]
    pub subject_prefix: String,
    #[serde(default)]
    attributes: Attributes,

    pub client_id: Option<String>,
    pub client_secret_variable: Option<String>,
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
    /// Each attribute that the issuer may give, and the claim that it comes from.
    pub fn attributes(&self) -> Vec<(&String, &String)> {
        match &self.attributes {
            Attributes::Same(names) => names.iter().zip(names).collect(),
            Attributes::Renamed(claims) => claims.iter().collect(),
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

    /// Checks these settings by themselves, and against those of the issuers before this one.
    pub fn check(&self, earlier: &[&Self]) -> Result<(), Invalid> {
        check_name(&self.issuer, "`issuer`")?;
        check_name(&self.subject_type, "`subject_type`")?;
        for (name, _) in self.attributes() {
            check_name(name, "a name in `attributes`")?;
        }
        let is_url = |url: &String| {
            url.parse::<Uri>().is_ok_and(|uri| {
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
            (is_client && self.jwks.is_some(), "sign-in finds the keys by discovery, so leave out `jwks`"),
            (!self.name.iter().all(is_word), "`name` goes into URLs, so it is letters, digits, `-` and `_`"),
            (
                any(&|other| other.issuer == self.issuer && other.saml.is_some() == saml.is_some()),
                "this issuer is listed twice; `audience` can be a list",
            ),
            (
                any(&|other| {
                    (&other.subject_type, &other.subject_prefix) == (&self.subject_type, &self.subject_prefix)
                }),
                "this issuer could name an earlier one's subjects; give it its own `subject_type` or `subject_prefix`",
            ),
            (
                self.signs_in() && any(&|other| other.signs_in() && other.name == self.name),
                "browsers sign in at an earlier issuer too; give this one its own `name`",
            ),
        ];
        faults.iter().find(|(holds, _)| *holds).map_or(Ok(()), |(_, cause)| Err(Invalid((*cause).into())))
    }
}
