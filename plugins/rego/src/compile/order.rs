//! Puts statements in an order in which each variable is bound before it is needed, and turns them into steps.

use std::collections::BTreeSet;

use super::heads::Head;
use super::syntax::{Body, Depth, Expression, Kind, Literal, Negation, Statement};
use super::terms::{Deferred, Planner, Unbound};
use crate::place::{Place, Refusal};
use crate::program::{Clause, Collects, Comprehension, Pattern, Replacement, Slot, Step, Term, Tree};

pub fn clause(tree: &Tree, variable_names: Vec<String>, head: &Head, body: &Body) -> Result<Clause, Refusal> {
    let mut planner = Planner::new(tree, variable_names.len(), head.parameters.len(), comprehension);
    body.add_variables(Depth::OwnScope, &mut planner.enclosing);
    let mut plan = || {
        let mut steps_to_keys = None;
        planner.in_any_order(&body.statements, |planner, one| {
            statement(planner, one)?;
            if !body.keys.iter().any(|key| planner.has_unbound(key)) {
                steps_to_keys.get_or_insert(planner.steps.len());
            }
            Ok(())
        })?;
        let keys = planner.terms(&body.keys)?;
        let value = planner.term(&body.value)?;
        Ok(Clause {
            slots: planner.slots,
            steps: std::mem::take(&mut planner.steps),
            keys,
            steps_to_keys: steps_to_keys.unwrap_or(0),
            value,
            is_member: head.is_member,
        })
    };
    plan().map_err(|Unbound { slot, place }| {
        let name = variable_names.get(slot).map_or("_", String::as_str);
        Refusal::new(place, format!("`{name}` is unsafe: it is no rule, and nothing gives it a value"))
            .help("check its spelling, or bind it with `:=` or `some … in`")
    })
}

/// Plans a nested scope, whose own variables are `own`. It can be planned once those that it shares are bound.
fn nested<'a, T>(
    planner: &mut Planner<'a>,
    place: Place,
    add_variables: impl Fn(Depth, &mut BTreeSet<Slot>),
    plan: impl FnOnce(&mut Planner<'a>) -> Result<T, Unbound>,
) -> Result<(Vec<Step>, T), Unbound> {
    let mut used = BTreeSet::new();
    add_variables(Depth::Everywhere, &mut used);
    planner.require(used.intersection(&planner.enclosing).copied(), place)?;
    let enclosing = planner.enclosing.clone();
    let bound = planner.bound.len();
    add_variables(Depth::OwnScope, &mut planner.enclosing);
    let result = planner.apart(plan);
    planner.enclosing = enclosing;
    planner.bound.truncate(bound);
    result
}

fn comprehension(
    planner: &mut Planner,
    collects: Collects,
    body: &Body,
    place: Place,
) -> Result<Comprehension, Unbound> {
    let plan = |planner: &mut Planner| {
        planner.in_any_order(&body.statements, statement)?;
        Ok((planner.terms(&body.keys)?.pop(), planner.term(&body.value)?))
    };
    let (steps, (key, value)) =
        nested(planner, place, |depth, found| body.add_variables(depth, found), plan)?;
    Ok(Comprehension { collects, steps, key, value })
}

fn statement(planner: &mut Planner, statement: &Statement) -> Result<(), Unbound> {
    let plan = |planner: &mut Planner| match statement.negation {
        None => literal(planner, &statement.literal, statement.place),
        Some(Negation::Outermost) => negation(planner, statement),
        Some(Negation::Whole) => whole_negation(planner, statement),
    };
    if statement.replacements.is_empty() {
        return plan(planner);
    }
    let mut replacements = Vec::new();
    for replacement in &statement.replacements {
        replacements.push(match replacement {
            Replacement::Input(path, value) => Replacement::Input(path.clone(), planner.term(value)?),
            Replacement::Data(path, value) => Replacement::Data(path.clone(), planner.term(value)?),
            Replacement::Result(callee, value) => Replacement::Result(*callee, planner.term(value)?),
            Replacement::Function(callee, other) => Replacement::Function(*callee, *other),
        });
    }
    let (steps, ()) = planner.apart(plan)?;
    planner.steps.push(Step::With(replacements, steps));
    Ok(())
}

fn literal(planner: &mut Planner, literal: &Literal, place: Place) -> Result<(), Unbound> {
    let mut deferred = Deferred::new();
    let step = match literal {
        Literal::Holds(expression) => Step::Holds(planner.term(expression)?),
        Literal::Equal(one, other) => {
            let mut terms = planner.in_any_order(&[one, other], |planner, side| planner.term(side))?;
            let Some((other, one)) = terms.pop().zip(terms.pop()) else { return Ok(()) };
            Step::Matches(Pattern::Equals(other), one)
        }
        Literal::Unify(one, other) => return unify(planner, one, other),
        Literal::Returns(call, result) => {
            let call = planner.term(call)?;
            return planner.matches(result, call);
        }
        Literal::Member { key, value, collection } => {
            let collection = planner.term(collection)?;
            let key = key.as_ref().map_or(Ok(Pattern::Any), |key| planner.pattern(key, &mut deferred))?;
            Step::ForEach { collection, key, value: planner.pattern(value, &mut deferred)?, place }
        }
        Literal::Every { key, value, collection, body } => {
            let collection = planner.term(collection)?;
            let add_variables = |depth, found: &mut BTreeSet<Slot>| {
                for statement in body {
                    statement.add_variables(depth, found);
                }
            };
            let (steps, (key, value)) = nested(planner, place, add_variables, |planner| {
                let key = key.as_ref().map_or(Ok(Pattern::Any), |key| planner.pattern(key, &mut deferred))?;
                let value = planner.pattern(value, &mut deferred)?;
                planner.in_any_order(body, statement)?;
                Ok((key, value))
            })?;
            Step::Every { collection, key, value, steps, place }
        }
    };
    planner.steps.push(step);
    planner.compare_deferred(deferred)
}

