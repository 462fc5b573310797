//! Finds what each name in a rule stands for, by OPA's rules of scope.
//!
//! A name that a body declares, with `:=` or `some`, hides an import or a rule throughout that body. Any other name
//! is a variable that the whole clause shares.

use std::collections::{BTreeMap, BTreeSet};

use regorus::Value;
use regorus::unstable::{
    self as ast, ArithOp, AssignOp, BinOp, BoolOp, Expr, LiteralStmt, Ref, Span, WithModifier,
};

use super::heads::{Head, Key, Reference, scalar};
use super::names::{Called, FileNames, builtin};
use super::syntax::{Body, Expression, Kind, Literal, Negation, Statement};
use crate::place::{Place, Refusal};
use crate::program::{Callee, Collects, Replacement, Slot};

const WILDCARD: &str = "_";

pub struct Resolver<'a> {
    names: &'a FileNames<'a>,
    /// Each slot's name, for messages.
    variable_names: Vec<String>,
    scopes: Vec<Scope>,
    undeclared: BTreeMap<String, Slot>,
}

#[derive(Default)]
struct Scope {
    /// Every name that the body declares, before or after the present statement.
    own_names: BTreeSet<String>,
    declared: BTreeMap<String, Slot>,
    /// The names that its statements have used so far without declaring them.
    used: BTreeSet<String>,
}

/// The names that a pattern would bind.
fn names_in<'e>(pattern: &'e Expr, found: &mut Vec<&'e Span>) {
    match pattern {
        Expr::Var { span, .. } if span.text() != WILDCARD => found.push(span),
        Expr::Array { items, .. } => {
            for item in items {
                names_in(item, found);
            }
        }
        Expr::Object { fields, .. } => {
            for (_, _, value) in fields {
                names_in(value, found);
            }
        }
        _ => {}
    }
}

/// The names that a statement declares.
fn declared_by(literal: &ast::Literal) -> Vec<&Span> {
    let mut found = Vec::new();
    match literal {
        ast::Literal::SomeVars { vars, .. } => {
            found.extend(vars.iter().filter(|name| name.text() != WILDCARD))
        }
        ast::Literal::SomeIn { key, value, .. } => {
            for pattern in key.iter().chain([value]) {
                names_in(pattern, &mut found);
            }
        }
        ast::Literal::Expr { expr, .. } => {
            if let Expr::AssignExpr { op: AssignOp::ColEq, lhs, .. } = &**expr {
                names_in(lhs, &mut found);
            }
        }
        ast::Literal::NotExpr { .. } | ast::Literal::Every { .. } => {}
    }
    found
}

/// Scopes and variables.
impl<'a> Resolver<'a> {
    pub fn new(names: &'a FileNames<'a>) -> Self {
        Self { names, variable_names: Vec::new(), scopes: Vec::new(), undeclared: BTreeMap::new() }
    }

    pub fn into_variable_names(self) -> Vec<String> {
        self.variable_names
    }

    fn place(&self, span: &Span) -> Place {
        Place::of(self.names.file, span)
    }

    fn new_slot(&mut self, name: &str) -> Slot {
        self.variable_names.push(name.into());
        self.variable_names.len() - 1
    }

    fn enter(&mut self, statements: &[LiteralStmt]) {
        let declared = statements.iter().flat_map(|statement| declared_by(&statement.literal));
        self.scopes
            .push(Scope { own_names: declared.map(|name| name.text().into()).collect(), ..Scope::default() });
    }

    fn declare_as(&mut self, name: &str, slot: Slot) {
        if let Some(scope) = self.scopes.last_mut().filter(|_| name != WILDCARD) {
            scope.declared.insert(name.into(), slot);
        }
    }

    fn is_declared_here(&self, name: &str) -> bool {
        self.scopes.last().is_some_and(|scope| scope.declared.contains_key(name))
    }

