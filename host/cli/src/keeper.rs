//! Swaps a running authority's predictor and its grouping of attributes, when their settings or
//! their files change.

use std::sync::Arc;
use std::time::Instant;

use attrium_authority::{Authority, Hub};
use attrium_model::Problem;
use attrium_runtime::{Code, Listing, Predictor, Runtime, Similarity, Watch};

use crate::config::Config;
use crate::plugin::{PREDICTOR, Places, SIMILARITY};
use crate::project::Project;
use crate::sets::Sets;

pub struct Keeper {
    runtime: Runtime,
    places: Places,
    watch: Watch,
    /// The settings that the process started with, but for those that it swaps.
    config: Config,
    predictor: Code,
    pub similarity: Similarity,
    pub sets: Sets,
}

fn predictor(runtime: &Runtime, places: &Places, config: &Config) -> Result<Predictor, Problem> {
    let (settings, name) = (&config.consistency, &config.consistency.predictor.0);
    Predictor::load(PREDICTOR.compile(runtime, places, name)?, settings.prices(), settings.statistics.0)
        .inspect(|predictor| places.set_aside([&predictor.code]))
        .map_err(|error| Problem::in_file(&places.folder.join(name), error))
}

pub fn similarity(runtime: &Runtime, places: &Places, name: &str) -> Result<Similarity, Problem> {
    Similarity::load(SIMILARITY.compile(runtime, places, name)?)
        .inspect(|similarity| places.set_aside([&similarity.code]))
        .map_err(|error| Problem::in_file(&places.folder.join(name), error))
}

impl Keeper {
    /// Returns the predictor to start with, too.
    pub fn load(project: &Project) -> Result<(Self, Predictor), Problem> {
        let (places, runtime, config) =
            (project.places.clone(), project.runtime.clone(), project.config.clone());
        let watched = places.clone();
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
        let (first, similarity) = (
            predictor(&runtime, &places, &config)?,
            similarity(&runtime, &places, &config.sets.similarity.0)?,
        );
        Ok((
            Self {
                sets: Sets::load(&places.folder, &config)?,
                predictor: first.code.clone(),
                runtime,
                places,
                watch,
                config,
                similarity,
            },
            first,
        ))
    }

    /// Works from a thread of its own. A relay has no `authority`, and groups nothing.
    pub fn keep(self, hub: Arc<Hub>, authority: Option<Authority>) -> Result<(), Problem> {
        std::thread::Builder::new()
            .name("keeper".into())
            .stack_size(8 << 20)
            .spawn(move || self.run(&hub, authority.as_ref()))
            .map(drop)
            .map_err(Problem::new)
    }

    fn run(mut self, hub: &Arc<Hub>, authority: Option<&Authority>) {
        let mut listings = [
            Listing::new("predictor", [&self.predictor]),
            Listing::new("similarity", [&self.similarity.code]),
        ];
        let mut recorded = [None, None];
        loop {
            for ((world, code), last) in
                [("predictor", &self.predictor), ("similarity", &self.similarity.code)]
                    .into_iter()
                    .zip(&mut recorded)
            {
                let plugins = serde_json::json!({"world": world, "plugins": [{"name": code.name, "sha256": code.sha256}]});
                if last.as_ref() != Some(&plugins) {
                    hub.log.tell("plugins", last.insert(plugins));
                }
            }
            let due = self.similarity.observes.then(|| Instant::now() + self.config.sets.interval.0);
            let Some(read) = self
                .watch
                .next_before(due, self.config.policies.poll.0, || Config::read(&self.places.folder))
            else {
                let regrouped = self.sets.regroup(authority, &self.similarity, self.config.sets.threshold.0);
                regrouped.unwrap_or_else(|problem| {
                    tracing::error!("the sets stay as they are: {}", problem.one_line())
                });
                continue;
            };
            let swaps = match &read {
                Ok(new) => [self.swap_predictor(hub, new), self.swap_similarity(authority, new)],
                Err(problem) => [(); 2].map(|()| Err(Problem::new(problem.one_line()))),
            };
            for ((swap, listing), code) in
                swaps.iter().zip(&mut listings).zip([&self.predictor, &self.similarity.code])
            {
                match swap {
                    Ok(()) => listing.reloaded([code]),
                    Err(_) => listing.refused(),
                }
            }
            if let Some(problem) = swaps.into_iter().find_map(Result::err) {
                tracing::error!("the last good settings and plugins stay in force: {}", problem.one_line());
            } else if read.is_ok_and(|new| self.needs_restart(new)) {
                tracing::warn!(
                    "attrium.toml has changed; but for the predictor, the similarity plugin, its threshold, consumers and relays, settings take effect at the next start"
                );
            }
        }
    }

    fn needs_restart(&self, mut new: Config) -> bool {
        (new.consumers, new.relays) = (self.config.consumers.clone(), self.config.relays.clone());
        new != self.config
    }

    fn swap_predictor(&mut self, hub: &Arc<Hub>, new: &Config) -> Result<(), Problem> {
        let mut config = self.config.clone();
        config.consistency.predictor = new.consistency.predictor.clone();
        let predictor = predictor(&self.runtime, &self.places, &config)?;
        // The one in force keeps its statistics if it is the one that is named.
        if (&predictor.code.name, &predictor.code.sha256) != (&self.predictor.name, &self.predictor.sha256) {
            self.predictor = predictor.code.clone();
            hub.swap_predictor(predictor);
            tracing::info!(predictor = self.predictor.name, "the changed predictor is in force");
        }
        self.config = config;
        Ok(())
    }

    fn swap_similarity(&mut self, authority: Option<&Authority>, new: &Config) -> Result<(), Problem> {
        let similarity = similarity(&self.runtime, &self.places, &new.sets.similarity.0)?;
        self.sets.regroup(authority, &similarity, new.sets.threshold.0)?;
        (self.similarity, self.config.sets.similarity, self.config.sets.threshold) =
            (similarity, new.sets.similarity.clone(), new.sets.threshold);
        Ok(())
    }
}
