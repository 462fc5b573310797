//! The rules, indexed by action, so that a decision meets only those that can apply to it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use attrium_sdk::policy::{Action, Problem};
use cedar_policy_core::ast::{
    ActionConstraint, BinaryOp, Effect, EntityUID, Expr, ExprKind, Literal, Policy, Var,
};
use cedar_policy_core::validator::ValidatorSchema;

use crate::evaluate::{PARENTS, TAGS};
use crate::names;

/// One `permit` or `forbid`.
pub struct Rule {
    /// Its `@id`, or its file and line.
    pub name: String,
    pub permits: bool,
    /// The rule's scope and conditions. The constraint on the action is left out, since the index checks
    /// that.
    pub condition: Expr,
    reads: Vec<(Var, String)>,
}

#[derive(Default)]
pub struct Rules {
    /// The rules, with forbids first. If a forbid holds, the permits' attributes need not be read.
    rules: Vec<Rule>,
    any_action: Vec<usize>,
    equal_to: HashMap<EntityUID, Vec<usize>>,
    within: HashMap<EntityUID, Vec<usize>>,
    /// Every action that the rules or the schema name, by the name that a request gives it.
    actions: BTreeMap<String, Arc<EntityUID>>,
    /// The schema's action groups, by member.
    groups: HashMap<EntityUID, Rc<HashSet<EntityUID>>>,
}

impl Rules {
    pub fn new(
        mut policies: Vec<(String, Policy)>,
        schema: Option<&ValidatorSchema>,
    ) -> Result<Self, Problem> {
        let mut index = Self::default();
        for group in schema.into_iter().flat_map(ValidatorSchema::action_ids) {
            index.name(group.name())?;
            for member in group.descendants() {
                Rc::make_mut(index.groups.entry(member.clone()).or_default()).insert(group.name().clone());
            }
        }
        policies.sort_by_key(|(_, policy)| policy.effect() == Effect::Permit);
        for (at, (name, policy)) in policies.into_iter().enumerate() {
            for expr in policy.condition().subexpressions() {
                if let ExprKind::Lit(Literal::EntityUID(uid)) = expr.expr_kind()
                    && uid.is_action()
                {
                    index.name(uid)?;
                }
            }
            let under =
                |map: &mut HashMap<_, Vec<_>>, uid: &EntityUID| map.entry(uid.clone()).or_default().push(at);
            match policy.action_constraint() {
                ActionConstraint::Any => index.any_action.push(at),
                ActionConstraint::Eq(uid) => under(&mut index.equal_to, uid),
                ActionConstraint::In(uids) => {
                    for uid in uids {
                        under(&mut index.within, uid);
                    }
                }
            }
            let scope =
                Expr::and(policy.principal_constraint().as_expr(), policy.resource_constraint().as_expr());
            let condition = match policy.non_scope_constraints() {
                Some(conditions) => Expr::and(scope, conditions.clone()),
                None => scope,
            };
            let reads = condition.subexpressions().filter_map(read).collect();
            index.rules.push(Rule { name, permits: policy.effect() == Effect::Permit, condition, reads });
        }
        Ok(index)
    }

    fn name(&mut self, uid: &EntityUID) -> Result<(), Problem> {
        let known = self.actions.entry(names::id(uid).into()).or_insert_with(|| Arc::new(uid.clone()));
        if **known == *uid {
            return Ok(());
        }
        let help = "a request names an action without its namespace, so rename one of them".to_owned();
        Err(Problem { help: Some(help), ..Problem::new(format!("{known} and {uid} have the same name")) })
    }

    pub fn action(&self, name: &str) -> Option<Arc<EntityUID>> {
        self.actions.get(name).cloned()
    }

    /// Whether any rule says `action in …`.
    pub fn has_action_groups(&self) -> bool {
        !self.within.is_empty()
    }

    pub fn groups_of(&self, action: &EntityUID) -> Rc<HashSet<EntityUID>> {
        self.groups.get(action).cloned().unwrap_or_default()
    }

    /// The rules whose scope takes `action`, which is in `groups`.
    pub fn for_action<'r>(
        &'r self,
        action: &EntityUID,
        groups: &[EntityUID],
    ) -> impl Iterator<Item = &'r Rule> + use<'r> {
        let within = groups.iter().chain([action]).filter_map(|group| self.within.get(group));
        let lists = within.chain(self.equal_to.get(action)).chain([&self.any_action]);
        let mut found: Vec<usize> = lists.flatten().copied().collect();
        found.sort_unstable();
        found.dedup();
        found.into_iter().filter_map(|at| self.rules.get(at))
    }

    pub fn describe(&self) -> Vec<Action> {
        let describe = |name: &str, rules: Vec<&Rule>| {
            let of = |wanted: Var| {
                let all = rules.iter().flat_map(|rule| &rule.reads);
                let names: BTreeSet<&str> =
                    all.filter(|(var, _)| *var == wanted).map(|(_, name)| &**name).collect();
                Vec::from_iter(names)
            };
            Action::new(name, &of(Var::Principal), &of(Var::Resource))
        };
        let named = self.actions.iter().map(|(name, uid)| {
            let groups: Vec<_> = self.groups_of(uid).iter().cloned().collect();
            describe(name, self.for_action(uid, &groups).collect())
        });
        named
            .chain([describe("", self.any_action.iter().filter_map(|at| self.rules.get(*at)).collect())])
            .collect()
    }
}

/// The attribute that `expr` reads directly from a variable, if it does.
fn read(expr: &Expr) -> Option<(Var, String)> {
    let (owner, name) = match expr.expr_kind() {
        ExprKind::GetAttr { expr, attr } | ExprKind::HasAttr { expr, attr } => (expr, attr.as_str()),
        ExprKind::ExtHasAttr { expr, attrs } => (expr, attrs.first().as_str()),
        ExprKind::BinaryApp { op: BinaryOp::In, arg1, .. } => (arg1, PARENTS),
        ExprKind::BinaryApp { op: BinaryOp::HasTag | BinaryOp::GetTag, arg1, .. } => (arg1, TAGS),
        _ => return None,
    };
    match owner.expr_kind() {
        ExprKind::Var(var) => Some((*var, name.into())),
        _ => None,
    }
}
