//! Checks rules against the schema.
//!
//! cedar-policy checks each rule for every kind of request that the schema has, which is too slow for thousands of
//! rules and hundreds of kinds. So a rule is first checked for only the kinds that its scope takes. Unless that finds it
//! faultless, cedar-policy has the last word.

use std::collections::HashMap;

use attrium_cedar_source::{Problem, Source};
use cedar_policy_core::ast::{
    ActionConstraint, EntityReference, EntityType, EntityUID, PolicySet, PrincipalOrResourceConstraint,
    Template,
};
use cedar_policy_core::validator::typecheck::{PolicyCheck, Typechecker};
use cedar_policy_core::validator::types::RequestEnv;
use cedar_policy_core::validator::{ValidationMode, Validator, confusable_string_checks};

use crate::time;

const MODE: ValidationMode = ValidationMode::Strict;

pub struct RuleChecker<'a> {
    validator: &'a Validator,
    /// The kinds of request, by their action.
    kinds: HashMap<EntityUID, Vec<RequestEnv<'a>>>,
}

impl<'a> RuleChecker<'a> {
    pub fn new(validator: &'a Validator) -> Self {
        let mut kinds = HashMap::<_, Vec<_>>::new();
        for kind in validator.schema().unlinked_request_envs(MODE) {
            if let Some(action) = kind.action_entity_uid().cloned() {
                kinds.entry(action).or_default().push(kind);
            }
        }
        Self { validator, kinds }
    }

    pub fn check(
        &self,
        rule: &Template,
        source: Source,
        problems: &mut Vec<Problem>,
        warnings: &mut Vec<Problem>,
    ) {
        if self.is_faultless(rule) {
            return;
        }
        let mut alone = PolicySet::new();
        problems.extend(alone.add_template(rule.clone()).err().map(|error| source.problem(&error)));
        let result = self.validator.validate(&alone, MODE);
        problems.extend(result.validation_errors().map(|error| with_help_on_time(source.problem(error))));
        warnings.extend(result.validation_warnings().map(|warning| source.problem(warning)));
    }

    /// Whether cedar-policy would have neither an error nor a warning. It may say no where that would have none.
    fn is_faultless(&self, rule: &Template) -> bool {
        let schema = self.validator.schema();
        let is_doubtful = rule.slots().next().is_some()
            || Validator::validate_entity_types(schema, rule).next().is_some()
            || Validator::validate_enum_entity(schema, rule).next().is_some()
            || Validator::validate_action_ids(schema, rule).next().is_some()
            || confusable_string_checks(std::iter::once(rule)).next().is_some();
        if is_doubtful {
            return false;
        }
        let checker = Typechecker::new(schema, MODE);
        let mut can_hold = false;
        for kind in self.kinds_for(rule.action_constraint()) {
            let is_taken = may_take(rule.principal_constraint().as_inner(), kind.principal_entity_type())
                && may_take(rule.resource_constraint().as_inner(), kind.resource_entity_type());
            if !is_taken {
                continue;
            }
            match checker.typecheck_by_single_request_env(rule, kind) {
                PolicyCheck::Success(_) => can_hold = true,
                PolicyCheck::Irrelevant(errors, _) if errors.is_empty() => {}
                _ => return false,
            }
        }
        can_hold
    }

    fn kinds_for(&self, scope: &ActionConstraint) -> Vec<&RequestEnv<'a>> {
        let mut actions: Vec<&EntityUID> = Vec::new();
        match scope {
            ActionConstraint::Any => actions.extend(self.kinds.keys()),
            ActionConstraint::Eq(action) => actions.push(action),
            ActionConstraint::In(groups) => {
                for group in groups {
                    let declared = self.validator.schema().get_action_id(group);
                    actions.push(group);
                    actions.extend(declared.into_iter().flat_map(|declared| declared.descendants()));
                }
            }
        }
        actions.into_iter().filter_map(|action| self.kinds.get(action)).flatten().collect()
    }
}

/// Whether a scope may take an entity of some type.
fn may_take(scope: &PrincipalOrResourceConstraint, entity_type: Option<&EntityType>) -> bool {
    use PrincipalOrResourceConstraint::{Eq, Is, IsIn};
    match scope {
        Eq(EntityReference::EUID(uid)) => entity_type.is_none_or(|own| own == uid.entity_type()),
        Is(wanted) | IsIn(wanted, _) => entity_type.is_none_or(|own| *own == **wanted),
        _ => true,
    }
}

fn with_help_on_time(mut problem: Problem) -> Problem {
    if problem.message.contains(&format!("`{}`", time::NOW)) {
        problem.help = Some(format!(
            "declare `{}: datetime` in the action's context; Attrium gives its value",
            time::NOW
        ));
    }
    problem
}
