//! Browser sign-in. A session is a sealed cookie, so any sidecar with the site's secret knows it.

mod consent;
pub(crate) mod cookies;
mod flow;
mod oidc;
mod pages;
mod saml;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use attrium_authority::Authority;
use attrium_model::{Problem, clock};
use axum::http::{HeaderMap, HeaderValue, header};
use serde::{Deserialize, Serialize};

use crate::identity::{Claims, Identity, Issuer, Issuers, Proof};
use cookies::Jar;
pub(crate) use flow::answer;
use oidc::Oidc;
use saml::Saml;

/// The paths of the site that are ours.
pub(crate) const PREFIX: &str = "/_attrium/";
pub const CONSENT_PATH: &str = "/_attrium/consent";
const SESSION: &str = "session";
const MAX_ENDED: u64 = 1_000_000;

pub struct SignInSettings {
    /// The site's origin, as browsers write it.
    pub site: String,
    /// Other origins whose pages may act with the cookie.
    pub origins: Vec<String>,
    pub lifetime: Duration,
    pub secret: String,
}

pub struct SignIn {
    site: String,
    pub(crate) origins: Vec<String>,
    /// In milliseconds.
    lifetime: i64,
    jar: Jar,
    protocols: Vec<Protocol>,
    /// The sessions that were signed out here, for as long as their cookies could be good.
    ended: moka::sync::Cache<Arc<str>, ()>,
    /// The authority in this process, if the site has a consent page.
    pub consents: Option<Authority>,
}

enum Protocol {
    Oidc(Oidc),
    Saml(Arc<Saml>),
}

/// What the session's cookie holds. The subject is worked out anew, by the settings in force.
#[derive(Serialize, Deserialize)]
struct Session {
    id: String,
    name: String,
    issuer: String,
    claims: Claims,
    expires: i64,
}

impl Protocol {
    fn issuer(&self) -> &Issuer {
        match self {
            Self::Oidc(oidc) => &oidc.issuer,
            Self::Saml(saml) => &saml.issuer,
        }
    }

    fn name(&self) -> &str {
        self.issuer().settings.name.as_deref().unwrap_or_default()
    }
}

impl SignIn {
    /// Files are relative to `folder`, and `client_secret` reads a variable.
    pub async fn new(
        SignInSettings { site, origins, lifetime, secret }: SignInSettings,
        issuers: &Issuers,
        folder: &Path,
        client_secret: impl Fn(&str) -> Result<String, Problem>,
    ) -> Result<Self, Problem> {
        let mut protocols = Vec::new();
        for issuer in &issuers.all {
            let settings = &issuer.settings;
            // An address for each issuer, so that none can have its answer taken for another's.
            let url = |page| {
                format!(
                    "{site}{PREFIX}{page}{}",
                    settings.name.as_ref().map(|name| format!("/{name}")).unwrap_or_default()
                )
            };
            if let Some(saml) = &settings.saml {
                protocols.push(Protocol::Saml(Arc::new(
                    Saml::new(issuer.clone(), saml, folder, url("saml"), url("callback")).await?,
                )));
            } else if let Some((client_id, tokens)) = settings.client_id.clone().zip(issuer.tokens.clone()) {
                let client_secret =
                    settings.client_secret_variable.as_deref().map(&client_secret).transpose()?;
                protocols.push(Protocol::Oidc(Oidc {
                    issuer: issuer.clone(),
                    tokens,
                    client_id,
                    client_secret,
                    callback: url("callback"),
                }));
            }
        }
        let ended = moka::sync::Cache::builder()
            .max_capacity(MAX_ENDED)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        Ok(Self {
            jar: Jar::new(&secret, &site).ok_or_else(|| Problem::new("cannot derive the key for cookies"))?,
            ended: ended.time_to_live(lifetime).build(),
            lifetime: lifetime.as_millis().try_into().unwrap_or_default(),
            site,
            origins,
            protocols,
            consents: None,
        })
    }

    fn saml(&self) -> impl Iterator<Item = &Saml> {
        self.protocols.iter().filter_map(|protocol| match protocol {
            Protocol::Saml(saml) => Some(&**saml),
            Protocol::Oidc(_) => None,
        })
    }

    pub(crate) fn keep_fresh(&self) {
        self.saml().for_each(|saml| saml.provider.keep_fresh());
    }

    pub(crate) fn readiness(&self) -> Result<(), String> {
        self.saml().try_for_each(|saml| saml.provider.current().map(drop))
    }

    /// Where a browser signs in and then comes back to `target`.
    pub(crate) fn url(&self, target: &str) -> Option<HeaderValue> {
        with_query(&format!("{}{PREFIX}sign-in", self.site), [("return", flow::on_site(target))])
            .try_into()
            .ok()
    }

    /// The identity in a request's cookie. It may have expired, or have been signed out.
    pub(crate) fn identity(&self, headers: &HeaderMap) -> Option<Identity> {
        let Session { id, name, issuer, claims, expires } = self.jar.get(headers, SESSION)?;
        let protocol = self
            .protocols
            .iter()
            .find(|protocol| protocol.name() == name && protocol.issuer().settings.issuer == issuer)?;
        // One from before the lifetime was shortened could outlast our memory of its sign-out.
        let fits = expires <= clock::unix_millis() + self.lifetime + 60_000;
        protocol.issuer().identify(claims, expires, Proof::Session(id)).ok().filter(|_| fits)
    }

    pub(crate) fn has_ended(&self, session: &str) -> bool {
        self.ended.contains_key(session)
    }

    /// Whether a browser says that a page made the request which is neither the site's nor `trusted`.
    pub(crate) fn is_from_elsewhere(&self, headers: &HeaderMap, trusted: &[String]) -> bool {
        let is_known = |origin: &HeaderValue| trusted.iter().chain([&self.site]).any(|known| origin == known);
        match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
            (Some(site), _) if site == "same-origin" || site == "none" => false,
            (_, Some(origin)) => !is_known(origin),
            (site, None) => site.is_some(),
        }
    }
}

fn with_query<'a>(url: &str, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' })
}
