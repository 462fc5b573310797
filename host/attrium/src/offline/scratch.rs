//! A sidecar on a throwaway store, which is seeded from the project's data.

use std::sync::Arc;

use attrium_authority::Authority;
use attrium_decision::{Decider, Decision, Detail, OwnTest, Policies};
use attrium_enforcement::authzen;
use attrium_enforcement::authzen::{Call, Endpoint, Reply};
use attrium_model::{Problem, Request};
use attrium_sources::SeedMode;
use attrium_store::Store;
use attrium_transport::Error;
use serde_json::Value;

use crate::assembly::authority::{AuthorityBuilder, Secrets};
use crate::assembly::sidecar;
use crate::assembly::sidecar::Embedded;
use crate::project::Project;
use crate::warnings;

/// A seeded store in a temporary folder, and the rest that an authority starts from.
pub(super) struct ScratchStore {
    pub store: Store,
    pub entities: u64,
    /// What was doubtful in the files.
    pub warnings: Vec<Problem>,
    builder: AuthorityBuilder,
    folder: tempfile::TempDir,
}

impl ScratchStore {
    pub async fn seed(project: &Project) -> Result<Self, Problem> {
        let failed = |error: &dyn std::fmt::Display| {
            Problem::new(format_args!("cannot make a temporary store: {error}"))
        };
        let folder = tempfile::tempdir().map_err(|error| failed(&error))?;
        let store =
            Store::sqlite(&folder.path().join("store.sqlite")).await.map_err(|error| failed(&error))?;
        let report = project.seed_and_test_files()?.seed(&store, SeedMode::Always).await?;
        let builder = AuthorityBuilder::load(project, Secrets::Optional)?;
        Ok(Self { store, entities: report.written, warnings: report.warnings, builder, folder })
    }
}

pub struct ScratchSidecar {
    decider: Arc<Decider>,
    authority: Authority,
    entities: u64,
    _folder: tempfile::TempDir,
}

impl ScratchSidecar {
    /// Starts the sidecar, and adds to `warnings`. If it fails, it reports the policies' and the data's faults together.
    pub async fn start(project: &Project, warnings: &mut Vec<Problem>) -> Result<Self, Vec<Problem>> {
        let (mut policies, scratch) = match (project.policies(), ScratchStore::seed(project).await) {
            (Ok(policies), Ok(scratch)) => (policies, scratch),
            (policies, scratch) => {
                return Err(policies.err().into_iter().flatten().chain(scratch.err()).collect());
            }
        };
        let ScratchStore { store, entities, warnings: about_files, builder, folder } = scratch;
        warnings.extend(policies.take_warnings());
        warnings.extend(about_files);
        warnings.extend(warnings::about_data(project, &store).await);
        let Embedded { decider, authority, .. } =
            sidecar::embedded(project, policies, store, builder).await.map_err(|problem| vec![problem])?;
        Ok(Self { decider, authority: authority.authority, entities, _folder: folder })
    }

    pub(super) fn policies(&self) -> Arc<Policies> {
        self.decider.policies()
    }

    pub(super) fn entities(&self) -> u64 {
        self.entities
    }

    pub async fn ask(&self, endpoint: Endpoint, request: Value, call: Call) -> Result<Reply, Error> {
        authzen::dispatch(&self.decider, endpoint, request, call).await
    }

    /// Decides a query to the data API, at a time in milliseconds since 1970 or else now.
    pub async fn query(
        &self,
        project: &Project,
        path: &str,
        input: &Value,
        time: Option<i64>,
    ) -> Result<Decision, Error> {
        let path = path.split('/').filter(|step| !step.is_empty()).map(String::from).collect();
        let request = Request { time, ..project.config.rego.for_queries().request(path, Some(input))? };
        authzen::evaluate(&self.decider, &request, Detail::Plain).await
    }

    pub(super) async fn run_own_tests(&self, policies: &Policies) -> Vec<OwnTest> {
        self.decider.run_own_tests(policies).await
    }

    pub async fn close(self) {
        self.decider.link().close().await;
        self.authority.close().await;
    }
}
