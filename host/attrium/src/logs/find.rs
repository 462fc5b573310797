//! Finds a project's logs.

use std::path::Path;

use attrium_archive::Folder;
use attrium_model::Problem;

use crate::project::Project;

/// The logs in `from`, or else the project's own and those in its archive. The project's folder may itself be a log.
pub fn find(project: &Project, from: Option<&Path>) -> Result<Vec<Folder>, Problem> {
    let first = from.map_or_else(|| project.state.path().join("log"), Into::into);
    let mut logs = Folder::find(&first)?;
    if from.is_none() {
        logs.extend(Folder::find(&project.state.path().join("archive"))?);
        if logs.is_empty() {
            logs = Folder::find(&project.folder)?;
        }
    }
    if logs.is_empty() {
        return Err(Problem::in_file(&first, "there is no log here")
            .help("a server keeps one with `enabled = true` under [log]"));
    }
    Ok(logs)
}
