//! The rules, indexed by action and then by principal and resource, so that a decision meets only those that can apply to it.

use std::collections::{BTreeSet, HashMap};

use attrium_cedar_source::NamedPolicy;
use attrium_sdk::policy::{Action, Filter, Grant, Reach, Side, Template};
use cedar_policy_core::ast::{
    ActionConstraint, Effect, EntityReference, EntityUID, Expr, PrincipalOrResourceConstraint, Var,
};

use crate::actions::Actions;
use crate::index::{Candidates, Index};
use crate::outputs::{self, Outputs};
use crate::reads::attribute_read;

/// One `permit` or `forbid`.
pub struct Rule {
    /// Its `@id`, or its file and line.
    pub name: String,
    pub permits: bool,
    /// The rule's scope and conditions. The constraint on the action is left out, since the index checks
    /// that.
    pub condition: Expr,
    /// A template's slots.
    pub template: Option<Slots>,
    /// Its `@outputs`.
    pub outputs: Option<Outputs>,
    reads: Vec<(Var, String)>,
}

/// How a template's scope tests each slot that it has.
pub struct Slots {
    principal: Option<Reach>,
    resource: Option<Reach>,
}

impl Slots {
    /// The filter for a grant of the template, which is called `name`.
    pub fn granted(&self, name: &str) -> Filter {
        let [subject, resource] = [self.principal, self.resource].map(|reach| reach.unwrap_or(Reach::Itself));
        Filter::Granted { template: name.into(), subject, resource }
    }

    /// As [`Self::granted`], for the grants that name the entity on one side, and not a group that it is in.
    pub fn granted_directly(&self, name: &str, side: Side) -> Filter {
        let slots = match side {
            Side::Subject => Self { principal: None, resource: self.resource },
            Side::Resource => Self { principal: self.principal, resource: None },
        };
        slots.granted(name)
    }
}

fn slot_in(scope: &PrincipalOrResourceConstraint) -> Option<Reach> {
    use PrincipalOrResourceConstraint::{Eq, In, IsIn};
    match scope {
        Eq(EntityReference::Slot(_)) => Some(Reach::Itself),
        In(EntityReference::Slot(_)) | IsIn(_, EntityReference::Slot(_)) => Some(Reach::Nested),
        _ => None,
    }
}

impl Rule {
    /// Whether it is the template of a grant, which fills just its slots.
    pub fn takes(&self, grant: &Grant) -> bool {
        let fills = |slots: &Slots| {
            slots.principal.is_some() == grant.principal.is_some()
                && slots.resource.is_some() == grant.resource.is_some()
        };
        grant.template == self.name && self.template.as_ref().is_some_and(fills)
    }
}

#[derive(Default)]
pub struct Rules {
    /// The rules, with forbids first. If a forbid holds, the permits' attributes need not be read.
    rules: Vec<Rule>,
    has_permits_with_outputs: bool,
    any_action: Index,
    equal_to: HashMap<EntityUID, Index>,
    within: HashMap<EntityUID, Index>,
}

impl Rules {
    pub fn new(mut policies: Vec<NamedPolicy>) -> Self {
        let mut rules = Vec::with_capacity(policies.len());
        let mut any_action = Vec::new();
        let mut equal_to = HashMap::new();
        let mut within = HashMap::new();
        policies.sort_by_key(|named| named.policy.effect() == Effect::Permit);
        for (at, named) in policies.into_iter().enumerate() {
            let outputs = outputs::of(&named).unwrap_or_default();
            let NamedPolicy { name, policy, .. } = named;
            let under =
                |map: &mut HashMap<_, Vec<_>>, uid: &EntityUID| map.entry(uid.clone()).or_default().push(at);
            match policy.action_constraint() {
                ActionConstraint::Any => any_action.push(at),
                ActionConstraint::Eq(uid) => under(&mut equal_to, uid),
                ActionConstraint::In(uids) => {
                    for uid in uids {
                        under(&mut within, uid);
                    }
                }
            }
            let scope =
                Expr::and(policy.principal_constraint().as_expr(), policy.resource_constraint().as_expr());
            let condition = match policy.non_scope_constraints() {
                Some(conditions) => Expr::and(scope, conditions.clone()),
                None => scope,
            };
            let reads = condition.subexpressions().filter_map(attribute_read).collect();
            let principal = slot_in(policy.principal_constraint().as_inner());
            let resource = slot_in(policy.resource_constraint().as_inner());
            let template = principal.or(resource).map(|_| Slots { principal, resource });
            rules.push(Rule {
                name,
                permits: policy.effect() == Effect::Permit,
                condition,
                template,
                outputs,
                reads,
            });
        }
        let index = |numbers: &[usize]| Index::new(numbers, |at| rules.get(at).map(|rule| &rule.condition));
        let index_each = |by_action: HashMap<_, Vec<usize>>| {
            by_action.into_iter().map(|(action, numbers)| (action, index(&numbers))).collect()
        };
        Self {
            has_permits_with_outputs: rules.iter().any(|rule| rule.permits && rule.outputs.is_some()),
            any_action: index(&any_action),
            equal_to: index_each(equal_to),
            within: index_each(within),
            rules,
        }
    }

    pub fn templates(&self) -> Vec<Template> {
        let declare = |rule: &Rule| {
            let Slots { principal, resource } = rule.template.as_ref()?;
            Some(Template {
                name: rule.name.clone(),
                has_principal: principal.is_some(),
                has_resource: resource.is_some(),
            })
        };
        self.rules.iter().filter_map(declare).collect()
    }

    /// Whether a permit may still matter once another holds.
    pub fn has_permits_with_outputs(&self) -> bool {
        self.has_permits_with_outputs
    }

    /// Whether any rule says `action in …`.
    pub fn has_action_groups(&self) -> bool {
        !self.within.is_empty()
    }

    /// The indexes of the rules whose scope takes `action`, which is in `groups`.
    fn indexes<'r, 'q>(
        &'r self,
        action: &'q EntityUID,
        groups: &'q [EntityUID],
    ) -> impl Iterator<Item = &'r Index> + use<'r, 'q> {
        let within = groups.iter().chain([action]).filter_map(|group| self.within.get(group));
        within.chain(self.equal_to.get(action)).chain([&self.any_action])
    }

    /// The rules that may apply to a request for `action`, which is in `groups`.
    pub fn candidates(&self, action: &EntityUID, groups: &[EntityUID], open: Option<Var>) -> Candidates<'_> {
        Candidates::new(self.indexes(action, groups), open)
    }

    pub fn get(&self, number: usize) -> Option<&Rule> {
        self.rules.get(number)
    }

    pub fn describe(&self, actions: &Actions) -> Vec<Action> {
        let describe = |name: &str, rules: Vec<&Rule>| {
            let of = |wanted: Var| {
                let all = rules.iter().flat_map(|rule| &rule.reads);
                let names: BTreeSet<&str> =
                    all.filter(|(var, _)| *var == wanted).map(|(_, name)| &**name).collect();
                Vec::from_iter(names)
            };
            Action::new(name, &of(Var::Principal), &of(Var::Resource))
        };
        let named = actions.named().map(|(name, uids)| {
            let rules = uids.iter().flat_map(|uid| {
                let groups: Vec<_> = actions.groups_of(uid).iter().cloned().collect();
                Vec::from_iter(self.indexes(uid, &groups).flat_map(Index::all))
            });
            describe(name, rules.filter_map(|at| self.rules.get(at)).collect())
        });
        named
            .chain([describe("", self.any_action.all().filter_map(|at| self.rules.get(at)).collect())])
            .collect()
    }
}
