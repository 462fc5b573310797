//! Walks an expression that may reach the open entity.

use attrium_sdk::policy::{Attributes, Constant, Filter, Kind, Stop};
use cedar_policy_core::ast::{
    BinaryOp, EntityType, Expr, ExprKind, Literal, Pattern, PatternElem, UnaryOp, Value, ValueKind, Var,
};
use cedar_policy_core::validator::ValidatorSchema;

use super::operand::Operand::{Failed, Inexpressible, Known, Open, Set};
use super::operand::{Operand, Place, constant};
use super::operators::{self, is_set, items};
use super::truth::Truth;
use crate::evaluate::Evaluation;
use crate::explain::as_written;
use crate::names;

pub struct Walk<'a, A> {
    pub evaluation: Evaluation<'a, A>,
    pub schema: Option<&'a ValidatorSchema>,
    pub open: Var,
    pub open_type: &'a EntityType,
    /// Where the rule is a template that permits, and one of its grants names the open entity itself.
    pub granted_directly: Filter,
    /// Why a part that does not reach the open entity last failed.
    pub failure: Option<String>,
}

/// An attribute that the walk needs is not at hand.
pub struct Pending;

impl<'a, A: Attributes> Walk<'a, A> {
    /// What an expression comes to as a condition.
    pub fn truth(&mut self, expr: &Expr) -> Result<Truth, Pending> {
        let truth = match expr.expr_kind() {
            _ if self.is_closed(expr) => self.as_condition(expr)?,
            ExprKind::Or { .. } => Some(self.row(expr, false)?),
            ExprKind::And { .. } => Some(!self.row(expr, true)?),
            ExprKind::UnaryApp { op: UnaryOp::Not, arg } => Some(!self.truth(arg)?),
            ExprKind::If { test_expr, then_expr, else_expr } => {
                let test = self.truth(test_expr)?;
                let then = self.truth_where(&test.yes, then_expr)?;
                let otherwise = self.truth_where(&test.no, else_expr)?;
                Some(Truth::choice(test, then, otherwise))
            }
            ExprKind::BinaryApp { op, arg1, arg2 } if matches!(arg2.expr_kind(), ExprKind::Slot(_)) => {
                Some(self.slot(*op, arg1)?)
            }
            ExprKind::BinaryApp { op, arg1, arg2 } if *op != BinaryOp::GetTag => {
                let left = self.operand(arg1);
                let right = self.operand(arg2);
                self.binary(*op, &left?, &right?)?
            }
            ExprKind::UnaryApp { op: UnaryOp::IsEmpty, arg } => {
                self.test_place(arg, |place| Some(operators::contains_only(place, Vec::new())))?
            }
            ExprKind::HasAttr { expr, attr } => self.has(expr, [attr.as_str()])?,
            ExprKind::ExtHasAttr { expr, attrs } => self.has(expr, attrs.iter().map(|name| name.as_str()))?,
            ExprKind::Like { expr, pattern } => self.test_place(expr, |place| Some(like(place, pattern)))?,
            ExprKind::Is { expr, entity_type } => {
                let is_open_type = entity_type == self.open_type;
                self.test_place(expr, |place| {
                    let test =
                        Filter::OfType { path: place.path.clone(), r#type: names::type_name(entity_type) };
                    Some(if place.path.is_empty() {
                        is_open_type.into()
                    } else {
                        Truth::test(place.is(Kind::Entity), test)
                    })
                })?
            }
            _ => self.as_condition(expr)?,
        };
        Ok(truth.unwrap_or_else(|| Truth::unknown(format!("no filter can say `{}`", as_written(expr)))))
    }

    /// The test of a slot is left to the filter for the template's grants. The host follows `parents` for that filter, and
    /// does not know the schema, so the party's groups are checked here.
    fn slot(&mut self, op: BinaryOp, party: &Expr) -> Result<Truth, Pending> {
        if op != BinaryOp::In || self.schema.is_none() {
            return Ok(true.into());
        }
        Ok(match self.operand(party)? {
            Known(member) if self.groups_of(&member)?.is_none() => {
                Truth::unknown(self.failure.take().unwrap_or_default())
            }
            Open(place) => {
                let is_answered = [place.has_readable_groups(self.schema), self.granted_directly.clone()];
                Truth::test(Filter::any(is_answered), true.into())
            }
            _ => true.into(),
        })
    }

    fn is_closed(&self, expr: &Expr) -> bool {
        expr.subexpressions().all(|part| match part.expr_kind() {
            ExprKind::Var(var) => *var != self.open,
            other => !matches!(other, ExprKind::Slot(_)),
        })
    }

    /// A branch that no entity reaches is not evaluated, so that its attributes are not needed.
    fn truth_where(&mut self, reached: &Filter, expr: &Expr) -> Result<Truth, Pending> {
        if reached.constant() == Some(false) { Ok(Truth::failure()) } else { self.truth(expr) }
    }

    /// A row of `||`, or with `is_and` the opposite of a row of `&&`.
    fn row(&mut self, expr: &Expr, is_and: bool) -> Result<Truth, Pending> {
        let mut operands = Vec::new();
        let mut unvisited = vec![expr];
        while let Some(next) = unvisited.pop() {
            match (next.expr_kind(), is_and) {
                (ExprKind::And { left, right }, true) | (ExprKind::Or { left, right }, false) => {
                    unvisited.extend([&**right, &**left])
                }
                _ => {
                    let truth = self.truth(next)?;
                    let operand = if is_and { !truth } else { truth };
                    if operand.no.constant() == Some(false) {
                        unvisited.clear();
                    }
                    operands.push(operand);
                }
            }
        }
        Ok(Truth::or(operands))
    }

    fn as_condition(&mut self, expr: &Expr) -> Result<Option<Truth>, Pending> {
        Ok(match self.operand(expr)? {
            Known(Value { value: ValueKind::Lit(Literal::Bool(truth)), .. }) => Some(truth.into()),
            Open(place) => Some(operators::is_true(&place)),
            Known(_) | Set(_) | Failed => Some(Truth::failure()),
            Inexpressible => None,
        })
    }

    fn test_place(
        &mut self,
        expr: &Expr,
        test: impl FnOnce(&Place<'a>) -> Option<Truth>,
    ) -> Result<Option<Truth>, Pending> {
        Ok(match self.operand(expr)? {
            Open(place) => test(&place),
            Failed => Some(Truth::failure()),
            _ => None,
        })
    }

    fn has<'n>(
        &mut self,
        expr: &Expr,
        names: impl IntoIterator<Item = &'n str>,
    ) -> Result<Option<Truth>, Pending> {
        let schema = self.schema;
        self.test_place(expr, |place| {
            let mut owner = place.clone();
            let mut lacks = Vec::new();
            for name in names {
                let member = owner.member(name, schema)?;
                lacks.push(!Truth::test(owner.is(Kind::Object), member.exists()));
                owner = member;
            }
            Some(!Truth::or(lacks))
        })
    }

    fn operand(&mut self, expr: &Expr) -> Result<Operand<'a>, Pending> {
        if self.is_closed(expr) {
            let value = self.evaluation.value(expr);
            return Ok(self.known(value)?.map_or(Failed, Known));
        }
        let schema = self.schema;
        let from_place = |operand, step: &dyn Fn(Place<'a>) -> Option<Place<'a>>| match operand {
            Open(place) if place.kind != Some(Kind::Time) => step(place).map_or(Inexpressible, Open),
            Failed => Failed,
            _ => Inexpressible,
        };
        Ok(match expr.expr_kind() {
            ExprKind::Var(_) => Open(Place::of_entity(self.open_type)),
            ExprKind::GetAttr { expr, attr } => {
                from_place(self.operand(expr)?, &|place| place.member(attr, schema))
            }
            ExprKind::BinaryApp { op: BinaryOp::GetTag, arg1, arg2 } => match text(&self.operand(arg2)?) {
                Some(name) => from_place(self.operand(arg1)?, &|place| Some(place.tag(&name, schema))),
                None => Inexpressible,
            },
            ExprKind::ExtensionFunctionApp { fn_name, args } => {
                match (fn_name.basename_as_ref().as_ref(), &args[..]) {
                    ("datetime", [text]) => from_place(self.operand(text)?, &|place| Some(place.as_time())),
                    _ => Inexpressible,
                }
            }
            ExprKind::Set(items) => {
                Set(items.iter().map(|item| self.operand(item)).collect::<Result<_, _>>()?)
            }
            _ => Inexpressible,
        })
    }

    fn binary(
        &mut self,
        op: BinaryOp,
        left: &Operand<'a>,
        right: &Operand<'a>,
    ) -> Result<Option<Truth>, Pending> {
        use BinaryOp::{Contains, ContainsAll, ContainsAny, Eq, HasTag, In, Less, LessEq};
        Ok(match (op, left, right) {
            (_, Failed, _) | (_, _, Failed) => Some(Truth::failure()),
            // A record can equal a reference, and the values no longer show whether one was written as a record.
            (Eq, Known(left), Known(right)) => {
                constant(left).zip(constant(right)).map(|(left, right)| (left == right).into())
            }
            (In, Known(left), Known(right)) => {
                let data = self.evaluation.apply(op, left.clone(), right.clone());
                let result = self.known(data.and_then(|data| data.into_value()))?;
                Some(result.map_or_else(Truth::failure, |value| (value == true.into()).into()))
            }
            (Eq, Open(place), Known(value)) | (Eq, Known(value), Open(place)) => {
                constant(value).and_then(|value| operators::equals(place, vec![value]))
            }
            (Less | LessEq, Open(place), Known(value)) => {
                constant(value).and_then(|bound| operators::less(place, bound, op == LessEq))
            }
            (Less | LessEq, Known(value), Open(place)) => constant(value)
                .and_then(|bound| operators::less(place, bound, op == Less))
                .map(|truth| !truth),
            (In, Open(place), Known(groups)) => Some(operators::is_in(place, groups, self.schema)),
            (In, Known(member), Open(place)) => {
                self.groups_of(member)?.map(|groups| operators::has_member(place, groups))
            }
            (In, member @ Known(_), Set(groups)) => {
                let mut tests = Vec::new();
                for group in groups {
                    // An item of a set cannot itself be a set of groups.
                    let is_entity = match group {
                        Open(place) => Truth::test(place.is(Kind::Entity), false.into()),
                        Known(value) if is_set(value) => Truth::failure(),
                        _ => false.into(),
                    };
                    tests.extend([Some(is_entity), self.binary(In, member, group)?]);
                }
                tests.into_iter().collect::<Option<_>>().map(operators::any_item)
            }
            (Contains, Set(items), item @ Known(_)) => {
                let tests =
                    items.iter().map(|other| self.binary(Eq, other, item)).collect::<Result<Vec<_>, _>>()?;
                tests.into_iter().collect::<Option<_>>().map(operators::any_item)
            }
            (Contains, Open(place), Known(item)) => {
                items(&Value::set([item.clone()], None)).map(|values| operators::contains_any(place, values))
            }
            (Contains | ContainsAny | ContainsAll, Known(set), _)
            | (ContainsAny | ContainsAll, _, Known(set))
                if !is_set(set) =>
            {
                Some(Truth::failure())
            }
            (Contains, Known(set), Open(place)) => {
                items(set).and_then(|values| operators::equals(place, values))
            }
            (ContainsAny, Open(place), Known(set)) | (ContainsAny, Known(set), Open(place)) => {
                items(set).map(|values| operators::contains_any(place, values))
            }
            (ContainsAll, Open(place), Known(set)) => {
                items(set).map(|values| operators::contains_all(place, values))
            }
            (ContainsAll, Known(set), Open(place)) => {
                items(set).map(|values| operators::contains_only(place, values))
            }
            (HasTag, Open(place), name) => text(name)
                .map(|name| Truth::test(place.is(Kind::Entity), place.tag(&name, self.schema).exists())),
            _ => None,
        })
    }

    /// An entity and all that it is in, or `None` if it is no entity or its groups cannot be read.
    fn groups_of(&mut self, member: &Value) -> Result<Option<Vec<Constant>>, Pending> {
        let ValueKind::Lit(Literal::EntityUID(uid)) = member.value_kind() else { return Ok(None) };
        let ancestors = self.evaluation.ancestors(uid);
        let Some(ancestors) = self.known(ancestors)? else { return Ok(None) };
        Ok(Some(ancestors.iter().chain([&**uid]).map(|group| names::entity(group).into()).collect()))
    }

    /// The result of an ordinary evaluation, or `None` if it fails.
    fn known<T>(&mut self, result: Result<T, Stop>) -> Result<Option<T>, Pending> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(Stop::Error(cause)) => {
                self.failure = Some(cause);
                Ok(None)
            }
            Err(Stop::Pending) => Err(Pending),
        }
    }
}

fn text(operand: &Operand) -> Option<String> {
    match operand {
        Known(Value { value: ValueKind::Lit(Literal::String(text)), .. }) => Some(text.to_string()),
        _ => None,
    }
}

fn like(place: &Place, pattern: &Pattern) -> Truth {
    let as_char =
        |element: &PatternElem| if let PatternElem::Char(char) = element { Some(*char) } else { None };
    let parts = pattern.get_elems().split(|element| *element == PatternElem::Wildcard);
    let parts = Vec::from_iter(parts.map(|part| String::from_iter(part.iter().filter_map(as_char))));
    let path = place.path.clone();
    let test = match <[String; 1]>::try_from(parts) {
        Ok([whole]) => Filter::Equals { path, values: vec![Constant::Text(whole)] },
        Err(parts) => Filter::Like { path, parts },
    };
    Truth::test(place.is(Kind::Text), test)
}
