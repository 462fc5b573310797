//! Puts together the proxy, with its upstreams.

use std::sync::Arc;

use attrium_enforcement::{Gate, LiveGate, Proxy, ProxySettings, UpstreamAddress};
use attrium_model::Problem;

use crate::config::enforcement;
use crate::config::values::{Origin, Upstream};
use crate::project::Project;

/// What stays the same for as long as the proxy's socket is open.
pub struct ProxyBuilder {
    /// The settings that it started with. They stay in use if `[proxy]` is removed.
    first: enforcement::Proxy,
    /// A URL that reaches the proxy from this machine.
    own_url: String,
}

impl ProxyBuilder {
    pub fn new(first: enforcement::Proxy, own_url: String) -> Self {
        Self { first, own_url }
    }

    pub fn build(&self, project: &Project, gate: Arc<Gate>, live: LiveGate) -> Result<Proxy, Problem> {
        let settings = project.config.proxy.as_ref().unwrap_or(&self.first);
        let mut route_upstreams = Vec::new();
        for route in project.config.route_table.iter() {
            let upstream = route.upstream.as_deref().map(str::parse::<Upstream>).transpose();
            let upstream = upstream.map_err(|cause| project.config_problem(cause))?;
            route_upstreams.push(self.address(project, upstream.as_ref(), "a route's `upstream`")?);
        }
        let settings = ProxySettings {
            upstream: self.address(project, settings.upstream.as_ref(), "`proxy.upstream`")?,
            route_upstreams,
            trust: project.trust(settings.ca.as_ref())?,
            timeout: settings.timeout.0,
            reads_bodies: settings.read_bodies,
            is_tls: self.first.tls.is_some(),
        };
        Ok(Proxy::new(gate, live, settings))
    }

    fn address(
        &self,
        project: &Project,
        upstream: Option<&Upstream>,
        setting: &str,
    ) -> Result<Option<UpstreamAddress>, Problem> {
        let own_urls = [self.own_url.clone(), self.own_url.replace("127.0.0.1", "localhost")];
        Ok(Some(match upstream {
            None => return Ok(None),
            Some(Upstream::Origin(origin)) if own_urls.contains(&origin.to_string()) => {
                return Err(project.config_problem(format_args!("{setting} is the proxy's own address")));
            }
            Some(Upstream::Origin(Origin(scheme, authority))) => {
                UpstreamAddress::Origin(scheme.clone(), authority.clone())
            }
            Some(Upstream::Unix(path)) => UpstreamAddress::Unix(project.folder.join(path)),
        }))
    }
}
