//! Swaps a running authority's predictor and its grouping of attributes, when their settings or
//! their files change.

use std::sync::Arc;
use std::time::Duration;

use attrium_authority::{Authority, SyncServer};
use attrium_model::Problem;
use attrium_runtime::{Code, PluginMetrics, Predictor, Runtime, Similarity};
use attrium_system::watch::Watch;
use serde_json::json;

use super::reloader::{Reloadable, Reloader};
use super::settings::RETRY_INTERVAL;
use crate::config::root::Config;
use crate::plugins::paths::{PREDICTOR, PluginPaths, load_similarity};
use crate::project::Project;
use crate::sets::plan::SetPlan;

/// Its name among the parts of the settings.
const PART: &str = "plugins";

pub struct PluginReloader {
    project: Project,
    watch: Watch,
    plugins: Plugins,
}

/// The plugins in force, and what it takes to load others.
struct Plugins {
    runtime: Runtime,
    paths: PluginPaths,
    /// The settings that the process started with, except for those that have been swapped.
    config: Config,
    predictor: Code,
    similarity: Similarity,
    sets: SetPlan,
}

struct Running {
    project: Project,
    /// Whether it has yet to look at settings that differ from those that the process started with.
    is_behind: bool,
    plugins: Plugins,
    server: Arc<SyncServer>,
    /// `None` at a relay, which groups nothing.
    authority: Option<Authority>,
    predictor_metrics: PluginMetrics,
    similarity_metrics: PluginMetrics,
}

fn load_predictor(runtime: &Runtime, paths: &PluginPaths, config: &Config) -> Result<Predictor, Problem> {
    let settings = &config.consistency;
    let name = &settings.predictor.0;
    let code = PREDICTOR.compile(runtime, paths, name)?;
    let predictor = Predictor::load(code, config.prices(), settings.statistics.0)
        .map_err(|error| Problem::in_file(&paths.folder.join(name), error))?;
    paths.keep_spares([&predictor.code]);
    Ok(predictor)
}

fn is_same(one: &Code, other: &Code) -> bool {
    one.name == other.name && one.sha256 == other.sha256
}

impl PluginReloader {
    /// Loads the plugins, and returns the predictor to start with too.
    pub fn load(project: &Project) -> Result<(Self, Predictor), Problem> {
        let paths = project.plugin_paths.clone();
        let runtime = project.runtime.clone();
        let config = project.config.clone();
        let watched = paths.clone();
        let watch = Watch::new(move || {
            let names = Config::read(&watched.folder)
                .map(|config| [config.consistency.predictor.0, config.sets.similarity.0]);
            names
                .iter()
                .flatten()
                .filter_map(|name| watched.file(name))
                .chain([Config::path(&watched.folder)])
                .collect()
        });
        let first = load_predictor(&runtime, &paths, &config)?;
        let similarity = load_similarity(&runtime, &paths, &config.sets.similarity.0)?;
        let sets = SetPlan::load(&paths.folder, &config)?;
        for guess in &sets.guesses {
            tracing::warn!("{guess}");
        }
        let plugins = Plugins { runtime, paths, config, predictor: first.code.clone(), similarity, sets };
        Ok((Self { project: project.clone(), watch, plugins }, first))
    }

    pub fn sets(&self) -> &SetPlan {
        &self.plugins.sets
    }

    pub fn similarity(&self) -> &Similarity {
        &self.plugins.similarity
    }

    /// Follows the plugins' files and settings from now on. A relay has no `authority`.
    pub fn start(
        self,
        reloader: &Reloader,
        server: Arc<SyncServer>,
        authority: Option<Authority>,
    ) -> Result<(), Problem> {
        let Self { project, watch, plugins } = self;
        project.settings_status.add_part(PART, &project.config);
        let is_behind = !project.has_present_settings();
        let predictor_metrics = PluginMetrics::new("predictor", [&plugins.predictor]);
        let similarity_metrics = PluginMetrics::new("similarity", [&plugins.similarity.code]);
        let running =
            Running { project, is_behind, plugins, server, authority, predictor_metrics, similarity_metrics };
        running.record("predictor", &running.plugins.predictor);
        running.record("similarity", &running.plugins.similarity.code);
        reloader.follow(PART, watch, running)
    }
}

