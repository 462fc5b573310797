//! The settings of the proxy, the gateways and sign-in.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use attrium_enforcement::{Introduction, Routes};
use serde::Deserialize;
use toml::Spanned;

use super::values::{Address, Header, Network, Origin, Time};
use super::{Config, Tls};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct Proxy {
    #[serde(default = "Proxy::listen")]
    pub listen: Address,
    pub upstream: Origin,
    #[serde(default = "Proxy::timeout")]
    pub timeout: Time<10, 86_400>,
    pub tls: Option<Tls>,
    pub ca: Option<PathBuf>,
}

impl Proxy {
    fn listen() -> Address {
        Address((Ipv4Addr::LOCALHOST, 8080).into())
    }

    fn timeout() -> Time<10, 86_400> {
        Time(Duration::from_secs(60))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Enforcement {
    pub dry_run: bool,
    pub cors_preflight: bool,
    pub policy_headers: Vec<Header>,
    pub upstream_attributes: Introduction,
    pub trusted_proxies: Vec<Network>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct SignIn {
    pub url: Origin,
    #[serde(default = "SignIn::lifetime")]
    pub lifetime: Time<1000, { 30 * 86_400 }>,
    #[serde(default)]
    pub trusted_origins: Vec<Origin>,
}

impl SignIn {
    fn lifetime() -> Time<1000, { 30 * 86_400 }> {
        Time(Duration::from_secs(8 * 3600))
    }
}

impl Config {
    /// Checks that these settings fit together, and makes the table of routes.
    pub(super) fn link_enforcement(&mut self) -> Result<(), (Range<usize>, String)> {
        let mut earlier = Vec::new();
        for issuer in &self.issuers {
            issuer.get_ref().check(&earlier).map_err(|cause| (issuer.span(), cause))?;
            earlier.push(issuer.get_ref());
        }
        let signs_in = self.issuers.iter().find(|issuer| issuer.get_ref().signs_in());
        let guarded = self.routes.iter().find(|route| !route.get_ref().public);
        let misfit = match (signs_in, &self.sign_in, guarded) {
            (Some(issuer), None, _) => {
                Some((issuer.span(), "sign-in needs the site's address: set `url` under [sign_in]"))
            }
            (None, Some(sign_in), _) => {
                Some((sign_in.span(), "sign-in needs an issuer with `client_id` or `saml`"))
            }
            (_, _, Some(route)) if self.issuers.is_empty() => {
                Some((route.span(), "no one could use this route; add [[issuers]], or make it `public`"))
            }
            _ => None,
        };
        misfit.map_or(Ok(()), |(span, cause)| Err((span, cause.into())))?;
        self.route_table = Routes::new(self.routes.iter().map(|route| route.get_ref().clone()).collect())
            .map_err(|(at, cause)| (self.routes.get(at).map(Spanned::span).unwrap_or_default(), cause))?;
        Ok(())
    }
}
