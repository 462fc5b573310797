//! Parses and validates policy files. A problem points at its file and line.

use std::collections::HashMap;

use attrium_cedar_source::{NamedPolicy, Problem as Located, Source, read_policies, read_schema};
use attrium_sdk::policy::{File, Problem, Span};
use cedar_policy_core::validator::Validator;

use crate::actions::Actions;
use crate::cedar::Cedar;
use crate::names::Types;
use crate::outputs;
use crate::rules::Rules;
use crate::time;
use crate::validate::RuleChecker;

const MAX_NAME_BYTES: usize = 256;

pub fn load(files: &[File]) -> Result<Cedar, Vec<Problem>> {
    let sources = files.iter().map(|file| Source::new(&file.name, &file.text));
    let (schemas, sources): (Vec<_>, Vec<_>) = sources.partition(|source| source.is_schema());
    let mut problems = Vec::new();
    let mut warnings = Vec::new();
    let mut policies = Vec::new();

    let schema = read_schema(&schemas, &mut warnings).map_err(|problem| for_host(vec![problem]))?;
    let validator = schema.map(Validator::new);
    let checker = validator.as_ref().map(RuleChecker::new);
    for source in sources {
        let named = match read_policies(source) {
            Ok(named) => named,
            Err(more) => {
                problems.extend(more);
                continue;
            }
        };
        for named in named {
            let source = named.place_in(source);
            if let Some(checker) = &checker {
                checker.check(&named.policy, source, &mut problems, &mut warnings);
            }
            policies.push((source, named));
        }
    }
    warnings.extend(policies.iter().filter_map(|(source, named)| numbered_template(source, named)));
    warnings.extend(policies.iter().filter_map(|(source, named)| outputs::warning(source, named)));
    let policies = without_namesakes(policies, &mut problems, &mut warnings);

    if !problems.is_empty() {
        return Err(for_host(problems));
    }
    let schema = validator.as_ref().map(|validator| validator.schema().clone());
    Ok(Cedar {
        uses_time: time::is_used(&policies, schema.as_ref()),
        actions: Actions::new(&policies, schema.as_ref()),
        rules: Rules::new(policies),
        schema,
        types: Types::default(),
        sets: Default::default(),
        warnings: for_host(warnings),
    })
}

/// Warns of a template that has only Cedar's number for a name. A new rule above it would hand its grants to another.
fn numbered_template(source: &Source, named: &NamedPolicy) -> Option<Located> {
    let has_number = named.name.strip_prefix("policy").is_some_and(|rest| rest.parse::<usize>().is_ok());
    let has_id = named.policy.annotations().any(|(key, _)| key.as_ref() == "id");
    if !named.is_template() || named.has_links || has_id || !has_number {
        return None;
    }
    let cause =
        format!("grants know this template as {:?}, which changes if a rule is added above it", named.name);
    Some(about_name(source, named, cause))
}

fn about_name(source: &Source, named: &NamedPolicy, cause: String) -> Located {
    let span = named.policy.loc().map_or((0, 0).into(), |place| place.span);
    let help = Some(r#"give each template a name of its own, as in @id("viewer")"#.into());
    Located { help, ..source.problem_at(span, cause) }
}

/// Leaves out the templates that share a name, since a grant could mean either. That is a fault, unless their own files
/// link them and so have a use for them.
fn without_namesakes(
    policies: Vec<(Source, NamedPolicy)>,
    problems: &mut Vec<Located>,
    warnings: &mut Vec<Located>,
) -> Vec<NamedPolicy> {
    let mut counts = HashMap::<String, usize>::new();
    for (_, template) in policies.iter().filter(|(_, named)| named.is_template()) {
        *counts.entry(template.name.clone()).or_default() += 1;
    }
    let mut kept = Vec::new();
    for (source, named) in policies {
        let cause = match counts.get(&named.name).filter(|_| named.is_template()) {
            Some(2..) => {
                format!("several templates have the name {:?}, so no grant can link them", named.name)
            }
            Some(_) if !(1..=MAX_NAME_BYTES).contains(&named.name.len()) => {
                format!("a template's name must have 1 to {MAX_NAME_BYTES} bytes")
            }
            _ => {
                kept.push(named);
                continue;
            }
        };
        let found = if named.has_links { &mut *warnings } else { &mut *problems };
        found.push(about_name(&source, &named, cause));
    }
    kept
}

fn for_host(problems: Vec<Located>) -> Vec<Problem> {
    let convert = |Located { message, help, file, offset, length }| Problem {
        message,
        help,
        span: Some(Span { file, offset, length }),
    };
    problems.into_iter().map(convert).collect()
}