impl Running {
    /// Logs that a plugin is in force from now on.
    fn record(&self, world: &str, code: &Code) {
        self.server.log().append(
            "plugins",
            &json!({"world": world, "plugins": [{"name": code.name, "sha256": code.sha256}]}),
        );
    }

    fn swap_predictor(&mut self, new: &Config) -> Result<(), Problem> {
        let mut config = self.plugins.config.clone();
        config.consistency.predictor = new.consistency.predictor.clone();
        let predictor = load_predictor(&self.plugins.runtime, &self.plugins.paths, &config)?;
        // If the predictor in force is still the one that is named, it stays, and keeps its statistics.
        if !is_same(&predictor.code, &self.plugins.predictor) {
            self.plugins.predictor = predictor.code.clone();
            self.server.swap_predictor(Box::new(predictor));
            self.record("predictor", &self.plugins.predictor);
            tracing::info!(predictor = self.plugins.predictor.name, "the changed predictor is in force");
        }
        self.plugins.config = config;
        Ok(())
    }

    fn swap_similarity(&mut self, new: &Config) -> Result<(), Problem> {
        let similarity = load_similarity(&self.plugins.runtime, &self.plugins.paths, &new.sets.similarity.0)?;
        self.regroup(&similarity, new.sets.threshold.0)?;
        if !is_same(&similarity.code, &self.plugins.similarity.code) {
            self.record("similarity", &similarity.code);
        }
        self.plugins.similarity = similarity;
        self.plugins.config.sets.similarity = new.sets.similarity.clone();
        self.plugins.config.sets.threshold = new.sets.threshold;
        Ok(())
    }

    fn regroup(&self, similarity: &Similarity, threshold: f64) -> Result<(), Problem> {
        match &self.authority {
            Some(authority) => self.plugins.sets.regroup(authority, similarity, threshold),
            None => Ok(()),
        }
    }

    /// Swaps each plugin that can be swapped, and returns the first problem.
    fn swap_both(&mut self, new: &Config) -> Result<(), Problem> {
        let predictor = self.swap_predictor(new);
        let similarity = self.swap_similarity(new);
        match predictor {
            Ok(()) => self.predictor_metrics.reloaded([&self.plugins.predictor]),
            Err(_) => self.predictor_metrics.refused(),
        }
        match similarity {
            Ok(()) => self.similarity_metrics.reloaded([&self.plugins.similarity.code]),
            Err(_) => self.similarity_metrics.refused(),
        }
        predictor.and(similarity)
    }
}

impl Reloadable for Running {
    type Loaded = Result<Config, Problem>;

    fn load(&mut self) -> Self::Loaded {
        self.project.with_present_settings().map(|project| project.config)
    }

    fn apply(&mut self, loaded: Self::Loaded) {
        self.is_behind = false;
        if loaded.is_err() {
            self.predictor_metrics.refused();
            self.similarity_metrics.refused();
        }
        match loaded.and_then(|new| self.swap_both(&new).map(|()| new)) {
            Ok(new) => self.project.settings_status.report(PART, Ok(&new)),
            Err(problem) => self.project.settings_status.report(PART, Err(problem)),
        }
    }

    /// A similarity that goes by usage regroups from time to time.
    fn idle_time(&self) -> Option<Duration> {
        if self.is_behind {
            return Some(RETRY_INTERVAL);
        }
        self.plugins.similarity.observes.then_some(self.plugins.config.sets.interval.0)
    }

    fn on_idle(&mut self) {
        if self.is_behind {
            let loaded = self.load();
            return self.apply(loaded);
        }
        if let Err(problem) = self.regroup(&self.plugins.similarity, self.plugins.config.sets.threshold.0) {
            tracing::error!("the sets stay as they are: {}", problem.one_line());
        }
    }
}
