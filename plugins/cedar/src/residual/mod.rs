//! Evaluates the rules with the subject or the resource unknown. What is left of each is a filter on that entity.
//!
//! Every part of a rule that does not reach the open entity is evaluated as in a decision.

mod operand;
mod operators;
mod truth;
mod walk;

use attrium_sdk::policy::{Attributes, Filter, Request, Rule, Side, Stop};
use cedar_policy_core::ast::Var;

use self::operand::listed_entities;
use self::walk::Walk;
use crate::cedar::Cedar;
use crate::evaluate::Evaluation;
use crate::outputs::{self, Outputs};

pub fn rules(
    cedar: &Cedar,
    request: &Request,
    open: Side,
    attributes: &impl Attributes,
) -> Result<Vec<Rule>, Stop> {
    let mut request = request.clone();
    let (var, entity) = match open {
        Side::Subject => (Var::Principal, &mut request.subject),
        Side::Resource => (Var::Resource, &mut request.resource),
    };
    let (open_type, _) = cedar.types.uid(&entity.type_, "")?.components();
    // Only the ids that an enumeration lists fit the schema, and the request must fit it to be permitted.
    let mut fits = Filter::from(true);
    let schema = cedar.schema.as_ref();
    if let Some(listed) = listed_entities(&open_type, schema) {
        entity.id = listed.first().map(|first| first.id.clone()).unwrap_or_default();
        let values = listed.into_iter().map(Into::into).collect();
        fits = Filter::Equals { path: Vec::new(), values };
    }

    let evaluation = Evaluation::new(cedar, &request, attributes)?;
    let has_permits = evaluation.misfit().is_none();
    let mut walk = Walk {
        evaluation,
        schema,
        open: var,
        open_type: &open_type,
        granted_directly: false.into(),
        failure: None,
    };
    let mut rules = Vec::new();
    let mut permits_with_outputs = Vec::new();
    let mut is_pending = false;
    let mut failure = None;
    for rule in walk.evaluation.rules(Some(var))?.into_iter().filter(|rule| has_permits || !rule.permits) {
        walk.evaluation.begin_rule(None)?;
        let permitting_slots = rule.template.as_ref().filter(|_| rule.permits);
        walk.granted_directly =
            permitting_slots.map_or(false.into(), |slots| slots.granted_directly(&rule.name, open));
        // The next rules still run, so that one fetch brings what they need too.
        let Ok(truth) = walk.truth(&rule.condition) else {
            is_pending = true;
            continue;
        };
        let cause = walk.failure.take().filter(|_| !walk.evaluation.failed_for_lack_of_data());
        if let Some(cause) =
            cause.filter(|_| !rule.permits && rule.template.is_none() && truth.always_fails())
        {
            failure = Some(format!("forbid {} failed: {cause}", rule.name));
            continue;
        }
        let mut parts = if rule.permits { vec![truth.yes, fits.clone()] } else { vec![!truth.no] };
        parts.extend(rule.template.as_ref().map(|slots| slots.granted(&rule.name)));
        let filter = Filter::all(parts);
        if filter.constant() != Some(false) {
            if let Some(outputs) = rule.outputs.as_ref().filter(|_| rule.permits) {
                rules.extend(denial_for_conflict(&rule.name, outputs, &filter, &permits_with_outputs));
                permits_with_outputs.push((outputs, filter.clone()));
            }
            rules.push(Rule { name: rule.name.clone(), denies: !rule.permits, filter });
        }
    }
    // As in a decision, a `forbid` that holds comes before one that fails.
    let denies_all = rules.iter().any(|rule| rule.denies && rule.filter.constant() == Some(true));
    match failure {
        _ if is_pending => Err(Stop::Pending),
        Some(failure) if !denies_all => Err(Stop::Error(failure)),
        _ => Ok(rules),
    }
}

/// Denies the entities for which a permit holds together with an earlier one whose outputs conflict with its own. A
/// decision fails on those.
fn denial_for_conflict(
    name: &str,
    outputs: &Outputs,
    filter: &Filter,
    earlier: &[(&Outputs, Filter)],
) -> Option<Rule> {
    let conflicting = earlier.iter().filter(|(other, _)| outputs::conflict(other, outputs));
    let filter = Filter::all([Filter::any(conflicting.map(|(_, filter)| filter.clone())), filter.clone()]);
    (filter.constant() != Some(false)).then(|| Rule::deny(name, filter))
}
