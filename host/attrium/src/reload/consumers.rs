//! Reads `[consumers]`, `[[relays]]` and the sidecars' tokens again when they change.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use attrium_authority::SyncServer;
use attrium_model::Problem;

use super::reloader::Reloader;
use super::settings::{self, Change, Part};
use crate::consumers::ConsumerReader;
use crate::project::Project;
use crate::sets::plan::SetPlan;
use crate::state::SIDECAR_TOKEN;
use crate::warnings;

pub struct ConsumerReloader {
    sets: SetPlan,
}

struct Running {
    sets: SetPlan,
    server: Arc<SyncServer>,
    /// The shared token does not come back if the consumers are removed again.
    has_had_consumers: Arc<AtomicBool>,
}

impl ConsumerReloader {
    /// Checks the consumers. If none is named, it makes the token that all sidecars share.
    pub fn load(project: &Project, sets: &SetPlan) -> Result<Self, Problem> {
        if project.config.consumers.is_empty() {
            project.state.token(&SIDECAR_TOKEN)?;
        }
        ConsumerReader { folder: project.folder.clone(), sets: sets.clone(), shared_token: None }
            .read(&project.config)?;
        Ok(Self { sets: sets.clone() })
    }

    /// Admits the consumers, and follows their files from now on.
    pub fn start(
        self,
        project: &Project,
        reloader: &Reloader,
        server: Arc<SyncServer>,
    ) -> Result<(), Problem> {
        settings::start(
            project,
            reloader,
            Running { sets: self.sets, server, has_had_consumers: Arc::default() },
        )
    }
}

impl Part for Running {
    const NAME: &str = "consumers";

    fn files(&self, project: &Project) -> Vec<PathBuf> {
        let own = project.config.consumers.values().map(|consumer| project.folder.join(&consumer.token_file));
        own.chain([project.state.path().join(SIDECAR_TOKEN.file)]).collect()
    }

    fn prepare(&self, project: &Project) -> Result<Change, Problem> {
        let has_consumers = !project.config.consumers.is_empty();
        let mut found = Vec::new();
        let mut shared_token = None;
        if !has_consumers && !self.has_had_consumers.load(Ordering::Relaxed) {
            shared_token = project.state.find(&SIDECAR_TOKEN).unwrap_or_else(|problem| {
                found.push(problem.help("until it is mended, no sidecar can connect").warning());
                None
            });
        }
        let reader = ConsumerReader { folder: project.folder.clone(), sets: self.sets.clone(), shared_token };
        let (consumers, more) = reader.read(&project.config)?;
        found.extend(more);
        let server = self.server.clone();
        let has_had_consumers = self.has_had_consumers.clone();
        Ok(Box::new(move || {
            warnings::log(&found);
            server.set_consumers(consumers);
            if has_consumers {
                has_had_consumers.store(true, Ordering::Relaxed);
                tracing::info!("read the consumers and their tokens");
            }
        }))
    }
}
