//! Puts together the gate that stands in front of a service, with its issuers and its sign-in.

use std::sync::Arc;

use attrium_authority::Authority;
use attrium_decision::Decider;
use attrium_enforcement::{Gate, GateSettings, Issuers, SignIn, SignInSettings, TrustedProxies};
use attrium_model::Problem;

use super::consents::StoredConsents;
use crate::project::Project;
use crate::state;
use crate::state::COOKIE_SECRET;

/// The parts of a gate that come from files.
pub struct GateBuilder {
    issuers: Issuers,
    sign_in: Option<SignIn>,
}

impl GateBuilder {
    /// Reads the issuers' files and the secrets. `site`, if given, is used in place of `sign_in.url`.
    pub async fn load(project: &Project, site: Option<String>) -> Result<Self, Problem> {
        let cookie_secret = || project.state.key(&COOKIE_SECRET);
        let client_secret = |variable: &str| {
            // The variable's name is left out, in case the secret itself was written in its place.
            let unset = || project.config_problem("the variable in `client_secret_variable` is not set");
            state::from_environment(variable)?.ok_or_else(unset)
        };
        Self::with_secrets(project, site, cookie_secret, client_secret).await
    }

    /// Reads every file of the gate and the proxy, and needs no secret.
    pub async fn check(project: &Project) -> Result<(), Problem> {
        if let Some(proxy) = &project.config.proxy {
            project.acceptor(proxy.tls.as_ref())?;
            project.trust(proxy.ca.as_ref())?;
        }
        Self::with_secrets(project, None, || Ok(String::new()), |_| Ok(String::new())).await?;
        Ok(())
    }

    async fn with_secrets(
        project: &Project,
        site: Option<String>,
        cookie_secret: impl FnOnce() -> Result<String, Problem>,
        client_secret: impl Fn(&str) -> Result<String, Problem>,
    ) -> Result<Self, Problem> {
        let settings: Vec<_> = project.config.issuers.iter().map(|issuer| issuer.get_ref().clone()).collect();
        let issuers = Issuers::new(&settings, &project.folder).await?;
        let Some(sign_in) = project.config.sign_in.as_ref().map(|sign_in| sign_in.get_ref()) else {
            return Ok(Self { issuers, sign_in: None });
        };
        let settings = SignInSettings {
            site: site.unwrap_or_else(|| sign_in.url.to_string()),
            trusted_origins: sign_in.trusted_origins.iter().map(ToString::to_string).collect(),
            lifetime: sign_in.lifetime.0,
            secret: cookie_secret()?,
        };
        Ok(Self {
            sign_in: Some(SignIn::new(settings, &issuers, &project.folder, client_secret).await?),
            issuers,
        })
    }

    /// Gives the sign-in, if there is one, a page for the consents that `authority` stores.
    pub fn add_consent_page(&mut self, authority: &Authority) {
        if let Some(sign_in) = &mut self.sign_in {
            sign_in.set_consent_store(Arc::new(StoredConsents(authority.clone())));
        }
    }

    /// The sign-in pages alone, for an authority that has no sidecar in its process.
    pub fn into_sign_in_routes(self) -> axum::Router {
        self.sign_in.map(SignIn::routes).unwrap_or_default()
    }

    pub fn start(self, project: &Project, decider: Arc<Decider>) -> Arc<Gate> {
        let enforcement = &project.config.enforcement;
        let settings = GateSettings {
            routes: project.config.route_table.clone(),
            policy_headers: enforcement.policy_headers.iter().map(|header| header.0.clone()).collect(),
            identity_headers: enforcement.upstream_attributes.clone(),
            trusted_proxies: TrustedProxies::new(
                enforcement.trusted_proxies.iter().map(|network| network.0).collect(),
            ),
            cors_preflight: enforcement.cors_preflight,
            dry_run: enforcement.dry_run,
        };
        Gate::start(decider, settings, self.issuers, self.sign_in)
    }
}
