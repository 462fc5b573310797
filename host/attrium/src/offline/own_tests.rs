//! Runs the tests that are written in Rego, beside the rules or in the tests folder.

use attrium_decision::{OwnTest, Policies};
use attrium_model::Problem;
use attrium_runtime::TestStatus;

use super::scratch::ScratchSidecar;
use crate::project::Project;

/// The project's policies with the Rego of its tests folder, if both have any. This blocks.
pub(super) fn load_with_test_files(project: &Project) -> Result<Option<Policies>, Vec<Problem>> {
    let files = project.rego_test_files().map_err(|problem| vec![problem])?;
    if files.is_empty() {
        return Ok(None);
    }
    project.live_loader().load_with_tests(&files)
}

/// Runs them on a sidecar's entities, and adds a warning for each that passes in a way that a server would not take.
pub(super) async fn run(
    project: &Project,
    sidecar: &ScratchSidecar,
    warnings: &mut Vec<Problem>,
) -> Result<Vec<OwnTest>, Vec<Problem>> {
    let policies = load_with_test_files(project)?.map_or_else(|| sidecar.policies(), Into::into);
    let results = sidecar.run_own_tests(&policies).await;
    for OwnTest { name, message, .. } in results.iter().filter(|result| result.status == TestStatus::Passed) {
        warnings.extend(
            message
                .as_ref()
                .map(|message| Problem::new(format_args!("{name} passes, but {message}")).warning()),
        );
    }
    Ok(results)
}
