//! Lists the types, entities and attributes that rules name, each with the first place that does.

use std::collections::HashSet;

use cedar_policy_core::ast::{
    BinaryOp, Effect, EntityReference, Expr, ExprKind, Literal, PrincipalOrResourceConstraint, Template,
    UnaryOp, Var,
};
use serde_json::{Value, json};

use crate::guards::{operands, unguarded_reads};

pub struct Survey {
    looks_for_guards: bool,
    seen: HashSet<String>,
    findings: Vec<Value>,
}

/// The rule that is being surveyed.
#[derive(Clone, Copy)]
struct Rule<'a> {
    file: &'a str,
    policy: &'a Template,
}

/// What a rule takes a value to be, in the words of `attrium_model::survey::ValueKind`.
type UsedAs = Option<&'static str>;

impl Survey {
    pub fn new(looks_for_guards: bool) -> Self {
        Self { looks_for_guards, seen: HashSet::new(), findings: Vec::new() }
    }

    pub fn add(&mut self, file: &str, policy: &Template) {
        let rule = Rule { file, policy };
        let scope = [
            policy.principal_constraint().as_expr(),
            policy.action_constraint().as_expr(),
            policy.resource_constraint().as_expr(),
        ];
        for expr in scope.iter().chain(policy.non_scope_constraints()) {
            self.visit(rule, expr, Some("boolean"));
        }
        if self.looks_for_guards && policy.effect() == Effect::Forbid {
            for (read, expr) in policy.non_scope_constraints().into_iter().flat_map(unguarded_reads) {
                self.note(rule, expr, json!({"unguarded": {"read": read}}));
            }
        }
    }

    pub fn into_json(self) -> Value {
        self.findings.into()
    }

    fn visit(&mut self, rule: Rule, expr: &Expr, used_as: UsedAs) {
        match expr.expr_kind() {
            ExprKind::Lit(Literal::EntityUID(uid)) => {
                let id: &str = uid.eid().as_ref();
                self.note(rule, expr, json!({"entity": {"type": uid.entity_type().to_string(), "id": id}}));
            }
            ExprKind::Is { entity_type, .. } => {
                self.note(rule, expr, json!({"type": {"name": entity_type.to_string()}}));
            }
            ExprKind::GetAttr { expr: owner, attr } => self.note_read(rule, expr, owner, attr, used_as),
            ExprKind::HasAttr { expr: owner, attr } => self.note_read(rule, expr, owner, attr, None),
            ExprKind::ExtHasAttr { expr: owner, attrs } => {
                self.note_read(rule, expr, owner, attrs.first(), None)
            }
            ExprKind::BinaryApp { op: BinaryOp::In, arg1, .. }
                if !matches!(arg1.expr_kind(), ExprKind::Var(Var::Action)) =>
            {
                self.note_read(rule, expr, arg1, "parents", None);
            }
            ExprKind::BinaryApp { op, arg1, arg2 } => self.note_items(rule, *op, arg1, arg2),
            _ => {}
        }
        for (at, operand) in operands(expr).into_iter().enumerate() {
            self.visit(rule, operand, operand_kind(expr, at, used_as));
        }
    }

    fn note_read(&mut self, rule: Rule, expr: &Expr, owner: &Expr, name: &str, used_as: UsedAs) {
        if !is_callers(owner) {
            self.note(
                rule,
                expr,
                json!({"read": {"type": type_of(rule, owner), "name": name, "used_as": used_as}}),
            );
        }
    }

    /// Notes what kind of item a rule looks for in an attribute that is a list.
    fn note_items(&mut self, rule: Rule, op: BinaryOp, list: &Expr, sought: &Expr) {
        let kind = match (op, sought.expr_kind()) {
            (BinaryOp::Contains, _) => evident_kind(sought),
            (BinaryOp::ContainsAny | BinaryOp::ContainsAll, ExprKind::Set(items)) => {
                items.first().and_then(evident_kind)
            }
            _ => None,
        };
        if let (Some(kind), ExprKind::GetAttr { expr: owner, attr }) = (kind, list.expr_kind())
            && !is_callers(owner)
        {
            self.note(
                rule,
                list,
                json!({"item": {"type": type_of(rule, owner), "name": attr.as_str(), "used_as": kind}}),
            );
        }
    }

