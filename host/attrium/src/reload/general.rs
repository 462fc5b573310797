//! The part of the settings that every process has: the log's level, and all that waits for a restart.

use std::path::PathBuf;

use attrium_model::Problem;

use super::reloader::Reloader;
use super::settings::{self, Change, Part};
use crate::config::changes::{GENERAL, needing_restart};
use crate::config::root::Config;
use crate::project::Project;

struct General {
    started: Config,
}

/// Makes a process's reloader, with this part running.
pub fn start(project: &Project) -> Result<Reloader, Problem> {
    let reloader = Reloader::new(project.config.policies.poll.0);
    settings::follow(project, &reloader, General { started: project.config.clone() })?;
    Ok(reloader)
}

impl Part for General {
    const NAME: &str = GENERAL;

    fn files(&self, _: &Project) -> Vec<PathBuf> {
        Vec::new()
    }

    fn prepare(&self, project: &Project) -> Result<Change, Problem> {
        let names = needing_restart(&self.started, &project.config);
        let project = project.clone();
        Ok(Box::new(move || {
            if let Some(set_log_level) = &project.set_log_level {
                set_log_level(project.config.logging.level.0);
            }
            project.settings_status.set_needing_restart(names);
        }))
    }
}
