//! Attrium in front of a service: the proxy, the gateways, and who is asking.

mod browser;
mod claims;
mod consent;
mod envoy_input;
mod gateway_programs;
mod gateways;
mod hosts;
mod oidc;
mod outputs;
mod paths;
mod providers;
mod proxy;
mod reloading;
mod saml;
mod settings;
pub mod streams;
mod tokens;
mod upstreams;

use serde_json::json;

use crate::harness::{Client, Issuer, Project, Reply, Server, Upstream};

const MEMBERS: &str = r#"permit (principal, action, resource) when { principal.roles.contains("member") };"#;
const ISSUER: &str =
    "[[issuers]]\nissuer = 'https://login.example.com'\naudience = 'todo'\njwks = 'keys.json'\n";
const ROUTES: &str =
    "[[routes]]\npath = '/open/{*rest}'\npublic = true\n[[routes]]\npath = '/todos/{*rest}'\n";

/// A project with a proxy, and its upstream and issuer. Ann is a member there, and Bo is not.
pub struct Site {
    project: Project,
    upstream: Upstream,
    pub issuer: Issuer,
}

impl Site {
    pub fn new(policy: &str, settings: &str) -> Self {
        Self::bare(policy, &format!("{settings}\n{ISSUER}{ROUTES}"))
    }

    /// A site with no issuer and no route but those in `settings`, which continue its `[proxy]` table.
    fn bare(policy: &str, settings: &str) -> Self {
        let upstream = Upstream::start();
        let issuer = Issuer::new("https://login.example.com", "first");
        let project = Project::cedar(policy).with("keys.json", issuer.jwks()).with_data(json!([
            {"type": "user", "id": "ann", "properties": {"roles": ["member"], "full_name": "Ann Ö 100%"}},
            {"type": "user", "id": "bo", "properties": {"roles": []}},
        ]));
        let site = Self { project, upstream, issuer };
        site.configure(settings);
        site
    }

    fn configure(&self, settings: &str) {
        let listen = if settings.starts_with("listen") { "" } else { "listen = '127.0.0.1:0'\n" };
        self.project.write(
            "attrium.toml",
            format!("[proxy]\nupstream = '{}'\n{listen}{settings}", self.upstream.url),
        );
    }

    pub fn serve(&self) -> (Server, Client) {
        let server = self.project.serve();
        let proxy = server.proxy();
        (server, proxy)
    }

    /// Sends a request like `GET /todos` with a user's token.
    #[track_caller]
    fn call(&self, proxy: &Client, user: &str, line: &str) -> Reply {
        proxy.raw(line, &[("authorization", &self.issuer.bearer(user))])
    }
}
