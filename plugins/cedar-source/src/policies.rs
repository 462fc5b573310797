//! Parses one file of policies and templates, and names each.

use cedar_policy_core::ast::{AnyId, Policy, PolicyID, PolicySet, Template};
use cedar_policy_core::est;
use cedar_policy_core::parser::{Loc, parse_policyset_and_also_return_policy_text};
use serde_json::Value;

use crate::source::{Problem, Source};

/// How deep an expression may be. Each `&&` or `||` in a row counts as a level.
const MAX_DEPTH: usize = 200;

/// A policy, or a template if it has slots.
pub struct NamedPolicy {
    /// Its `@id`. Without one, a policy has its file with its line, or in JSON with its key. A template has the name
    /// that Cedar's tools give it, such as `policy0`.
    pub name: String,
    pub policy: Template,
    /// Whether it is a template that its own file links.
    pub has_links: bool,
}

impl NamedPolicy {
    pub fn is_template(&self) -> bool {
        self.policy.slots().next().is_some()
    }
}

/// The file's policies and templates, in order. A link in the file is a policy, with its slots filled.
pub fn read_policies(source: Source) -> Result<Vec<NamedPolicy>, Vec<Problem>> {
    let parsed =
        if source.is_json() { parse_json(source).map_err(|problem| vec![problem])? } else { parse(source)? };
    let start = |place: Option<&Loc>| place.map_or(0, Loc::start);
    let annotation = "id".parse::<AnyId>().ok();
    let own_name = |template: &Template| Some(template.annotation(annotation.as_ref()?)?.val.to_string());
    let line_ends: Vec<usize> = source.text.match_indices('\n').map(|(at, _)| at).collect();

    let mut all = Vec::new();
    for policy in parsed.policies() {
        // A link has its template's annotations.
        let name = match own_name(policy.template()).filter(|_| policy.is_static()) {
            Some(own) => own,
            None if source.is_json() => format!("{}:{}", source.name, policy.id().as_ref()),
            None => {
                format!("{}:{}", source.name, line_ends.partition_point(|&end| end < start(policy.loc())) + 1)
            }
        };
        all.push(NamedPolicy { policy: with_slots_filled(policy, &name), name, has_links: false });
    }
    for template in parsed.templates() {
        let name = own_name(template).unwrap_or_else(|| template.id().as_ref().into());
        let has_links =
            parsed.get_linked_policies(template.id()).is_ok_and(|mut links| links.next().is_some());
        all.push(NamedPolicy { policy: template.new_id(PolicyID::from_string(&name)), name, has_links });
    }
    all.sort_by_key(|named| start(named.policy.loc()));
    Ok(all)
}

fn with_slots_filled(policy: &Policy, name: &str) -> Template {
    Template::new_shared(
        PolicyID::from_string(name),
        policy.loc().cloned(),
        policy.annotations_arc().clone(),
        policy.effect(),
        policy.principal_constraint(),
        policy.action_constraint().clone(),
        policy.resource_constraint(),
        policy.non_scope_constraints_arc().cloned(),
    )
}

fn parse(source: Source) -> Result<PolicySet, Vec<Problem>> {
    match parse_policyset_and_also_return_policy_text(source.text, Some(MAX_DEPTH)) {
        Ok((_, parsed)) => Ok(parsed),
        Err(errors) => Err(errors.iter().map(|error| source.problem(error)).collect()),
    }
}

/// Parses one policy, a list of them, or a set with its templates and links.
fn parse_json(source: Source) -> Result<PolicySet, Problem> {
    let malformed = |error| source.json_problem(&error);
    let outline: Value = serde_json::from_str(source.text).map_err(malformed)?;
    // The text is parsed again, since `outline` has no lines, and has lost any member that was given twice.
    let listed: Vec<est::Policy> = match outline {
        Value::Array(_) => serde_json::from_str(source.text).map_err(malformed)?,
        _ if outline.get("effect").is_some() => vec![serde_json::from_str(source.text).map_err(malformed)?],
        _ => {
            let set: est::PolicySet = serde_json::from_str(source.text).map_err(malformed)?;
            return set
                .try_into_ast_with_depth_limit(Some(MAX_DEPTH))
                .map_err(|error| source.problem(&error));
        }
    };
    let mut set = est::PolicySet::default();
    for (at, policy) in listed.into_iter().enumerate() {
        if policy.is_template() {
            set.templates.insert(PolicyID::from_string(format!("policy{at}")), policy);
        } else {
            set.static_policies.insert(PolicyID::from_string((at + 1).to_string()), policy);
        }
    }
    set.try_into_ast_with_depth_limit(Some(MAX_DEPTH)).map_err(|error| source.problem(&error))
}
