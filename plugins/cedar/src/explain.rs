//! Finds the rules that decided a request, or those that came closest to permitting it.
//!
//! It meets the rules in the order that `decide` does, and stops where that does, so it reads nothing new.

use std::cmp::Reverse;

use attrium_sdk::policy::{Attributes, Finding, Grant, Request, Stop};
use cedar_policy_core::ast::Expr;

use crate::cedar::Cedar;
use crate::decide::LazyGrants;
use crate::evaluate::Evaluation;
use crate::index::conditions;
use crate::names;
use crate::rules::Rule;

/// How many of the permits that do not hold are named.
const CLOSEST: usize = 5;

/// A rule's finding, and how far the rule came.
struct Attempt {
    finding: Finding,
    passed: usize,
    left: usize,
}

pub fn explain(cedar: &Cedar, request: &Request, attributes: &impl Attributes) -> Result<Vec<Finding>, Stop> {
    let mut evaluation = Evaluation::new(cedar, request, attributes)?;
    let has_permits = evaluation.misfit().is_none();
    let mut grants = LazyGrants::default();
    let mut deciding: Vec<Finding> = Vec::new();
    let mut others = Vec::new();
    for rule in evaluation.rules(None)? {
        if rule.permits && (!has_permits || deciding.first().is_some_and(|first| first.denies)) {
            break;
        }
        if rule.permits && !deciding.is_empty() && rule.outputs.is_none() {
            continue;
        }
        let (links, is_complete) = grants.links_of(rule, request, attributes);
        let mut is_linked = !is_complete;
        for grant in links {
            is_linked = true;
            let Some(attempt) = attempt(&mut evaluation, rule, grant) else { continue };
            let Finding { failed_at, error, .. } = &attempt.finding;
            if failed_at.is_none() || (error.is_some() && !rule.permits) {
                deciding.push(attempt.finding);
                break;
            }
            others.extend(Some(attempt).filter(|_| rule.permits));
        }
        if rule.permits && !is_linked {
            let failed_at = Some("a grant of this template".into());
            others.push(Attempt {
                finding: Finding { failed_at, ..finding(rule, None) },
                passed: 0,
                left: 1,
            });
        }
    }
    if !deciding.is_empty() {
        return Ok(deciding);
    }
    others.sort_by_key(|attempt| (attempt.finding.grant.is_none(), Reverse(attempt.passed), attempt.left));
    Ok(others.into_iter().take(CLOSEST).map(|attempt| attempt.finding).collect())
}

fn finding(rule: &Rule, grant: Option<&Grant>) -> Finding {
    Finding {
        rule: rule.name.clone(),
        grant: grant.map(|grant| grant.id.clone()),
        denies: !rule.permits,
        failed_at: None,
        error: None,
        paths: Vec::new(),
    }
}

/// Evaluates a rule one condition at a time. It gives `None` if the rule needs a value that is withheld.
fn attempt(
    evaluation: &mut Evaluation<impl Attributes>,
    rule: &Rule,
    grant: Option<&Grant>,
) -> Option<Attempt> {
    evaluation.begin_rule(grant).ok()?;
    evaluation.note_memberships();
    let conditions = conditions(&rule.condition);
    let mut finding = finding(rule, grant);
    let mut passed = 0;
    for condition in &conditions {
        match evaluation.holds(condition) {
            Ok(true) => {
                passed += 1;
                continue;
            }
            Ok(false) => {}
            Err(Stop::Error(cause)) => finding.error = Some(cause),
            Err(Stop::Pending) => return None,
        }
        finding.failed_at = Some(as_written(condition));
        break;
    }
    for (member, group) in evaluation.take_memberships() {
        let path = Vec::from_iter(evaluation.path(&member, &group).iter().map(names::entity));
        if path.len() > 1 && !finding.paths.contains(&path) {
            finding.paths.push(path);
        }
    }
    Some(Attempt { finding, passed, left: conditions.len() - passed })
}

/// An expression as its file has it, on one line. A scope, or a rule in JSON, has no such text.
pub fn as_written(expr: &Expr) -> String {
    let text =
        expr.source_loc().and_then(|place| place.snippet()).map_or_else(|| expr.to_string(), Into::into);
    Vec::from_iter(text.lines().map(str::trim)).join(" ")
}
