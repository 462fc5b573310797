//! The settings of the proxy, the gateways and sign-in.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use attrium_enforcement::{IdentityHeaders, InputForm, IssuerSettings, Route, Routes};
use attrium_model::Invalid;
use serde::Deserialize;
use toml::Spanned;

use super::error::{SettingError, require};
use super::sections::Tls;
use super::values::{Address, Header, Network, Origin, Time, Upstream};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct Proxy {
    #[serde(default = "Proxy::listen")]
    pub listen: Address,
    /// Where the requests of routes go that name no upstream of their own.
    pub upstream: Option<Upstream>,
    #[serde(default = "Proxy::timeout")]
    pub timeout: Time<10, 86_400>,
    #[serde(default)]
    pub read_bodies: bool,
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
    pub input: InputForm,
    pub dry_run: bool,
    pub cors_preflight: bool,
    pub policy_headers: Vec<Header>,
    pub upstream_attributes: IdentityHeaders,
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

/// Checks that the proxy knows where each route's requests go, and reads no body in vain.
pub fn check_proxy(
    proxy: Option<&Spanned<Proxy>>,
    routes: &[Spanned<Route>],
    input: InputForm,
) -> Result<(), SettingError> {
    if let Some(proxy) = proxy.filter(|proxy| proxy.get_ref().read_bodies) {
        let cause = r#"only rules in Envoy's form see a body; set `input = "envoy"` under [enforcement]"#;
        require(input == InputForm::Envoy, proxy, cause)?;
    }
    let lacks_default = proxy.filter(|proxy| proxy.get_ref().upstream.is_none());
    if let Some(proxy) =
        lacks_default.filter(|_| routes.iter().all(|route| route.get_ref().upstream.is_none()))
    {
        return Err(SettingError::at(proxy, "the proxy needs an `upstream`, here or on each route"));
    }
    for route in routes {
        let Some(upstream) = &route.get_ref().upstream else {
            require(lacks_default.is_none(), route, "this route has no `upstream`, and [proxy] has none")?;
            continue;
        };
        require(proxy.is_some(), route, "only the proxy forwards to a route's `upstream`; add [proxy]")?;
        let invalid = |cause| SettingError::at(route, format_args!("in `upstream`, {cause}"));
        upstream.parse::<Upstream>().map_err(invalid)?;
    }
    Ok(())
}

/// Checks that the issuers, the sign-in and the routes fit together, and makes the table of routes.
pub fn route_table(
    issuers: &[Spanned<IssuerSettings>],
    sign_in: Option<&Spanned<SignIn>>,
    routes: &[Spanned<Route>],
    input: InputForm,
) -> Result<Routes, SettingError> {
    let mut earlier = Vec::new();
    for issuer in issuers {
        issuer.get_ref().check(&earlier).map_err(|cause| SettingError::at(issuer, cause))?;
        earlier.push(issuer.get_ref());
    }
    match (issuers.iter().find(|issuer| issuer.get_ref().signs_in()), sign_in) {
        (Some(issuer), None) => {
            return Err(SettingError::at(
                issuer,
                "sign-in needs the site's address: set `url` under [sign_in]",
            ));
        }
        (None, Some(sign_in)) => {
            return Err(SettingError::at(sign_in, "sign-in needs an issuer with `client_id` or `saml`"));
        }
        _ => {}
    }
    if input == InputForm::Envoy && routes.is_empty() {
        return Routes::for_every_request().map_err(|Invalid(cause)| SettingError { span: 0..0, cause });
    }
    if issuers.is_empty()
        && input != InputForm::Envoy
        && let Some(route) = routes.iter().find(|route| !route.get_ref().public)
    {
        return Err(SettingError::at(
            route,
            "no one could use this route; add [[issuers]], or make it `public`",
        ));
    }
    Routes::new(routes.iter().map(|route| route.get_ref().clone()).collect()).map_err(|error| SettingError {
        span: routes.get(error.index).map(Spanned::span).unwrap_or_default(),
        cause: error.to_string(),
    })
}
