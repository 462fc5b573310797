//! Finds the grants in a project's data that no template takes.

use std::collections::BTreeMap;

use attrium_model::{Grant, Location, Problem, Template};

use crate::project::Project;

/// How many templates' names are reported.
const MAX_REPORTED: usize = 50;

/// One warning for the first such grant of each template's name. This blocks.
pub fn misfits(project: &Project, templates: &[Template]) -> Result<Vec<Problem>, Problem> {
    let mut found = BTreeMap::new();
    project.seed_and_test_files()?.read_each(|path, entry| {
        let Some(grant) = Grant::of(&entry.key, &entry.attributes) else { return };
        if let Some(cause) = grant.misfit(entry.key.id(), templates).filter(|_| found.len() < MAX_REPORTED) {
            let location = Location { path: path.into(), line: Some(entry.line), column: None };
            let problem = Problem::located(location, cause).help("it denies every request that it matches");
            found.entry(grant.template).or_insert(problem.warning());
        }
    })?;
    Ok(found.into_values().collect())
}