    fn declare(&mut self, names: &[&Span]) -> Result<(), Refusal> {
        for span in names {
            let name = span.text();
            if self.is_declared_here(name)
                || self.scopes.last().is_some_and(|scope| scope.used.contains(name))
            {
                let refusal = Refusal::new(self.place(span), format!("`{name}` is declared or used above"));
                return Err(refusal.help("give this variable another name, or compare with `==`"));
            }
        }
        for span in names {
            let slot = self.new_slot(span.text());
            self.declare_as(span.text(), slot);
        }
        Ok(())
    }

    fn is_local(&self, name: &str) -> bool {
        self.scopes.iter().any(|scope| scope.own_names.contains(name) || scope.declared.contains_key(name))
    }

    fn name(&mut self, span: &Span) -> Expression {
        let name = span.text();
        let place = self.place(span);
        let variable = |slot| Expression { place, kind: Kind::Variable(slot) };
        if name == WILDCARD {
            return variable(self.new_slot(name));
        }
        if let Some(slot) = self.scopes.iter().rev().find_map(|scope| scope.declared.get(name)) {
            return variable(*slot);
        }
        if let Some(global) = self.names.global(name).filter(|_| !self.is_local(name)) {
            return global.into_expression(place);
        }
        if let Some(scope) = self.scopes.last_mut() {
            scope.used.insert(name.into());
        }
        let slot = self.undeclared.get(name).copied().unwrap_or_else(|| self.new_slot(name));
        self.undeclared.insert(name.into(), slot);
        variable(slot)
    }
}

