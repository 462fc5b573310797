//! Reads `[consumers]` and their token files again when they change.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use attrium_authority::SyncServer;
use attrium_model::Problem;
use attrium_system::sync::lock;
use attrium_system::watch::Watch;

use super::reloader::{Reloadable, Reloader};
use crate::config::root::Config;
use crate::consumers::ConsumerReader;
use crate::project::Project;
use crate::sets::plan::SetPlan;
use crate::state::SIDECAR_TOKEN;
use crate::warnings;

pub struct ConsumerReloader {
    watch: Watch,
    state: State,
}

struct State {
    reader: ConsumerReader,
    /// The last settings whose consumers were good.
    config: Config,
    /// The token files of those consumers, which the watch looks at.
    token_files: Arc<Mutex<BTreeSet<PathBuf>>>,
}

struct Running {
    state: State,
    server: Arc<SyncServer>,
}

fn token_files(folder: &Path, config: &Config) -> BTreeSet<PathBuf> {
    config.consumers.values().map(|consumer| folder.join(&consumer.token_file)).collect()
}

impl ConsumerReloader {
    /// Checks the consumers. If none is named, it makes the token that all sidecars share.
    pub fn load(project: &Project, sets: &SetPlan) -> Result<Self, Problem> {
        let shared_token =
            project.config.consumers.is_empty().then(|| project.state.token(&SIDECAR_TOKEN)).transpose()?;
        let folder = project.folder.clone();
        let token_files = Arc::new(Mutex::new(token_files(&project.folder, &project.config)));
        let in_force = token_files.clone();
        let watch = Watch::new(move || {
            let mut files = lock(&in_force).clone();
            files.insert(Config::path(&folder));
            files.into_iter().collect()
        });
        let reader = ConsumerReader { folder: project.folder.clone(), sets: sets.clone(), shared_token };
        reader.read(&project.config)?;
        Ok(Self { watch, state: State { reader, config: project.config.clone(), token_files } })
    }

    /// Admits the consumers, and follows their files from now on.
    pub fn start(self, reloader: &Reloader, server: Arc<SyncServer>) -> Result<(), Problem> {
        let running = Running { state: self.state, server };
        running.admit()?;
        reloader.follow("consumers", self.watch, running)
    }
}

impl Running {
    fn admit(&self) -> Result<(), Problem> {
        let (consumers, found) = self.state.reader.read(&self.state.config)?;
        warnings::log(&found);
        self.server.set_consumers(consumers);
        Ok(())
    }
}

impl Reloadable for Running {
    type Loaded = Result<Config, Problem>;

    fn load(&mut self) -> Self::Loaded {
        Config::read(&self.state.reader.folder)
    }

    /// Faulty settings leave the last good consumers in force, but with the tokens that their files hold now.
    fn apply(&mut self, loaded: Self::Loaded) {
        let State { reader, config, token_files: watched } = &mut self.state;
        // Settings that do not parse are reported by the reloading of plugins.
        if let Ok(new) = loaded {
            match reader.read(&new) {
                Ok(_) => *config = new,
                Err(problem) => {
                    tracing::error!("the last good consumers stay in force: {}", problem.one_line())
                }
            }
        }
        let has_consumers = !config.consumers.is_empty();
        if has_consumers {
            // The shared token does not come back if the consumers are removed again.
            reader.shared_token = None;
        }
        *lock(watched) = token_files(&reader.folder, config);
        // These settings have been read before, so this cannot fail.
        self.admit().ok();
        if has_consumers {
            tracing::info!("read the consumers and their tokens again");
        }
    }
}
