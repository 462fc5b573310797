//! `attrium check`.

use attrium::internal::offline::{self, Contents};
use attrium::internal::words::plural;
use attrium::internal::{Failure, Project};
use attrium_model::Problem;

use crate::report::{say, show_all};

pub async fn run(project: &Project, denies_warnings: bool) -> Result<(), Failure> {
    let mut warnings = Vec::new();
    let contents = offline::check(project, &mut warnings).await;
    show_all(&warnings);
    let folder = project.folder.display();
    let contents = contents?;
    if denies_warnings && !warnings.is_empty() {
        let count = plural(warnings.len(), "warning", "warnings");
        return Err(Problem::new(format_args!("{folder} has {count}, and --deny-warnings is given")).into());
    }
    match contents {
        Contents::DataOnly { entities } if project.config.policies.are_published() => {
            let entities = plural(entities, "entity", "entities");
            say(format_args!("{folder} is valid: {entities}, and the policies that are published."));
        }
        Contents::DataOnly { entities } => {
            let entities = plural(entities, "entity", "entities");
            say(format_args!(
                "{folder} is valid for an authority: {entities}. A sidecar would need policies/."
            ));
        }
        Contents::Whole { policy_files, routes, entities, tests } => {
            let policies = plural(policy_files, "policy file", "policy files");
            let routes = if routes > 0 { plural(routes, "route", "routes") + ", " } else { String::new() };
            let entities = plural(entities, "entity", "entities");
            let tests = plural(tests, "test", "tests");
            say(format_args!("{folder} is valid: {policies}, {routes}{entities} and {tests}."));
        }
    }
    Ok(())
}