/// Bodies and statements.
impl Resolver<'_> {
    pub fn clause(
        &mut self,
        head: &Head,
        statements: &[LiteralStmt],
        value: Option<&Key>,
    ) -> Result<Body, Refusal> {
        self.enter(statements);
        let slots = Vec::from_iter(head.parameters.iter().map(|_| self.new_slot(WILDCARD)));
        let mut resolved = Vec::new();
        for (slot, parameter) in slots.into_iter().zip(head.parameters) {
            if let Expr::Var { span, .. } = &**parameter
                && !self.is_declared_here(span.text())
            {
                self.declare_as(span.text(), slot);
                continue;
            }
            let mut names = Vec::new();
            names_in(parameter, &mut names);
            names.retain(|name| !self.is_declared_here(name.text()));
            self.declare(&names)?;
            let pattern = self.expression(parameter)?;
            let place = pattern.place;
            resolved.push(Statement::plain(
                place,
                Literal::Unify(pattern, Expression { place, kind: Kind::Variable(slot) }),
            ));
        }
        resolved.extend(self.statements(statements)?);
        self.finish_body(resolved, &head.keys, value, self.place(head.span))
    }

    /// Resolves what a body gives, and leaves its scope. What must be computed becomes a further statement.
    fn finish_body(
        &mut self,
        mut statements: Vec<Statement>,
        keys: &[Key],
        value: Option<&Key>,
        place: Place,
    ) -> Result<Body, Refusal> {
        let mut resolve = |part: &Key| {
            let expression = match part {
                Key::Constant(value) => Expression::constant(place, value.clone()),
                Key::Computed(expr) => self.expression(expr)?,
            };
            if matches!(expression.kind, Kind::Constant(_) | Kind::Variable(_)) {
                return Ok(expression);
            }
            let slot = self.new_slot(WILDCARD);
            let place = expression.place;
            let variable = || Expression { place, kind: Kind::Variable(slot) };
            statements.push(Statement::plain(place, Literal::Unify(variable(), expression)));
            Ok(variable())
        };
        let keys = keys.iter().map(&mut resolve).collect::<Result<_, Refusal>>()?;
        let value = resolve(value.unwrap_or(&Key::Constant(true.into())))?;
        self.scopes.pop();
        Ok(Body { statements, keys, value })
    }

    fn statements(&mut self, statements: &[LiteralStmt]) -> Result<Vec<Statement>, Refusal> {
        statements.iter().filter_map(|statement| self.statement(statement).transpose()).collect()
    }

    fn statement(&mut self, statement: &LiteralStmt) -> Result<Option<Statement>, Refusal> {
        let replacements =
            statement.with_mods.iter().map(|with| self.replacement(with)).collect::<Result<_, _>>()?;
        let declared = declared_by(&statement.literal);
        let place = self.place(&statement.span);
        let literal = match &statement.literal {
            ast::Literal::SomeVars { .. } => return self.declare(&declared).map(|()| None),
            ast::Literal::SomeIn { key, value, collection, .. } => {
                let collection = self.expression(collection)?;
                self.declare(&declared)?;
                let key = key.as_ref().map(|key| self.expression(key)).transpose()?;
                Literal::Member { key, value: self.expression(value)?, collection }
            }
            ast::Literal::Every { key, value, domain, query, .. } => {
                let collection = self.expression(domain)?;
                self.enter(&[]);
                self.declare(&Vec::from_iter(key.iter().chain([value])))?;
                let key = key.as_ref().map(|key| self.name(key));
                let value = self.name(value);
                self.enter(&query.stmts);
                let body = self.statements(&query.stmts)?;
                self.scopes.truncate(self.scopes.len().saturating_sub(2));
                Literal::Every { key, value, collection, body }
            }
            ast::Literal::NotExpr { expr, .. }
                if matches!(**expr, Expr::AssignExpr { op: AssignOp::ColEq, .. }) =>
            {
                return Err(Refusal::new(place, "`:=` cannot follow `not`"));
            }
            ast::Literal::Expr { expr, .. } | ast::Literal::NotExpr { expr, .. } => {
                self.literal(expr, &declared)?
            }
        };
        let negation = match &statement.literal {
            ast::Literal::NotExpr { expr, .. }
                if self.names.negates_whole && matches!(**expr, Expr::Set { .. }) =>
            {
                return Err(Refusal::new(place, "`not { … }` is not supported")
                    .help("put the body in a rule, and negate that"));
            }
            ast::Literal::NotExpr { .. } if self.names.negates_whole => Some(Negation::Whole),
            ast::Literal::NotExpr { .. } => Some(Negation::Outermost),
            _ => None,
        };
        Ok(Some(Statement { place, literal, negation, replacements }))
    }

    fn literal(&mut self, expr: &Expr, declared: &[&Span]) -> Result<Literal, Refusal> {
        Ok(match expr {
            Expr::AssignExpr { op, lhs, rhs, .. } => {
                let is_pattern = matches!(**lhs, Expr::Var { .. } | Expr::Array { .. } | Expr::Object { .. });
                if matches!(op, AssignOp::ColEq) && !is_pattern {
                    return Err(Refusal::new(self.place(lhs.span()), "only variables can be assigned to")
                        .help("compare with `==`"));
                }
                let right = self.expression(rhs)?;
                self.declare(declared)?;
                Literal::Unify(self.expression(lhs)?, right)
            }
            Expr::BoolExpr { op: BoolOp::Eq, lhs, rhs, .. } => {
                Literal::Equal(self.expression(lhs)?, self.expression(rhs)?)
            }
            Expr::Call { span, fcn, params, .. } => {
                let place = self.place(span);
                let called = self.names.called(&Reference::of(fcn), self.place(fcn.span()))?;
                let arity = match called {
                    Called::Function(Callee::Print, _) => params.len(),
                    Called::Function(_, arity) => arity,
                    Called::Rule(_) => 0,
                };
                match params.split_last().filter(|(_, arguments)| arguments.len() == arity) {
                    Some((result, arguments)) => {
                        Literal::Returns(self.call(called, arguments, place)?, self.expression(result)?)
                    }
                    None => Literal::Holds(self.call(called, params, place)?),
                }
            }
            _ => Literal::Holds(self.expression(expr)?),
        })
    }

    /// The function that a reference names, with its number of arguments, if it names one.
    fn function(&self, expr: &Expr) -> Option<(Callee, usize)> {
        let reference = Reference::of(expr);
        let name = reference.name()?;
        if self.is_local(name) || self.undeclared.contains_key(name) || !reference.is_constant() {
            return None;
        }
        match self.names.called(&reference, self.place(expr.span())) {
            Ok(Called::Function(callee, arity)) => Some((callee, arity)),
            _ => None,
        }
    }

    fn replacement(&mut self, with: &WithModifier) -> Result<Replacement<Expression>, Refusal> {
        let place = self.place(with.refr.span());
        let reference = Reference::of(&with.refr);
        let Some((callee, arity)) = self.function(&with.refr) else {
            let is_local = reference.name().is_some_and(|name| self.is_local(name));
            let Some(global) = self.names.global_path(&reference).filter(|_| !is_local) else {
                self.names.called(&reference, place)?;
                return Err(Refusal::new(
                    place,
                    "`with` replaces a part of `input` or `data`, or a function",
                ));
            };
            let value = self.expression(&with.r#as)?;
            return Ok(if global.is_input {
                Replacement::Input(global.path, value)
            } else {
                Replacement::Data(global.path, value)
            });
        };
        match self.function(&with.r#as) {
            _ if matches!(callee, Callee::Print | Callee::Walk) => {
                Err(Refusal::new(place, "this function cannot be replaced"))
            }
            Some((_, other_arity)) if other_arity != arity => {
                Err(Refusal::new(place, "its replacement takes another number of arguments"))
            }
            Some((other, _)) => Ok(Replacement::Function(callee, other)),
            None => Ok(Replacement::Result(callee, self.expression(&with.r#as)?)),
        }
    }
}

/// Expressions.
impl Resolver<'_> {
    fn expressions<'e>(
        &mut self,
        all: impl IntoIterator<Item = &'e Ref<Expr>>,
    ) -> Result<Vec<Expression>, Refusal> {
        all.into_iter().map(|expr| self.expression(expr)).collect()
    }

    fn expression(&mut self, expr: &Expr) -> Result<Expression, Refusal> {
        let place = self.place(expr.span());
        if let Some(value) = scalar(expr) {
            return Ok(Expression::constant(place, value.clone()));
        }
        if let Some((name, operands)) = operator(expr) {
            let kind = Kind::Call(Callee::Builtin(builtin(name, place)?), self.expressions(operands)?);
            return Ok(Expression { place, kind });
        }
        let kind = match expr {
            Expr::Var { span, .. } => return Ok(self.name(span)),
            Expr::RefDot { refr, field, .. } => {
                return Ok(self.expression(refr)?.index(Expression::constant(place, field.1.clone()), place));
            }
            Expr::RefBrack { refr, index, .. } => {
                return Ok(self.expression(refr)?.index(self.expression(index)?, place));
            }
            Expr::Call { fcn, params, .. } => {
                let called = self.names.called(&Reference::of(fcn), self.place(fcn.span()))?;
                return self.call(called, params, place);
            }
            Expr::UnaryExpr { expr, .. } => {
                let operands = vec![Expression::constant(place, 0), self.expression(expr)?];
                Kind::Call(Callee::Builtin(builtin("minus", place)?), operands)
            }
            Expr::Array { items, .. } => Kind::Array(self.expressions(items)?),
            Expr::Set { items, .. } => Kind::Set(self.expressions(items)?),
            Expr::Object { fields, .. } => {
                let members =
                    fields.iter().map(|(_, key, value)| Ok((self.expression(key)?, self.expression(value)?)));
                Kind::Object(members.collect::<Result<_, Refusal>>()?)
            }
            Expr::ArrayCompr { term, query, .. } => {
                self.comprehension(Collects::Array, None, term, &query.stmts)?
            }
            Expr::SetCompr { term, query, .. } => {
                self.comprehension(Collects::Set, None, term, &query.stmts)?
            }
            Expr::ObjectCompr { key, value, query, .. } => {
                self.comprehension(Collects::Object, Some(key), value, &query.stmts)?
            }
            _ => return Err(Refusal::new(place, "this cannot stand within an expression")),
        };
        Ok(Expression { place, kind: constant_of(&kind).map_or(kind, Kind::Constant) })
    }

    fn comprehension(
        &mut self,
        collects: Collects,
        key: Option<&Expr>,
        value: &Expr,
        statements: &[LiteralStmt],
    ) -> Result<Kind, Refusal> {
        self.enter(statements);
        let resolved = self.statements(statements)?;
        let key = key.map(Key::Computed);
        let body = self.finish_body(
            resolved,
            key.as_slice(),
            Some(&Key::Computed(value)),
            self.place(value.span()),
        )?;
        Ok(Kind::Comprehension(collects, body.into()))
    }

    fn call(&mut self, called: Called, arguments: &[Ref<Expr>], place: Place) -> Result<Expression, Refusal> {
        let kind = match called {
            Called::Rule(global) if arguments.is_empty() => return Ok(global.into_expression(place)),
            Called::Rule(_) => return Err(Refusal::new(place, "this is a rule, and takes no arguments")),
            // An argument that is undefined must not stop the rule.
            Called::Function(Callee::Print, _) => {
                let as_set = |argument: &Ref<Expr>| {
                    Ok(Expression { place, kind: self.comprehension(Collects::Set, None, argument, &[])? })
                };
                Kind::Call(Callee::Print, arguments.iter().map(as_set).collect::<Result<_, Refusal>>()?)
            }
            Called::Function(callee, arity) if arity == arguments.len() => {
                Kind::Call(callee, self.expressions(arguments)?)
            }
            Called::Function(_, arity) => {
                return Err(Refusal::new(
                    place,
                    format!("this function takes {arity} arguments, not {}", arguments.len()),
                ));
            }
        };
        Ok(Expression { place, kind })
    }
}

/// The built-in function that an infix operator stands for, and its operands.
fn operator(expr: &Expr) -> Option<(&'static str, Vec<&Ref<Expr>>)> {
    Some(match expr {
        Expr::ArithExpr { op, lhs, rhs, .. } => {
            let name = match op {
                ArithOp::Add => "plus",
                ArithOp::Sub => "minus",
                ArithOp::Mul => "mul",
                ArithOp::Div => "div",
                ArithOp::Mod => "rem",
            };
            (name, vec![lhs, rhs])
        }
        Expr::BoolExpr { op, lhs, rhs, .. } => {
            let name = match op {
                BoolOp::Lt => "lt",
                BoolOp::Le => "lte",
                BoolOp::Eq => "equal",
                BoolOp::Ge => "gte",
                BoolOp::Gt => "gt",
                BoolOp::Ne => "neq",
            };
            (name, vec![lhs, rhs])
        }
        Expr::BinExpr { op: BinOp::Intersection, lhs, rhs, .. } => ("and", vec![lhs, rhs]),
        Expr::BinExpr { op: BinOp::Union, lhs, rhs, .. } => ("or", vec![lhs, rhs]),
        Expr::Membership { key: None, value, collection, .. } => {
            ("internal.member_2", vec![value, collection])
        }
        Expr::Membership { key: Some(key), value, collection, .. } => {
            ("internal.member_3", vec![key, value, collection])
        }
        _ => return None,
    })
}

/// The value of a collection that has only constants in it.
fn constant_of(kind: &Kind) -> Option<Value> {
    let constant = |part: &Expression| part.as_constant().cloned();
    Some(match kind {
        Kind::Array(items) => items.iter().map(constant).collect::<Option<Vec<_>>>()?.into(),
        Kind::Set(items) => items.iter().map(constant).collect::<Option<BTreeSet<_>>>()?.into(),
        Kind::Object(members) => members
            .iter()
            .map(|(key, value)| constant(key).zip(constant(value)))
            .collect::<Option<BTreeMap<_, _>>>()?
            .into(),
        _ => return None,
    })
}