fn unify(planner: &mut Planner, one: &Expression, other: &Expression) -> Result<(), Unbound> {
    let one_way = |planner: &mut Planner, pattern, value| {
        planner.attempt(|planner| {
            let value = planner.term(value)?;
            planner.matches(pattern, value)
        })
    };
    let Err(unbound) = one_way(planner, one, other) else { return Ok(()) };
    if one_way(planner, other, one).is_ok() {
        return Ok(());
    }
    let Some(pairs) = pair_up(one, other) else { return Err(unbound) };
    planner.in_any_order(&pairs, |planner, (one, other)| unify(planner, one, other))?;
    Ok(())
}

/// The corresponding parts of two collections that are written with the same shape.
fn pair_up<'e>(one: &'e Expression, other: &'e Expression) -> Option<Vec<(&'e Expression, &'e Expression)>> {
    match (&one.kind, &other.kind) {
        (Kind::Array(ones), Kind::Array(others)) if ones.len() == others.len() => {
            Some(ones.iter().zip(others).collect())
        }
        (Kind::Object(ones), Kind::Object(others)) if ones.len() == others.len() => {
            let partner = |(key, value): &'e (Expression, Expression)| {
                let key = key.as_constant()?;
                Some((value, &others.iter().find(|(other, _)| other.as_constant() == Some(key))?.1))
            };
            ones.iter().map(partner).collect()
        }
        _ => None,
    }
}

/// OPA computes the arguments, keys and members within a negated statement before the `not`. If one of them is
/// undefined the statement fails, so `not "a" in input.missing` does not hold, while `not input.missing == 1` does.
fn negation(planner: &mut Planner, statement: &Statement) -> Result<(), Unbound> {
    let place = statement.place;
    let step = match &statement.literal {
        Literal::Holds(expression) => Step::Holds(outermost(planner, expression)?),
        Literal::Equal(one, other) | Literal::Unify(one, other) => {
            let one = side(planner, one)?;
            Step::Matches(Pattern::Equals(side(planner, other)?), one)
        }
        Literal::Returns(call, result) => {
            let result = operand(planner, result)?;
            let Kind::Call(callee, arguments) = &call.kind else {
                let call = planner.term(call)?;
                planner.steps.push(Step::Not(vec![Step::Matches(Pattern::Equals(result), call)]));
                return Ok(());
            };
            let arguments = operands(planner, arguments)?;
            let (mut steps, call) = planner.apart(|planner| planner.call(*callee, arguments, place))?;
            steps.push(Step::Matches(Pattern::Equals(result), call));
            planner.steps.push(Step::Not(steps));
            return Ok(());
        }
        Literal::Member { .. } | Literal::Every { .. } => return whole_negation(planner, statement),
    };
    planner.steps.push(Step::Not(vec![step]));
    Ok(())
}

fn whole_negation(planner: &mut Planner, statement: &Statement) -> Result<(), Unbound> {
    let mut needed = BTreeSet::new();
    statement.add_variables(Depth::OwnScope, &mut needed);
    planner.require(needed, statement.place)?;
    let (steps, ()) = planner.apart(|planner| literal(planner, &statement.literal, statement.place))?;
    planner.steps.push(Step::Not(steps));
    Ok(())
}

/// One side of a negated equality. A call there is computed before the `not`.
fn side(planner: &mut Planner, expression: &Expression) -> Result<Term, Unbound> {
    if matches!(expression.kind, Kind::Call(..)) {
        operand(planner, expression)
    } else {
        outermost(planner, expression)
    }
}

/// The term for the outermost part of an expression, with steps before it for all that lies within.
fn outermost(planner: &mut Planner, expression: &Expression) -> Result<Term, Unbound> {
    let place = expression.place;
    match &expression.kind {
        Kind::Index(of, key) => {
            let of = side(planner, of)?;
            let key = operand(planner, key)?;
            Ok(planner.index(of, key, place))
        }
        Kind::Call(callee, arguments) => {
            let arguments = operands(planner, arguments)?;
            planner.call(*callee, arguments, place)
        }
        Kind::Array(_) | Kind::Set(_) | Kind::Object(_) => operand(planner, expression),
        _ => planner.term(expression),
    }
}

fn operands(planner: &mut Planner, expressions: &[Expression]) -> Result<Vec<Term>, Unbound> {
    expressions.iter().map(|expression| operand(planner, expression)).collect()
}

/// A part of a negated statement that is computed before the `not`. Only a call within it may bind a variable.
fn operand(planner: &mut Planner, expression: &Expression) -> Result<Term, Unbound> {
    let mut needed = BTreeSet::new();
    expression.add_variables(Depth::OutsideCalls, &mut needed);
    planner.require(needed, expression.place)?;
    let term = planner.term(expression)?;
    Ok(planner.computed_first(term))
}
