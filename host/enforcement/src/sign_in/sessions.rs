//! A site's sessions. A session is a sealed cookie, so any sidecar with the site's secret knows it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use attrium_jose::{Claims, DocumentError};
use attrium_model::Problem;
use attrium_system::clock;
use axum::http::{HeaderMap, HeaderValue, header};
use serde::{Deserialize, Serialize};

use super::consent_store::ConsentStore;
use super::cookies::Jar;
use super::oidc::Oidc;
#[cfg(feature = "saml")]
use super::saml::Saml;
use super::urls::{PREFIX, on_site, with_query};
use crate::identity::issuers::{Identity, Issuer, Issuers, Proof};

/// The name of the session's cookie.
pub const SESSION: &str = "session";
const MAX_ENDED: u64 = 1_000_000;

pub struct SignInSettings {
    /// The site's origin, as browsers write it.
    pub site: String,
    /// Other origins whose pages may act with the cookie.
    pub trusted_origins: Vec<String>,
    pub lifetime: Duration,
    pub secret: String,
}

pub struct SignIn {
    pub(super) site: String,
    trusted_origins: Vec<String>,
    /// How long a session lasts, in milliseconds.
    pub(super) lifetime: i64,
    pub(super) jar: Jar,
    pub(super) protocols: Vec<Protocol>,
    /// The sessions that were signed out here, for as long as their cookies could be good.
    pub(super) ended: moka::sync::Cache<Arc<str>, ()>,
    /// Where consents are stored, if the site has a consent page.
    pub(super) consents: Option<Arc<dyn ConsentStore>>,
}

pub(super) enum Protocol {
    Oidc(Oidc),
    #[cfg(feature = "saml")]
    Saml(Arc<Saml>),
}

/// What the session's cookie holds. The subject is worked out from it each time, by the settings in force.
#[derive(Serialize, Deserialize)]
pub(super) struct Session {
    pub id: String,
    pub name: String,
    pub issuer: String,
    pub claims: Claims,
    pub expires: i64,
}

impl Protocol {
    pub fn issuer(&self) -> &Issuer {
        match self {
            Self::Oidc(oidc) => &oidc.issuer,
            #[cfg(feature = "saml")]
            Self::Saml(saml) => &saml.issuer,
        }
    }

    pub fn name(&self) -> &str {
        self.issuer().settings.name.as_deref().unwrap_or_default()
    }
}

impl SignIn {
    /// Files are relative to `folder`, and `client_secret` reads a variable.
    pub async fn new(
        SignInSettings { site, trusted_origins, lifetime, secret }: SignInSettings,
        issuers: &Issuers,
        #[cfg_attr(not(feature = "saml"), expect(unused_variables))] folder: &Path,
        client_secret: impl Fn(&str) -> Result<String, Problem>,
    ) -> Result<Self, Problem> {
        let mut protocols = Vec::new();
        for issuer in &issuers.all {
            let settings = &issuer.settings;
            // Each issuer has its own callback, so that none can have its answer taken for another's.
            let url = |page| {
                format!(
                    "{site}{PREFIX}{page}{}",
                    settings.name.as_ref().map(|name| format!("/{name}")).unwrap_or_default()
                )
            };
            #[cfg(feature = "saml")]
            if let Some(saml) = &settings.saml {
                protocols.push(Protocol::Saml(Arc::new(
                    Saml::new(issuer.clone(), saml, folder, url("saml"), url("callback")).await?,
                )));
                continue;
            }
            if settings.saml.is_some() {
                return Err(
                    Problem::new("this build has no SAML").help("build Attrium with the feature `saml`")
                );
            }
            if let Some((client_id, tokens)) = settings.client_id.clone().zip(issuer.tokens.clone()) {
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
            trusted_origins,
            protocols,
            consents: None,
        })
    }

    /// Gives the site a consent page.
    pub fn set_consent_store(&mut self, store: Arc<dyn ConsentStore>) {
        self.consents = Some(store);
    }

    pub(crate) fn trusted_origins(&self) -> &[String] {
        &self.trusted_origins
    }

    /// Starts to fetch the SAML issuers' metadata. The gate does the same for the other issuers' keys.
    pub(crate) fn keep_fresh(&self) {
        for protocol in &self.protocols {
            match protocol {
                #[cfg(feature = "saml")]
                Protocol::Saml(saml) => saml.provider.keep_fresh(),
                Protocol::Oidc(_) => {}
            }
        }
    }

    /// Fails unless every SAML issuer's metadata is at hand.
    pub(crate) fn readiness(&self) -> Result<(), DocumentError> {
        self.protocols.iter().try_for_each(|protocol| match protocol {
            #[cfg(feature = "saml")]
            Protocol::Saml(saml) => saml.provider.current().map(drop),
            Protocol::Oidc(_) => Ok(()),
        })
    }

    /// Where a browser signs in and then comes back to `target`.
    pub(crate) fn url(&self, target: &str) -> Option<HeaderValue> {
        with_query(&format!("{}{PREFIX}sign-in", self.site), [("return", on_site(target))]).try_into().ok()
    }

    /// The identity in a request's cookie. It may have expired, or have been signed out.
    pub(crate) fn identity(&self, headers: &HeaderMap) -> Option<Identity> {
        let Session { id, name, issuer, claims, expires } = self.jar.get(headers, SESSION)?;
        let protocol = self
            .protocols
            .iter()
            .find(|protocol| protocol.name() == name && protocol.issuer().settings.issuer == issuer)?;
        // A session from before the lifetime was shortened could outlast our memory of its sign-out.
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
