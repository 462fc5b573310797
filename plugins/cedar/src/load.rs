//! Parses and validates policy files. A problem points at its file and line.

use attrium_sdk::policy::{File, Problem, Span};
use cedar_policy_core::ast::{AnyId, Policy, PolicyID, PolicySet};
use cedar_policy_core::extensions::Extensions;
use cedar_policy_core::parser::{Loc, parse_policyset_and_also_return_policy_text};
use cedar_policy_core::validator::{ValidationMode, Validator, ValidatorSchema};
use miette::Diagnostic;

use crate::names::Types;
use crate::{Cedar, Rules};

/// How deep an expression may be. Each `&&` or `||` in a row counts as a level.
const MAX_DEPTH: usize = 200;

pub fn load(files: &[File]) -> Result<Cedar, Vec<Problem>> {
    let is_schema = |file: &&File| file.name.to_ascii_lowercase().ends_with(".cedarschema");
    let (schemas, sources): (Vec<&File>, Vec<&File>) = files.iter().partition(is_schema);
    let mut problems = Vec::new();
    let mut warnings = Vec::new();
    let mut policies = Vec::new();

    let validator = match schemas[..] {
        [] => None,
        [file] if file.text.trim_start().starts_with('{') => {
            let help = "convert it with `cedar translate-schema --direction json-to-cedar`".to_owned();
            let span = Some(span(file, (0, 1).into()));
            return Err(vec![Problem {
                message: "a schema must be in Cedar's own syntax, not JSON".into(),
                help: Some(help),
                span,
            }]);
        }
        [file] => {
            let (schema, remarks) =
                ValidatorSchema::from_cedarschema_str(&file.text, Extensions::all_available())
                    .map_err(|error| vec![problem(file, &error)])?;
            warnings.extend(remarks.map(|remark| problem(file, &remark)));
            Some(Validator::new(schema))
        }
        [first, second, ..] => {
            let message = format!("{} and {} are both schemas; merge them into one", first.name, second.name);
            return Err(vec![Problem { span: Some(span(second, (0, 1).into())), ..Problem::new(message) }]);
        }
    };

    for file in sources {
        let parsed = match parse_policyset_and_also_return_policy_text(&file.text, Some(MAX_DEPTH)) {
            Ok((_, parsed)) => parsed,
            Err(errors) => {
                problems.extend(errors.iter().map(|error| problem(file, error)));
                continue;
            }
        };
        problems.extend(parsed.templates().map(|template| Problem {
            message: "a template applies to nothing until it is linked, and Attrium links none".into(),
            help: Some("test an attribute or a group instead, as in `principal in resource.editors`".into()),
            span: template.loc().map(|loc| span(file, loc.span)),
        }));
        let named = name_policies(file, parsed);
        if let Some(validator) = &validator {
            for (name, policy) in &named {
                let alone = PolicySet::singleton(policy.new_id(PolicyID::from_string(name)));
                let result = validator.validate(&alone, ValidationMode::Strict);
                problems.extend(result.validation_errors().map(|error| problem(file, error)));
                warnings.extend(result.validation_warnings().map(|warning| problem(file, warning)));
            }
        }
        policies.extend(named);
    }

    if !problems.is_empty() {
        return Err(problems);
    }
    let schema = validator.map(|validator| validator.schema().clone());
    let rules = Rules::new(policies, schema.as_ref()).map_err(|problem| vec![problem])?;
    Ok(Cedar { rules, schema, types: Types::default(), sets: Default::default(), warnings })
}

/// The file's policies in order, each under its `@id` or else its file and line.
fn name_policies(file: &File, parsed: PolicySet) -> Vec<(String, Policy)> {
    let start = |policy: &Policy| policy.loc().map_or(0, Loc::start);
    let id = "id".parse::<AnyId>().ok();
    let line_ends: Vec<usize> = file.text.match_indices('\n').map(|(at, _)| at).collect();
    let mut policies: Vec<Policy> = parsed.into_policies().collect();
    policies.sort_by_key(start);
    let name = |policy: &Policy| match id.as_ref().and_then(|id| policy.annotation(id)) {
        Some(annotation) => annotation.val.to_string(),
        None => format!("{}:{}", file.name, line_ends.partition_point(|&end| end < start(policy)) + 1),
    };
    policies.into_iter().map(|policy| (name(&policy), policy)).collect()
}

fn problem(file: &File, diagnostic: &dyn Diagnostic) -> Problem {
    let label = diagnostic.labels().and_then(|mut labels| labels.next());
    let help = diagnostic.help().map(|help| help.to_string());
    Problem {
        message: diagnostic.to_string().replace("the configured limit", "the limit"),
        help: help.or_else(|| label.as_ref()?.label().map(str::to_owned)),
        span: Some(span(file, label.map_or((0, 0).into(), |label| *label.inner()))),
    }
}

fn span(file: &File, span: miette::SourceSpan) -> Span {
    let narrow = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
    Span { file: file.name.clone(), offset: narrow(span.offset()), length: narrow(span.len()) }
}
