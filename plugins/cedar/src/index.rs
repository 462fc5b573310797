//! Finds, among many rules, the few that can apply to a request's principal and resource.
//!
//! A rule often begins with tests against constants, such as `principal in Team::"a"` or `resource.tenant == "t1"`. It
//! is filed under the rarest of them, and is passed over only where it would have been false with no error. Rules that
//! begin alike form a *family*. If anything that a family's tests read fails or is pending, all its rules are tried.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use cedar_policy_core::ast::{
    BinaryOp, EntityType, EntityUID, Expr, ExprKind, Literal, Value, ValueKind, Var,
};
use smol_str::SmolStr;

use crate::names::Uid;

/// Trying fewer rules than this costs less than looking them up, and an explanation can then name any of them.
const SMALLEST_FAMILY: usize = 16;

/// What the index may ask about a request. An answer is `None` if it fails or is pending.
pub trait Probes {
    fn entity(&self, var: Var) -> Uid;
    fn attribute(&mut self, var: Var, name: &SmolStr) -> Option<Value>;
    fn count_groups(&mut self, var: Var) -> Option<usize>;
    fn groups(&mut self, var: Var) -> Option<Rc<HashSet<EntityUID>>>;
}

/// A test of the principal or the resource, without the constant that it compares with.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Test {
    var: Var,
    kind: Kind,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Kind {
    Is(EntityType),
    Equals,
    In,
    AttributeEquals(SmolStr),
    AttributeContains(SmolStr),
}

struct Family {
    /// The tests that come first in each of its rules, each with all the constants that those give it.
    before: Vec<(Test, HashSet<Literal>)>,
    key: Test,
    by_constant: HashMap<Literal, Vec<usize>>,
    /// How many rules it has, and the first of them.
    size: usize,
    first: usize,
}

/// Some rules, by their numbers.
#[derive(Default)]
pub struct Index {
    families: Vec<Family>,
    others: Vec<usize>,
}

impl Index {
    pub fn new<'e>(rules: &[usize], condition_of: impl Fn(usize) -> Option<&'e Expr>) -> Self {
        let tests_of = |rule| condition_of(rule).map(leading_tests).unwrap_or_default();
        let mut counts = HashMap::<_, usize>::new();
        for test in rules.iter().flat_map(|rule| tests_of(*rule)) {
            *counts.entry(test).or_default() += 1;
        }

        let mut index = Self::default();
        let mut families = BTreeMap::new();
        for &rule in rules {
            let mut tests = tests_of(rule);
            let rarest = tests.iter().enumerate().min_by_key(|(_, test)| counts.get(*test));
            tests.truncate(rarest.map_or(0, |(at, _)| at + 1));
            let Some((key, constant)) = tests.pop() else {
                index.others.push(rule);
                continue;
            };
            let before = Vec::from_iter(tests.iter().map(|(test, _)| test.clone()));
            let family = families.entry((before, key)).or_insert_with_key(|(before, key)| Family {
                before: before.iter().map(|test| (test.clone(), HashSet::new())).collect(),
                key: key.clone(),
                by_constant: HashMap::new(),
                size: 0,
                first: rule,
            });
            for ((_, known), (_, constant)) in family.before.iter_mut().zip(tests) {
                known.insert(constant);
            }
            family.by_constant.entry(constant).or_default().push(rule);
            family.size += 1;
            family.first = family.first.min(rule);
        }
        for family in families.into_values() {
            if family.size < SMALLEST_FAMILY {
                index.others.extend(family.all());
            } else {
                index.families.push(family);
            }
        }
        index.others.sort_unstable();
        index
    }

    pub fn all(&self) -> impl Iterator<Item = usize> {
        self.families.iter().flat_map(Family::all).chain(self.others.iter().copied())
    }
}

/// The rules that may apply to a request, in their order. A family is looked into only when its first rule is due, so
/// that nothing is read for rules that are never reached.
pub struct Candidates<'a> {
    /// The variable of which nothing is known.
    open: Option<Var>,
    /// The next is at the end, in both. A rule may be there twice.
    rules: Vec<usize>,
    families: Vec<&'a Family>,
    last: Option<usize>,
}

impl<'a> Candidates<'a> {
    pub fn new(indexes: impl Iterator<Item = &'a Index>, open: Option<Var>) -> Self {
        let mut rules = Vec::new();
        let mut families = Vec::new();
        for index in indexes {
            rules.extend(index.others.iter().rev());
            families.extend(&index.families);
        }
        rules.sort_by_key(|rule| Reverse(*rule));
        families.sort_by_key(|family| Reverse(family.first));
        Self { open, rules, families, last: None }
    }

    /// The first rule that has been neither given nor ruled out.
    pub fn peek(&self) -> Option<usize> {
        self.rules.last().copied().into_iter().chain(self.families.last().map(|family| family.first)).min()
    }

