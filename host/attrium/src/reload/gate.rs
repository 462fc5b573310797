//! Makes a new gate and a new proxy as routes, issuers, upstreams and sign-in change.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};
use attrium_enforcement::{ConsentStore, LiveGate, Proxy, SignIn};
use attrium_model::Problem;
use serde_json::json;
use tokio::runtime::Handle;

use super::settings::{Change, Part};
use crate::assembly::gate::{Earlier, GateBuilder};
use crate::assembly::proxy::ProxyBuilder;
use crate::project::Project;
use crate::warnings;

pub struct GateReloader {
    pub live: LiveGate,
    pub proxy: Option<(ProxyBuilder, Arc<ArcSwap<Proxy>>)>,
    pub consents: Option<Arc<dyn ConsentStore>>,
    pub runtime: Handle,
}

/// The files that issuers name, but for those that are read at each use or each second.
fn issuers_files(project: &Project) -> Vec<PathBuf> {
    let files = project.config.issuers.iter().flat_map(|issuer| issuer.get_ref().secret_files());
    files.map(|file| project.folder.join(file)).collect()
}

impl Part for GateReloader {
    const NAME: &str = "gate";

    fn files(&self, project: &Project) -> Vec<PathBuf> {
        issuers_files(project)
    }

    fn prepare(&self, project: &Project) -> Result<Change, Problem> {
        let old = self.live.current();
        let earlier = Earlier { issuers: Some(old.issuers()), sign_in: old.sign_in() };
        let builder = self.runtime.block_on(async {
            let builder = GateBuilder::load(project, None, earlier).await?;
            builder.fetch_new(project, earlier).await?;
            Ok::<_, Problem>(builder)
        })?;
        let gate = builder.with_consents(self.consents.clone()).build(project, old.decider().clone());
        let mut proxy = None;
        if let Some((builder, live)) = &self.proxy {
            proxy = Some((builder.build(project, gate.clone(), self.live.clone())?, live.clone()));
        }
        let mut found = warnings::about_gate(project);
        found.extend(warnings::about_actions(project, &old.decider().policies()));

        let dry_run = project.config.enforcement.dry_run;
        let log = project.log.clone();
        let live = self.live.clone();
        let runtime = self.runtime.clone();
        Ok(Box::new(move || {
            let _within_runtime = runtime.enter();
            if dry_run != old.is_dry_run() {
                log.append("settings", &json!({"dry_run": dry_run}));
            }
            // A request that still gets the old proxy is checked by the old gate, and its stream by the new one.
            live.replace(gate);
            if let Some((proxy, live)) = proxy {
                live.store(proxy.into());
            }
            warnings::log(&found);
        }))
    }
}

/// The sign-in of an authority's consent page, where it has no sidecar in its process.
pub struct ConsentPageReloader {
    pub sign_in: Arc<ArcSwapOption<SignIn>>,
    pub site: Option<String>,
    pub consents: Arc<dyn ConsentStore>,
    pub runtime: Handle,
}

impl Part for ConsentPageReloader {
    const NAME: &str = "gate";

    fn files(&self, project: &Project) -> Vec<PathBuf> {
        issuers_files(project)
    }

    fn prepare(&self, project: &Project) -> Result<Change, Problem> {
        let old = self.sign_in.load_full();
        let earlier = Earlier { issuers: None, sign_in: old.as_deref() };
        let builder = self.runtime.block_on(GateBuilder::load(project, self.site.clone(), earlier))?;
        let builder = builder.with_consents(Some(self.consents.clone()));
        let live = self.sign_in.clone();
        let runtime = self.runtime.clone();
        Ok(Box::new(move || {
            let _within_runtime = runtime.enter();
            live.store(builder.start_sign_in());
        }))
    }
}
