//! What stands in front of a service: the gate with its issuers, and the proxy.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use attrium_decision::{Decider, Policies};
use attrium_enforcement::{Gate, GateSettings, Issuers, Proxies, Proxy, SignIn, SignInSettings};
use attrium_model::Problem;
use axum::http::Uri;

use crate::config::Config;
use crate::listener::{self, Listener};
use crate::project::Project;
use crate::state::{self, COOKIE_SECRET};

/// The parts that come from files, which `check` reads too.
pub struct Front {
    issuers: Issuers,
    pub sign_in: Option<SignIn>,
}

impl Front {
    /// `site` stands in for `sign_in.url`.
    pub async fn load(project: &Project, site: Option<String>) -> Result<Self, Problem> {
        let cookie_secret = || project.state.key(&COOKIE_SECRET);
        let client_secret = |variable: &str| {
            // The name is left out, in case the secret itself was written in its place.
            let unset = || {
                Problem::in_file(
                    &Config::path(&project.folder),
                    "the variable in `client_secret_variable` is not set",
                )
            };
            state::from_environment(variable)?.ok_or_else(unset)
        };
        Self::with_secrets(project, site, cookie_secret, client_secret).await
    }

    /// Reads every file, and needs no secret.
    pub async fn check(project: &Project) -> Result<(), Problem> {
        if let Some(proxy) = &project.config.proxy {
            listener::acceptor(project, proxy.tls.as_ref())?;
            project.trust(proxy.ca.as_ref())?;
        }
        Self::with_secrets(project, None, || Ok(String::new()), |_| Ok(String::new())).await.map(drop)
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
            origins: sign_in.trusted_origins.iter().map(ToString::to_string).collect(),
            lifetime: sign_in.lifetime.0,
            secret: cookie_secret()?,
        };
        Ok(Self {
            sign_in: Some(SignIn::new(settings, &issuers, &project.folder, client_secret).await?),
            issuers,
        })
    }

    pub fn start(self, project: &Project, decider: Arc<Decider>) -> Arc<Gate> {
        let enforcement = &project.config.enforcement;
        let settings = GateSettings {
            routes: project.config.route_table.clone(),
            headers: enforcement.policy_headers.iter().map(|header| header.0.clone()).collect(),
            introduction: enforcement.upstream_attributes.clone(),
            proxies: Proxies(enforcement.trusted_proxies.iter().map(|network| network.0).collect()),
            cors_preflight: enforcement.cors_preflight,
            dry_run: enforcement.dry_run,
        };
        Gate::start(decider, settings, self.issuers, self.sign_in)
    }
}

/// The project's proxy, if it has one, and its socket.
pub async fn proxy(
    project: &Project,
    listen: Option<SocketAddr>,
    gate: &Arc<Gate>,
) -> Result<Option<(Listener, Arc<Proxy>)>, Problem> {
    let Some(settings) = &project.config.proxy else { return Ok(None) };
    let listener = Listener::bind(
        listen.unwrap_or(settings.listen.0),
        listener::acceptor(project, settings.tls.as_ref())?,
        "--proxy-listen",
    )
    .await?;
    let (upstream, trust) = (settings.upstream.clone(), project.trust(settings.ca.as_ref())?);
    if [listener.local_url(), listener.local_url().replace("127.0.0.1", "localhost")]
        .contains(&upstream.to_string())
    {
        return Err(Problem::in_file(
            &Config::path(&project.folder),
            "`proxy.upstream` is the proxy's own address",
        ));
    }
    let proxy = Proxy::new(
        gate.clone(),
        (upstream.0, upstream.1),
        &trust,
        settings.timeout.0,
        settings.tls.is_some(),
    );
    Ok(Some((listener, Arc::new(proxy))))
}

/// Actions of routes that no policy names, and that are a slip away from one that a policy does.
pub fn misspelt_actions(project: &Project, policies: &Policies) -> Vec<Problem> {
    let slip = |action: &str| {
        let distance = |named: &&str| {
            (*named != action, strsim::osa_distance(&named.to_lowercase(), &action.to_lowercase()))
        };
        let meant = policies
            .actions()
            .min_by_key(distance)
            .filter(|nearest| matches!(distance(nearest), (true, 0..=2)))?;
        let problem = Problem::in_file(
            &Config::path(&project.folder),
            format_args!("no policy names the action `{action}`"),
        );
        Some(problem.help(format_args!("did you mean `{meant}`?")).warning())
    };
    project.config.route_table.actions().filter_map(slip).collect()
}

/// Settings that leave the service less protected than it may look.
pub fn oversights(project: &Project) -> Vec<Problem> {
    let config = &project.config;
    let is_exposed = |url: &&String| {
        let host = url
            .parse::<Uri>()
            .ok()
            .and_then(|url| Some(url.host()?.trim_matches(['[', ']']).to_owned()))
            .unwrap_or_default();
        url.starts_with("http:")
            && host != "localhost"
            && !host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    let site = config.sign_in.as_ref().map(|sign_in| sign_in.get_ref().url.to_string());
    let exposed =
        config.issuers.iter().flat_map(|issuer| issuer.get_ref().urls()).chain(&site).filter(is_exposed);
    let others = [
        (config.enforcement.dry_run, "`enforcement.dry_run` is on, so every request is let through"),
        (
            config.proxy.is_some() && config.route_table.is_empty(),
            "there are no [[routes]], so the proxy takes no request",
        ),
    ];
    exposed
        .map(|url| format!("{url} has no TLS, so anyone on the way to it can pass for any user"))
        .chain(others.iter().filter(|(holds, _)| *holds).map(|(_, cause)| (*cause).into()))
        .map(|cause| Problem::in_file(&Config::path(&project.folder), cause).warning())
        .collect()
}
