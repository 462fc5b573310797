//! Finds, among many rules, the few that can apply to a request's principal and resource.
//!
//! A rule often begins with tests against constants, such as `principal in Team::"a"` or `resource.tenant == "t1"`. It
//! is filed under the rarest of them, and is passed over only where it would have been false with no error. Rules that
//! begin alike form a *family*. If anything that a family's tests read fails or is pending, all its rules are tried.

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
    /// The tests that come first in each of its rules.
    before: Vec<Test>,
    key: Test,
    by_constant: HashMap<Literal, Vec<usize>>,
    /// How many rules it has.
    size: usize,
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
        let mut families = BTreeMap::<_, HashMap<_, Vec<_>>>::new();
        for &rule in rules {
            let mut tests = tests_of(rule);
            let rarest = tests.iter().enumerate().min_by_key(|(_, test)| counts.get(*test));
            tests.truncate(rarest.map_or(0, |(at, _)| at + 1));
            let Some((key, constant)) = tests.pop() else {
                index.others.push(rule);
                continue;
            };
            let before = Vec::from_iter(tests.into_iter().map(|(test, _)| test));
            families.entry((before, key)).or_default().entry(constant).or_default().push(rule);
        }
        for ((before, key), by_constant) in families {
            let size = by_constant.values().map(Vec::len).sum();
            if size < SMALLEST_FAMILY {
                index.others.extend(by_constant.into_values().flatten());
            } else {
                index.families.push(Family { before, key, by_constant, size });
            }
        }
        index
    }

    pub fn all(&self) -> impl Iterator<Item = usize> {
        self.families.iter().flat_map(Family::all).chain(self.others.iter().copied())
    }

    /// Adds the rules that may apply to a request, in any order. Nothing is known of the `open` variable.
    pub fn add_candidates(&self, open: Option<Var>, probes: &mut impl Probes, found: &mut Vec<usize>) {
        found.extend(&self.others);
        for family in &self.families {
            match family.constants(open, probes) {
                Some(constants) => {
                    found.extend(constants.iter().filter_map(|one| family.by_constant.get(one)).flatten());
                }
                None => found.extend(family.all()),
            }
        }
    }
}

impl Family {
    fn all(&self) -> impl Iterator<Item = usize> {
        self.by_constant.values().flatten().copied()
    }

    /// The constants for which the key holds, or `None` if every rule must be tried.
    fn constants(&self, open: Option<Var>, probes: &mut impl Probes) -> Option<Vec<Literal>> {
        for test in &self.before {
            match &test.kind {
                _ if Some(test.var) == open => return None,
                Kind::Is(wanted) if probes.entity(test.var).entity_type() != wanted => {
                    return Some(Vec::new());
                }
                Kind::In => {
                    probes.count_groups(test.var)?;
                }
                _ => {
                    test.constants(probes)?;
                }
            }
        }
        if Some(self.key.var) == open
            || (self.key.kind == Kind::In && probes.count_groups(self.key.var)? > self.size)
        {
            return None;
        }
        self.key.constants(probes)
    }
}

impl Test {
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