    fn note(&mut self, rule: Rule, expr: &Expr, mention: Value) {
        if self.seen.insert(mention.to_string()) {
            let span = expr.source_loc().or(rule.policy.loc()).map_or((0, 0).into(), |loc| loc.span);
            let finding =
                json!({"file": rule.file, "offset": span.offset(), "length": span.len(), "mention": mention});
            self.findings.push(finding);
        }
    }
}

/// Whether an expression is the context or a part of it, which the data says nothing of.
fn is_callers(expr: &Expr) -> bool {
    match expr.expr_kind() {
        ExprKind::GetAttr { expr, .. } => is_callers(expr),
        other => matches!(other, ExprKind::Var(Var::Context) | ExprKind::Record(_)),
    }
}

/// The type of an entity, where the rule fixes it.
fn type_of(rule: Rule, entity: &Expr) -> Option<String> {
    match entity.expr_kind() {
        ExprKind::Var(Var::Principal) => scope_type(rule.policy.principal_constraint().as_inner()),
        ExprKind::Var(Var::Resource) => scope_type(rule.policy.resource_constraint().as_inner()),
        ExprKind::Lit(Literal::EntityUID(uid)) => Some(uid.entity_type().to_string()),
        _ => None,
    }
}

fn scope_type(scope: &PrincipalOrResourceConstraint) -> Option<String> {
    use PrincipalOrResourceConstraint::{Eq, Is, IsIn};
    match scope {
        Is(kind) | IsIn(kind, _) => Some(kind.to_string()),
        Eq(EntityReference::EUID(uid)) => Some(uid.entity_type().to_string()),
        _ => None,
    }
}

/// What an expression, which is itself `used_as`, takes its operand number `at` to be.
fn operand_kind(expr: &Expr, at: usize, used_as: UsedAs) -> UsedAs {
    match expr.expr_kind() {
        ExprKind::If { .. } if at > 0 => used_as,
        ExprKind::If { .. } | ExprKind::And { .. } | ExprKind::Or { .. } => Some("boolean"),
        ExprKind::UnaryApp { op: UnaryOp::Not, .. } => Some("boolean"),
        ExprKind::UnaryApp { op: UnaryOp::Neg, .. } => Some("number"),
        ExprKind::UnaryApp { op: UnaryOp::IsEmpty, .. } => Some("list"),
        ExprKind::Like { .. } => Some("text"),
        ExprKind::BinaryApp { op, arg1, arg2 } => {
            let other = if at == 0 { arg2 } else { arg1 };
            match (op, other.expr_kind()) {
                // Of two attributes that are ordered, neither says whether they are numbers or times.
                (BinaryOp::Less | BinaryOp::LessEq, ExprKind::GetAttr { .. }) => Some("ordered"),
                (BinaryOp::Eq, ExprKind::GetAttr { .. }) => evident_kind(other).or(Some("compared")),
                (BinaryOp::Eq | BinaryOp::Less | BinaryOp::LessEq, _) => evident_kind(other),
                (BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul, _) => Some("number"),
                (BinaryOp::Contains, ExprKind::Set(items)) if at == 1 => {
                    let first = evident_kind(items.first()?);
                    first.filter(|_| items.iter().all(|item| evident_kind(item) == first))
                }
                (BinaryOp::Contains, _) if at == 1 => None,
                (BinaryOp::Contains | BinaryOp::ContainsAll | BinaryOp::ContainsAny, _) => Some("list"),
                (BinaryOp::In | BinaryOp::HasTag | BinaryOp::GetTag, _) => None,
            }
        }
        _ => None,
    }
}

/// The kind of an expression's value, where that needs no data.
fn evident_kind(expr: &Expr) -> UsedAs {
    match expr.expr_kind() {
        ExprKind::Lit(Literal::Bool(_)) => Some("boolean"),
        ExprKind::Lit(Literal::Long(_)) => Some("number"),
        ExprKind::BinaryApp { op: BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul, .. } => Some("number"),
        ExprKind::Lit(Literal::String(_)) => Some("text"),
        ExprKind::Lit(Literal::EntityUID(_)) | ExprKind::Var(Var::Principal | Var::Resource) => {
            Some("entity")
        }
        ExprKind::Set(_) => Some("list"),
        ExprKind::GetAttr { expr, attr } if attr == "id" && evident_kind(expr) == Some("entity") => {
            Some("text")
        }
        _ => None,
    }
}
