//! Opens the project of a server, on its last good settings if it keeps those and the present ones are refused.

use std::path::PathBuf;

use attrium_model::Problem;

use crate::config::changes::table_of;
use crate::config::root::Config;
use crate::failure::Failure;
use crate::last_good::{LastGood, refuse_if_empty};
use crate::project::{Project, runtime};
use crate::state::StateFolder;

/// In this variable, a process that has failed to start tells the one that replaces it why.
const REFUSAL_VARIABLE: &str = "ATTRIUM_FAILED_START";

/// `start_logging` is called with the settings that are chosen, before anything is logged.
pub fn open_project(
    folder: PathBuf,
    state: Option<PathBuf>,
    start_logging: impl FnOnce(&Config),
) -> Result<Project, Failure> {
    let last_good = LastGood::new(StateFolder::of_project(&folder, state.clone())).settings();
    let (config, refusal) = match (Project::read_config(&folder), last_good) {
        (Err(Failure::Check(problems)), Some(last_good)) => (last_good, problems.into_iter().next()),
        (Ok(config), Some(last_good)) => {
            let failed_start = std::env::var(REFUSAL_VARIABLE).ok().map(Problem::new);
            match failed_start.or(refuse_if_empty(&folder, &config).err()) {
                Some(problem) => (last_good, Some(problem)),
                None => (config, None),
            }
        }
        (config, _) => (config?, None),
    };
    start_logging(&config);
    attrium_transport::budget::set_size(config.server.request_memory.0);
    let state_folder = StateFolder::of_project(&folder, state.clone());
    let runtime =
        runtime()?.or_with_cache(|| state_folder.create().is_ok().then(|| state_folder.code_cache()));
    let project = Project::new(folder, state, config, runtime);
    if let Some(problem) = refusal {
        project.settings_status.refuse_at_start(&problem);
    }
    Ok(project)
}

/// If a start has failed on other settings than the last good ones, this replaces the process with one that takes those.
/// So nothing of the failed start is left: no socket, lock or thread. Otherwise it returns the failure.
pub fn start_again_on_last_good(project: &Project, failure: Failure) -> Failure {
    let is_other = |last_good: Config| table_of(&last_good) != table_of(&project.config);
    let may_fall_back = project.config.server.keep_last_good
        && project.settings_status.is_on_trial()
        && std::env::var_os(REFUSAL_VARIABLE).is_none()
        && project.last_good().settings().is_some_and(is_other);
    if let Failure::Check(problems) = &failure
        && let Some(problem) = problems.first().filter(|_| may_fall_back)
    {
        tracing::error!("cannot start again on the last good settings: {}", replace_process(problem));
    }
    failure
}

/// It returns only if it fails.
#[cfg(unix)]
fn replace_process(cause: &Problem) -> std::io::Error {
    use std::os::unix::process::CommandExt;
    let program = match std::env::current_exe() {
        Ok(program) => program,
        Err(error) => return error,
    };
    let mut command = std::process::Command::new(program);
    command.args(std::env::args_os().skip(1)).env(REFUSAL_VARIABLE, cause.one_line()).exec()
}

#[cfg(not(unix))]
fn replace_process(_: &Problem) -> std::io::Error {
    std::io::ErrorKind::Unsupported.into()
}
