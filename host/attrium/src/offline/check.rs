//! Validates a project's settings, policies, data and tests, and the databases that it follows.

use attrium_decision::Policies;
use attrium_model::Problem;

use super::scratch::{ScratchSidecar, ScratchStore};
use super::{cases, links, mismatches, own_tests};
use crate::assembly::gate::GateBuilder;
use crate::consumers::ConsumerReader;
use crate::project::Project;
use crate::reload::signers::Signers;
use crate::reload::tokens::Tokens;
use crate::sets::plan::SetPlan;
use crate::{databases, warnings};

/// What a valid project holds.
pub enum Contents {
    /// It has no policies, so only an authority can serve it, or a sidecar that takes published ones.
    DataOnly {
        entities: u64,
    },
    Whole {
        policy_files: usize,
        routes: usize,
        entities: u64,
        tests: usize,
    },
}

/// Reads the files that only a server needs: certificates, issuers' keys and token files.
async fn check_server_files(project: &Project, found: &mut Vec<Problem>) -> Result<(), Problem> {
    project.config.server.tls.as_ref().map(|files| project.identity(files)).transpose()?;
    if project.config.policies.are_published() {
        Signers::read(project)?;
    }
    GateBuilder::check(project).await?;
    Tokens::check(project, found);
    // A fault in the sets is reported with the data.
    if let Ok(sets) = SetPlan::load(&project.folder, &project.config) {
        let reader = ConsumerReader { folder: project.folder.clone(), sets, shared_token: None };
        found.extend(reader.read(&project.config)?.1);
    }
    Ok(())
}

/// Checks a project, and adds its warnings to `found`.
pub async fn check(project: &Project, found: &mut Vec<Problem>) -> Result<Contents, Vec<Problem>> {
    let contents = check_files(project, found).await;
    let lacks = databases::check(project, found).await;
    if lacks.is_empty() { contents } else { Err(contents.err().into_iter().flatten().chain(lacks).collect()) }
}

async fn check_files(project: &Project, found: &mut Vec<Problem>) -> Result<Contents, Vec<Problem>> {
    found.extend(warnings::about_gate(project));
    let server_files = check_server_files(project, found).await;
    if project.only_holds_data() {
        let scratch = server_files.and(ScratchStore::seed(project).await).map_err(|problem| vec![problem])?;
        found.extend(scratch.warnings);
        found.extend(warnings::about_data(project, &scratch.store).await);
        scratch.store.close().await;
        return Ok(Contents::DataOnly { entities: scratch.entities });
    }

    let mut shadow: Policies = project.shadow_loader().load()?;
    found.extend(shadow.take_warnings());
    let sidecar = ScratchSidecar::start(project, found).await;
    let cases = cases::find(project);
    let (sidecar, cases) = match (sidecar, cases) {
        (Ok(sidecar), Ok(cases)) if server_files.is_ok() => (sidecar, cases),
        (sidecar, cases) => {
            return Err(sidecar
                .err()
                .into_iter()
                .flatten()
                .chain(cases.err())
                .chain(server_files.err())
                .collect());
        }
    };
    found.extend(cases.iter().flat_map(cases::Case::warnings));
    found.extend(warnings::about_actions(project, &sidecar.policies()));
    match mismatches::find(project, &sidecar.policies()) {
        Ok(more) => found.extend(more),
        Err(problem) => found.push(problem.help("the rules were not compared with the data").warning()),
    }
    found.extend(warnings::about_templates(project, &sidecar.policies()));
    found.extend(links::misfits(project, sidecar.policies().templates()).map_err(|problem| vec![problem])?);
    let with_tests = own_tests::load_with_test_files(project)?;
    let contents = Contents::Whole {
        policy_files: sidecar.policies().files(),
        routes: project.config.route_table.len(),
        entities: sidecar.entities(),
        tests: cases.len() + with_tests.as_ref().unwrap_or(&sidecar.policies()).own_tests(),
    };
    sidecar.close().await;
    Ok(contents)
}
