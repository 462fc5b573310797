//! A site's sessions. A session is a sealed cookie, so any sidecar with the site's secret knows it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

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
use crate::identity::settings::IssuerSettings;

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

/// Reads an issuer's client secret, if it has one.
pub type ClientSecrets<'a> = &'a (dyn Fn(&IssuerSettings) -> Result<Option<String>, Problem> + Sync);

/// Keeps each sign-out for as long as its value says.
struct UntilExpiry;

impl moka::Expiry<Arc<str>, Duration> for UntilExpiry {
    fn expire_after_create(&self, _: &Arc<str>, left: &Duration, _: Instant) -> Option<Duration> {
        Some(*left)
    }
}

pub struct SignIn {
    pub(super) site: String,
    trusted_origins: Vec<String>,
    /// How long a session lasts, in milliseconds.
    pub(super) lifetime: i64,
    pub(super) jar: Jar,
    pub(super) protocols: Vec<Protocol>,
    /// The sessions that were signed out here, for as long as their cookies could be good.
    pub(super) ended: moka::sync::Cache<Arc<str>, Duration>,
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
    /// Files are relative to `folder`. It takes over the sign-outs, and the SAML metadata, of an `earlier` sign-in.
    pub async fn new(
        SignInSettings { site, trusted_origins, lifetime, secret }: SignInSettings,
        issuers: &Issuers,
        #[cfg_attr(not(feature = "saml"), expect(unused_variables))] folder: &Path,
        client_secret: ClientSecrets<'_>,
        earlier: Option<&Self>,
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
                let mut made = Saml::new(issuer.clone(), saml, folder, url("saml"), url("callback")).await?;
                for old in earlier.into_iter().flat_map(Self::saml_issuers) {
                    made.take_over_from(old);
                }
                protocols.push(Protocol::Saml(made.into()));
                continue;
            }
            if settings.saml.is_some() {
                return Err(
                    Problem::new("this build has no SAML").help("build Attrium with the feature `saml`")
                );
            }
            if let Some((client_id, tokens)) = settings.client_id.clone().zip(issuer.tokens.clone()) {
                let client_secret = client_secret(settings)?;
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
            ended: earlier
                .map_or_else(|| ended.expire_after(UntilExpiry).build(), |earlier| earlier.ended.clone()),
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

    #[cfg(feature = "saml")]
    fn saml_issuers(&self) -> impl Iterator<Item = &Saml> {
        self.protocols.iter().filter_map(|protocol| match protocol {
            Protocol::Saml(saml) => Some(&**saml),
            Protocol::Oidc(_) => None,
        })
    }

    /// Starts to fetch the SAML issuers' metadata, unless that has begun. The gate does the same for the other issuers' keys.
    pub fn keep_fresh(&self) {
        #[cfg(feature = "saml")]
        for saml in self.saml_issuers() {
            saml.provider.keep_fresh();
        }
    }

    /// Fails unless every SAML issuer's metadata is at hand.
    pub(crate) fn readiness(&self) -> Result<(), DocumentError> {
        #[cfg(feature = "saml")]
        for saml in self.saml_issuers() {
            saml.provider.current()?;
        }
        Ok(())
    }

    /// Fetches the metadata of each SAML issuer that the `earlier` sign-in did not have.
    #[cfg_attr(not(feature = "saml"), expect(unused_variables))]
    pub async fn fetch_new(&self, earlier: Option<&Self>) -> Result<(), DocumentError> {
        #[cfg(feature = "saml")]
        for saml in self.saml_issuers() {
            if earlier
                .into_iter()
                .flat_map(Self::saml_issuers)
                .all(|old| !Arc::ptr_eq(&old.provider, &saml.provider))
            {
                saml.provider.get(|_| true).await?;
            }
        }
        Ok(())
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
        // A shortened lifetime holds for the sessions from before it too.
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
