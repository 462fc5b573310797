//! Opens the project of a server, on its last good settings if it keeps those and the present ones are refused.

use std::path::{Path, PathBuf};

use attrium_model::Problem;

use crate::config::root::Config;
use crate::failure::Failure;
use crate::last_good::LastGood;
use crate::offline::check::check_server_files;
use crate::project::{Project, runtime};
use crate::state::StateFolder;

/// `start_logging` is called with the settings that are chosen, before anything is logged.
pub async fn open_project(
    folder: PathBuf,
    state: Option<PathBuf>,
    start_logging: impl FnOnce(&Config),
) -> Result<Project, Failure> {
    let last_good = LastGood::new(StateFolder::of_project(&folder, state.clone())).settings();
    let (config, refusal) = match (Project::read_config(&folder), last_good) {
        (Err(Failure::Check(problems)), Some(last_good)) => (last_good, problems.into_iter().next()),
        (Ok(config), Some(last_good)) if config.server.keep_last_good && config.text != last_good.text => {
            match first_fault(&folder, &state, &config).await? {
                Some(problem) => (last_good, Some(problem)),
                None => (config, None),
            }
        }
        (config, _) => (config?, None),
    };
    start_logging(&config);
    let project = Project::new(folder, state, config, runtime()?);
    if let Some(problem) = refusal {
        project.settings_status.refuse_at_start(&problem);
    }
    Ok(project)
}

/// What is wrong with the files that some settings name, if anything.
async fn first_fault(
    folder: &Path,
    state: &Option<PathBuf>,
    config: &Config,
) -> Result<Option<Problem>, Problem> {
    let project =
        Project::new(folder.into(), state.clone(), config.clone(), attrium_runtime::Runtime::new(None)?);
    Ok(check_server_files(&project, &mut Vec::new()).await.err())
}
