//! Parses one file of policies and templates, and names each.

use cedar_policy_core::ast::{AnyId, Policy, PolicyID, PolicySet, Template};
use cedar_policy_core::est;
use cedar_policy_core::parser::{Loc, parse_policyset_and_also_return_policy_text};
use serde_json::Value;

use crate::pieces::pieces;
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
    /// The byte of the file from which its spans count.
    start: usize,
}

impl NamedPolicy {
    /// The policy's file, for problems whose spans are the policy's own.
    pub fn place_in<'a>(&self, file: Source<'a>) -> Source<'a> {
        Source { start: self.start, ..file }
    }

    pub fn is_template(&self) -> bool {
        self.policy.slots().next().is_some()
    }
}

/// The file's policies and templates, in order. A link in the file is a policy, with its slots filled.
pub fn read_policies(source: Source) -> Result<Vec<NamedPolicy>, Vec<Problem>> {
    if source.is_json() {
        let parsed = parse_json(source).map_err(|problem| vec![problem])?;
        return Ok(name_each(&parsed, source, &[], 0));
    }
    let line_ends: Vec<usize> = source.text.match_indices('\n').map(|(at, _)| at).collect();
    let mut all = Vec::new();
    let mut problems = Vec::new();
    for (start, piece) in pieces(source.text) {
        let source = Source { start, ..source };
        match parse_policyset_and_also_return_policy_text(piece, Some(MAX_DEPTH)) {
            Ok((_, parsed)) => all.extend(name_each(&parsed, source, &line_ends, all.len())),
            Err(errors) => problems.extend(errors.iter().map(|error| source.problem(error))),
        }
    }
    if problems.is_empty() { Ok(all) } else { Err(problems) }
}

/// Names the policies of a piece of a file, which has `earlier` ones before it.
fn name_each(parsed: &PolicySet, source: Source, line_ends: &[usize], earlier: usize) -> Vec<NamedPolicy> {
    let Source { name: file, start, .. } = source;
    let offset = |place: Option<&Loc>| start + place.map_or(0, Loc::start);
    let annotation = "id".parse::<AnyId>().ok();
    let own_name = |template: &Template| Some(template.annotation(annotation.as_ref()?)?.val.to_string());

    let mut all = Vec::new();
    for policy in parsed.policies() {
        // A link has its template's annotations.
        let name = match own_name(policy.template()).filter(|_| policy.is_static()) {
            Some(own) => own,
            None if source.is_json() => format!("{file}:{}", policy.id().as_ref()),
            None => format!("{file}:{}", line_ends.partition_point(|&end| end < offset(policy.loc())) + 1),
        };
        all.push(NamedPolicy { policy: with_slots_filled(policy, &name), name, has_links: false, start });
    }
    for template in parsed.templates() {
        let name = own_name(template).unwrap_or_else(|| numbered_in_file(template.id().as_ref(), earlier));
        let has_links =
            parsed.get_linked_policies(template.id()).is_ok_and(|mut links| links.next().is_some());
        all.push(NamedPolicy {
            policy: template.new_id(PolicyID::from_string(&name)),
            name,
            has_links,
            start,
        });
    }
    all.sort_by_key(|named| offset(named.policy.loc()));
    all
}

/// The name that Cedar would give a policy in the whole file, from the one that it gave it in a piece.
fn numbered_in_file(name: &str, earlier: usize) -> String {
    match name.strip_prefix("policy").and_then(|number| number.parse::<usize>().ok()) {
        Some(number) if earlier > 0 => format!("policy{}", earlier + number),
        _ => name.into(),
    }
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
