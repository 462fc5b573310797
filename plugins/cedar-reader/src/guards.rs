//! Finds the reads in a condition that no `has` guards.

use std::collections::BTreeSet;

use cedar_policy_core::ast::{BinaryOp, Expr, ExprKind, UnaryOp};

/// The decision's time, and what is always there behind the proxy or a gateway.
const ALWAYS_THERE: [&str; 7] = [
    "context.__now",
    "context.token",
    "context.request",
    "context.request.method",
    "context.request.path",
    "context.request.query",
    "context.request.headers",
];

/// The reads that are known to succeed, each as [`spelling`] gives it.
type Guarded = BTreeSet<String>;

/// Each unguarded read, with its spelling.
pub fn unguarded_reads(condition: &Expr) -> Vec<(String, &Expr)> {
    let mut found = Vec::new();
    visit(condition, &ALWAYS_THERE.into_iter().map(Into::into).collect(), &mut found);
    found
}

fn visit<'e>(expr: &'e Expr, guarded: &Guarded, found: &mut Vec<(String, &'e Expr)>) {
    let given = |test: &Expr, outcome| guarded | &shown_by(test, outcome);
    match expr.expr_kind() {
        ExprKind::And { left, right } => {
            visit(left, guarded, found);
            visit(right, &given(left, true), found);
        }
        ExprKind::Or { left, right } => {
            visit(left, guarded, found);
            visit(right, &given(left, false), found);
        }
        ExprKind::If { test_expr, then_expr, else_expr } => {
            visit(test_expr, guarded, found);
            visit(then_expr, &given(test_expr, true), found);
            visit(else_expr, &given(test_expr, false), found);
        }
        _ => {
            for operand in operands(expr) {
                visit(operand, guarded, found);
            }
            if can_be_absent(expr) && !guarded.contains(&spelling(expr)) {
                found.push((spelling(expr), expr));
            }
        }
    }
}

fn can_be_absent(expr: &Expr) -> bool {
    match expr.expr_kind() {
        ExprKind::GetAttr { expr: owner, attr } => {
            attr != "id" && !matches!(owner.expr_kind(), ExprKind::Record(_))
        }
        other => matches!(other, ExprKind::BinaryApp { op: BinaryOp::GetTag, .. }),
    }
}

/// The reads that must succeed if `test` has had this outcome.
fn shown_by(test: &Expr, outcome: bool) -> Guarded {
    match (test.expr_kind(), outcome) {
        (ExprKind::UnaryApp { op: UnaryOp::Not, arg }, _) => shown_by(arg, !outcome),
        (ExprKind::And { left, right }, true) | (ExprKind::Or { left, right }, false) => {
            &shown_by(left, outcome) | &shown_by(right, outcome)
        }
        (ExprKind::And { left, right } | ExprKind::Or { left, right }, _) => {
            &shown_by(left, outcome) & &shown_by(right, outcome)
        }
        (ExprKind::HasAttr { expr, attr }, true) => [member(&spelling(expr), attr)].into(),
        (ExprKind::ExtHasAttr { expr, attrs }, true) => {
            let mut path = spelling(expr);
            let mut extend = |name: &str| {
                path = member(&path, name);
                path.clone()
            };
            attrs.iter().map(|name| extend(name)).collect()
        }
        (ExprKind::BinaryApp { op: BinaryOp::HasTag, arg1, arg2 }, true) => [tag(arg1, arg2)].into(),
        _ => Guarded::new(),
    }
}

/// An expression as an author would write it.
fn spelling(expr: &Expr) -> String {
    match expr.expr_kind() {
        ExprKind::GetAttr { expr, attr } => member(&spelling(expr), attr),
        ExprKind::BinaryApp { op: BinaryOp::GetTag, arg1, arg2 } => tag(arg1, arg2),
        _ => expr.to_string(),
    }
}

fn member(owner: &str, name: &str) -> String {
    if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        format!("{owner}.{name}")
    } else {
        format!("{owner}[{name:?}]")
    }
}

fn tag(owner: &Expr, name: &Expr) -> String {
    format!("{}.getTag({})", spelling(owner), spelling(name))
}

/// The expressions directly below one.
pub fn operands(expr: &Expr) -> Vec<&Expr> {
    match expr.expr_kind() {
        ExprKind::Lit(_) | ExprKind::Var(_) | ExprKind::Slot(_) | ExprKind::Unknown(_) => Vec::new(),
        ExprKind::If { test_expr, then_expr, else_expr } => vec![test_expr, then_expr, else_expr],
        ExprKind::And { left, right } | ExprKind::Or { left, right } => vec![left, right],
        ExprKind::BinaryApp { arg1, arg2, .. } => vec![arg1, arg2],
        ExprKind::UnaryApp { arg: expr, .. }
        | ExprKind::GetAttr { expr, .. }
        | ExprKind::HasAttr { expr, .. }
        | ExprKind::ExtHasAttr { expr, .. }
        | ExprKind::Like { expr, .. }
        | ExprKind::Is { expr, .. } => vec![expr],
        ExprKind::ExtensionFunctionApp { args: items, .. } | ExprKind::Set(items) => items.iter().collect(),
        ExprKind::Record(members) => members.values().collect(),
    }
}
