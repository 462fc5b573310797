//! Puts policies in force as their files change: live ones once the project's tests pass, and shadow ones at once.

use std::sync::Arc;

use attrium_decision::{Decider, Loader, Policies};
use attrium_model::Problem;
use attrium_runtime::{PluginMetrics, PolicyRole};
use attrium_system::watch::Watch;
use tokio::runtime::Handle;

use super::reloader::{Reloadable, Reloader};
use super::test_gate::{TestGate, TestRunner};
use crate::config::root::Config;
use crate::plugins::fetch;
use crate::plugins::paths::PluginPaths;
use crate::project::Project;
use crate::warnings;

/// Loads one folder of policies.
struct CheckedLoader {
    loader: Loader,
    gate: Option<TestGate>,
    /// The fetched plugins of which a spare copy is kept once they have loaded.
    plugin_paths: PluginPaths,
}

impl CheckedLoader {
    fn load(&mut self) -> Result<Policies, Vec<Problem>> {
        let policies = self.loader.load()?;
        if let Some(gate) = &self.gate {
            gate.check(&policies).map_err(|problem| vec![problem])?;
        }
        self.plugin_paths.keep_spares(policies.code());
        Ok(policies)
    }
}

/// A project's live policies, between their first load and the start of their reloading.
pub struct PolicySource {
    loader: CheckedLoader,
    watch: Watch,
}

impl PolicySource {
    /// Loads and tests the first set of policies, and returns that too. This blocks.
    pub fn load(project: &Project, runner: &TestRunner) -> Result<(Self, Policies), Vec<Problem>> {
        fetch::load_or_fall_back(project, |project| {
            let loader = project.loader(project.policies_folder(), PolicyRole::Live);
            let mut paths = loader.paths();
            let mut gate = None;
            if project.config.policies.require_tests {
                gate = Some(TestGate::new(project, runner.clone()));
                // Mending a test, or what it rests on, gives a refused set another try.
                paths.extend([
                    project.folder.join("tests"),
                    project.folder.join("data"),
                    Config::path(&project.folder),
                ]);
            }
            let watch = Watch::new(move || paths.clone());
            let mut loader = CheckedLoader { loader, gate, plugin_paths: project.plugin_paths.clone() };
            let first = loader.load()?;
            Ok((Self { loader, watch }, first))
        })
    }

    /// Follows the live policies from now on, and loads and follows the shadow ones.
    pub fn start_reloading(
        self,
        project: &Project,
        reloader: &Reloader,
        decider: &Arc<Decider>,
    ) -> Result<(), Problem> {
        let live = PolicyReloader::new(self.loader, PolicyRole::Live, decider, Some(&decider.policies()));
        reloader.follow("policies", self.watch, live)?;

        let mut loader = CheckedLoader {
            loader: project.shadow_loader(),
            gate: None,
            plugin_paths: PluginPaths::default(),
        };
        let paths = loader.loader.paths();
        let watch = Watch::new(move || paths.clone());
        let first = loader.load();
        let shadow = PolicyReloader::new(loader, PolicyRole::Shadow, decider, first.as_ref().ok());
        match first {
            Ok(policies) => shadow.put_in_force(policies),
            Err(problems) => shadow.refuse(&problems),
        }
        reloader.follow("policies", watch, shadow)
    }
}

struct PolicyReloader {
    loader: CheckedLoader,
    role: PolicyRole,
    decider: Arc<Decider>,
    runtime: Handle,
    metrics: PluginMetrics,
    /// The digest of the set in force.
    digest: Arc<str>,
    was_refused: bool,
}

impl PolicyReloader {
    fn new(
        loader: CheckedLoader,
        role: PolicyRole,
        decider: &Arc<Decider>,
        in_force: Option<&Policies>,
    ) -> Self {
        Self {
            loader,
            role,
            decider: decider.clone(),
            runtime: Handle::current(),
            metrics: PluginMetrics::new(role.label(), in_force.into_iter().flat_map(Policies::code)),
            digest: in_force.map(|policies| policies.digest().clone()).unwrap_or_default(),
            was_refused: false,
        }
    }

    /// What the log calls this set.
    fn name(&self) -> &'static str {
        match self.role {
            PolicyRole::Live => "policies",
            PolicyRole::Shadow => "shadow policies",
        }
    }

    fn put_in_force(&self, policies: Policies) {
        match self.role {
            PolicyRole::Live => self.decider.swap(policies),
            PolicyRole::Shadow => self.decider.swap_shadow(policies, self.runtime.clone()),
        }
    }

    fn refuse(&self, problems: &[Problem]) {
        for problem in problems {
            tracing::error!("the last good {} stay in force: {}", self.name(), problem.one_line());
        }
        self.metrics.refused();
    }
}

impl Reloadable for PolicyReloader {
    type Loaded = Result<Policies, Vec<Problem>>;

    fn load(&mut self) -> Self::Loaded {
        self.loader.load()
    }

    fn apply(&mut self, loaded: Self::Loaded) {
        let policies = match loaded {
            Ok(policies) => policies,
            Err(problems) => {
                self.refuse(&problems);
                self.was_refused = true;
                return;
            }
        };
        warnings::log(policies.warnings());
        let files = policies.files();
        let code = Vec::from_iter(policies.code().cloned());
        let is_new = *policies.digest() != self.digest;
        if is_new {
            self.digest = policies.digest().clone();
            self.put_in_force(policies);
        }
        self.metrics.reloaded(&code);
        if is_new || self.was_refused {
            tracing::info!(files, "the changed {} are in force", self.name());
        }
        self.was_refused = false;
    }
}