    /// Takes a step. It gives no rule if it has only looked into a family, or passed a repeated rule.
    pub fn step(&mut self, probes: &mut impl Probes) -> Option<usize> {
        let due = self.peek()?;
        let Some(family) = self.families.pop_if(|family| family.first == due) else {
            return self.rules.pop().filter(|rule| self.last.replace(*rule) != Some(*rule));
        };
        match family.constants(self.open, probes) {
            Some(constants) => {
                self.rules.extend(constants.iter().filter_map(|one| family.by_constant.get(one)).flatten());
            }
            None => self.rules.extend(family.all()),
        }
        self.rules.sort_by_key(|rule| Reverse(*rule));
        None
    }
}

impl Family {
    fn all(&self) -> impl Iterator<Item = usize> {
        self.by_constant.values().flatten().copied()
    }

    /// The constants for which the key holds, or `None` if every rule must be tried.
    fn constants(&self, open: Option<Var>, probes: &mut impl Probes) -> Option<Vec<Literal>> {
        let reads_attribute =
            self.key.reads_attribute() || self.before.iter().any(|(test, _)| test.reads_attribute());
        for (test, known) in &self.before {
            // Going through the groups is worth it only if that may spare the read of an attribute.
            if test.kind == Kind::In && !reads_attribute && Some(test.var) != open {
                probes.count_groups(test.var)?;
            } else if !self.holding(test, open, probes)?.iter().any(|constant| known.contains(constant)) {
                return Some(Vec::new());
            }
        }
        self.holding(&self.key, open, probes)
    }

    /// The constants for which a test holds, unless they are unknown, or more than the rules.
    fn holding(&self, test: &Test, open: Option<Var>, probes: &mut impl Probes) -> Option<Vec<Literal>> {
        if Some(test.var) == open || (test.kind == Kind::In && probes.count_groups(test.var)? > self.size) {
            return None;
        }
        test.constants(probes)
    }
}

impl Test {
    fn reads_attribute(&self) -> bool {
        matches!(self.kind, Kind::AttributeEquals(_) | Kind::AttributeContains(_))
    }

    /// The constants for which it holds.
    fn constants(&self, probes: &mut impl Probes) -> Option<Vec<Literal>> {
        let entity = probes.entity(self.var);
        Some(match &self.kind {
            Kind::Is(wanted) => vec![(entity.entity_type() == wanted).into()],
            Kind::Equals => vec![Literal::EntityUID(entity)],
            Kind::In => {
                let groups = probes.groups(self.var)?;
                groups.iter().cloned().map(Literal::from).chain([Literal::EntityUID(entity)]).collect()
            }
            Kind::AttributeEquals(name) => Vec::from_iter(literal(&probes.attribute(self.var, name)?)),
            Kind::AttributeContains(name) => match probes.attribute(self.var, name)?.value_kind() {
                ValueKind::Set(items) => items.iter().filter_map(literal).collect(),
                _ => return None,
            },
        })
    }
}

fn literal(value: &Value) -> Option<Literal> {
    if let ValueKind::Lit(literal) = value.value_kind() { Some(literal.clone()) } else { None }
}

/// The operands of a row of `&&`, without those that say nothing.
pub fn conditions(expr: &Expr) -> Vec<&Expr> {
    match expr.expr_kind() {
        ExprKind::And { left, right } => [conditions(left), conditions(right)].concat(),
        ExprKind::Lit(Literal::Bool(true)) => Vec::new(),
        _ => vec![expr],
    }
}

/// The tests that a rule begins with, each with its constant.
fn leading_tests(condition: &Expr) -> Vec<(Test, Literal)> {
    conditions(condition).into_iter().map_while(as_test).collect()
}

fn as_test(expr: &Expr) -> Option<(Test, Literal)> {
    let (op, tested, constant) = match expr.expr_kind() {
        ExprKind::Is { expr, entity_type } => {
            return Some((Test { var: party(expr)?, kind: Kind::Is(entity_type.clone()) }, true.into()));
        }
        ExprKind::BinaryApp { op, arg1, arg2 } => match (arg1.expr_kind(), arg2.expr_kind()) {
            (_, ExprKind::Lit(constant)) => (*op, arg1, constant),
            (ExprKind::Lit(constant), _) if *op == BinaryOp::Eq => (*op, arg2, constant),
            _ => return None,
        },
        _ => return None,
    };
    let (owner, kind) = match (op, tested.expr_kind(), constant) {
        (BinaryOp::Eq, ExprKind::GetAttr { expr, attr }, _) => (expr, Kind::AttributeEquals(attr.clone())),
        (BinaryOp::Contains, ExprKind::GetAttr { expr, attr }, _) => {
            (expr, Kind::AttributeContains(attr.clone()))
        }
        (BinaryOp::Eq, ..) => (tested, Kind::Equals),
        (BinaryOp::In, _, Literal::EntityUID(_)) => (tested, Kind::In),
        _ => return None,
    };
    Some((Test { var: party(owner)?, kind }, constant.clone()))
}

/// The variable that an expression is, if it is the principal or the resource.
fn party(expr: &Expr) -> Option<Var> {
    match expr.expr_kind() {
        ExprKind::Var(var @ (Var::Principal | Var::Resource)) => Some(*var),
        _ => None,
    }
}
