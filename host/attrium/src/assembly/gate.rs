//! Puts together the gate that stands in front of a service, with its issuers and its sign-in.

use std::sync::Arc;

use attrium_decision::Decider;
use attrium_enforcement::{
    ClientSecrets, ConsentStore, Gate, GateSettings, IssuerSettings, Issuers, SignIn, SignInSettings,
    TrustedProxies,
};
use attrium_model::Problem;

use crate::project::Project;
use crate::state;
use crate::state::COOKIE_SECRET;

/// The parts of a gate that come from files.
pub struct GateBuilder {
    issuers: Issuers,
    sign_in: Option<SignIn>,
}

/// What was in force before, whose fetched keys and sign-outs are taken over.
#[derive(Clone, Copy, Default)]
pub struct Earlier<'a> {
    pub issuers: Option<&'a Issuers>,
    pub sign_in: Option<&'a SignIn>,
}

fn client_secret(project: &Project, issuer: &IssuerSettings) -> Result<Option<String>, Problem> {
    if let Some(file) = &issuer.client_secret_file {
        return Ok(state::tokens_in(&project.folder.join(file))?.pop());
    }
    let Some(variable) = &issuer.client_secret_variable else { return Ok(None) };
    // The variable's name is left out, in case the secret itself was written in its place.
    let unset = || project.config_problem("the variable in `client_secret_variable` is not set");
    state::from_environment(variable)?.ok_or_else(unset).map(Some)
}

impl GateBuilder {
    /// Reads the issuers' files and the secrets. `site`, if given, is used in place of `sign_in.url`.
    pub async fn load(
        project: &Project,
        site: Option<String>,
        earlier: Earlier<'_>,
    ) -> Result<Self, Problem> {
        let cookie_secret = || project.state.key(&COOKIE_SECRET);
        Self::with_secrets(project, site, cookie_secret, &|issuer| client_secret(project, issuer), earlier)
            .await
    }

    /// Reads every file of the gate and the proxy, and needs no secret.
    pub async fn check(project: &Project) -> Result<(), Problem> {
        if let Some(proxy) = &project.config.proxy {
            proxy.tls.as_ref().map(|files| project.identity(files)).transpose()?;
            project.trust(proxy.ca.as_ref())?;
        }
        Self::with_secrets(project, None, || Ok(String::new()), &|_| Ok(None), Earlier::default()).await?;
        Ok(())
    }

    async fn with_secrets(
        project: &Project,
        site: Option<String>,
        cookie_secret: impl FnOnce() -> Result<String, Problem>,
        client_secret: ClientSecrets<'_>,
        earlier: Earlier<'_>,
    ) -> Result<Self, Problem> {
        let settings: Vec<_> = project.config.issuers.iter().map(|issuer| issuer.get_ref().clone()).collect();
        let issuers = Issuers::new(&settings, &project.folder, earlier.issuers).await?;
        let Some(sign_in) = project.config.sign_in.as_ref().map(|sign_in| sign_in.get_ref()) else {
            return Ok(Self { issuers, sign_in: None });
        };
        let settings = SignInSettings {
            site: site.unwrap_or_else(|| sign_in.url.to_string()),
            trusted_origins: sign_in.trusted_origins.iter().map(ToString::to_string).collect(),
            lifetime: sign_in.lifetime.0,
            secret: cookie_secret()?,
        };
        let sign_in =
            SignIn::new(settings, &issuers, &project.folder, client_secret, earlier.sign_in).await?;
        Ok(Self { issuers, sign_in: Some(sign_in) })
    }

    /// Fetches what the new issuers publish. A gate that lacks that is not ready, so it must not replace one that is.
    pub async fn fetch_new(&self, project: &Project, earlier: Earlier<'_>) -> Result<(), Problem> {
        let failed = |cause| project.config_problem(format_args!("a new issuer cannot be used: {cause}"));
        if let Some(earlier) = earlier.issuers {
            self.issuers.fetch_new(earlier).await.map_err(failed)?;
        }
        if let Some(sign_in) = &self.sign_in {
            sign_in.fetch_new(earlier.sign_in).await.map_err(failed)?;
        }
        Ok(())
    }

    /// Gives the sign-in, if there is one, a page for the consents in a store.
    #[must_use]
    pub fn with_consents(mut self, store: Option<Arc<dyn ConsentStore>>) -> Self {
        if let Some((sign_in, store)) = self.sign_in.as_mut().zip(store) {
            sign_in.set_consent_store(store);
        }
        self
    }

    /// The sign-in alone, for an authority that has no sidecar in its process.
    pub fn start_sign_in(self) -> Option<Arc<SignIn>> {
        let sign_in = self.sign_in?;
        sign_in.keep_fresh();
        Some(sign_in.into())
    }

    pub fn build(self, project: &Project, decider: Arc<Decider>) -> Arc<Gate> {
        let enforcement = &project.config.enforcement;
        let settings = GateSettings {
            input: enforcement.input,
            routes: project.config.route_table.clone(),
            policy_headers: enforcement.policy_headers.iter().map(|header| header.0.clone()).collect(),
            identity_headers: enforcement.upstream_attributes.clone(),
            trusted_proxies: TrustedProxies::new(
                enforcement.trusted_proxies.iter().map(|network| network.0).collect(),
            ),
            cors_preflight: enforcement.cors_preflight,
            dry_run: enforcement.dry_run,
            ready_while_stale: project.config.server.ready_while_stale,
        };
        Gate::new(decider, settings, self.issuers, self.sign_in)
    }
}
