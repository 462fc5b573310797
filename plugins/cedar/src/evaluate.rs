//! Evaluates expressions for one request, reading attributes as they are reached.

use std::collections::HashSet;
use std::rc::Rc;

use attrium_sdk::policy::{Attributes, Entity, Grant, Request, Stop};
use cedar_policy_core::ast::{
    BinaryOp, EntityUID, Expr, ExprKind, Literal, PartialValue, Set, StaticallyTyped, UnaryOp, Value,
    ValueKind, Var,
};
use cedar_policy_core::evaluator::{EvaluationError, binary_arith, binary_relation, unary_app};
use cedar_policy_core::extensions::Extensions;
use serde_json::{Map, Value as Json};
use smol_str::SmolStr;

use crate::actions::Asked;
use crate::cedar::Cedar;
use crate::convert::{MISSING, is_unlisted};
use crate::data::Data;
use crate::entities::Entities;
use crate::index::{Candidates, Probes};
use crate::long_list::{HostSet, Operand};
use crate::names::{self, Uid};
use crate::rules::Rule;
use crate::time;

/// One request's evaluation.
pub struct Evaluation<'a, A> {
    cedar: &'a Cedar,
    request: &'a Request,
    entities: Entities<'a, A>,
    action: Uid,
    context: Option<Data>,
    rule: RuleState,
}

/// What has happened in the rule that is being evaluated.
#[derive(Default)]
struct RuleState {
    /// Whether it has built a record with a `type` and an `id`, which a reference may equal.
    has_reference_record: bool,
    failed_for_lack_of_data: bool,
    /// What a grant has put in a template's slots.
    principal: Option<EntityUID>,
    resource: Option<EntityUID>,
    /// For an explanation: each member that has been found in a group, with that group.
    memberships: Option<Vec<(Uid, Uid)>>,
}

impl<'a, A: Attributes> Evaluation<'a, A> {
    pub fn new(cedar: &'a Cedar, request: &'a Request, attributes: &'a A) -> Result<Self, Stop> {
        let entities = Entities::new(cedar, request, attributes)?;
        let asked = Asked {
            name: &request.action,
            principal: entities.principal.entity_type(),
            resource: entities.resource.entity_type(),
        };
        let action = cedar.actions.find(&asked, cedar.schema.as_ref(), &cedar.types, attributes)?;
        let mut evaluation =
            Self { cedar, request, entities, action, context: None, rule: RuleState::default() };
        // The rules were validated on the assumption that the context fits the schema, so check that it does.
        if cedar.schema.is_some() && evaluation.misfit().is_none() {
            evaluation.context()?;
        }
        Ok(evaluation)
    }

    /// The rules that may apply to the request, with the forbids first. Nothing is known of the `open` variable.
    pub fn candidates(&mut self, open: Option<Var>) -> Result<Candidates<'a>, Stop> {
        let cedar = self.cedar;
        let action = self.action.clone();
        let mut groups = Vec::new();
        if cedar.rules.has_action_groups() {
            groups.extend(self.entities.ancestors(&action)?.iter().cloned());
        }
        Ok(cedar.rules.candidates(&action, &groups, open))
    }

    /// All the [candidates](Self::candidates) at once.
    pub fn rules(&mut self, open: Option<Var>) -> Result<Vec<&'a Rule>, Stop> {
        let mut candidates = self.candidates(open)?;
        let mut rules = Vec::new();
        while candidates.peek().is_some() {
            rules.extend(candidates.step(self).and_then(|number| self.cedar.rules.get(number)));
        }
        Ok(rules)
    }

    pub fn ancestors(&mut self, uid: &Uid) -> Result<Rc<HashSet<EntityUID>>, Stop> {
        self.entities.ancestors(uid)
    }

    pub fn path(&self, member: &EntityUID, group: &EntityUID) -> Vec<EntityUID> {
        self.entities.path(member, group)
    }

    /// Why the schema does not provide for this request, if it does not.
    pub fn misfit(&self) -> Option<String> {
        let Request { subject, action, resource, .. } = self.request;
        let Entities { principal, resource: resource_uid, .. } = &self.entities;
        let schema = self.cedar.schema.as_ref()?;
        let Some(declared) = schema.get_action_id(&self.action) else {
            return Some(format!("the schema has no action {action:?}"));
        };
        if !declared.is_applicable_principal_type(principal.entity_type())
            || !declared.is_applicable_resource_type(resource_uid.entity_type())
        {
            return Some(format!(
                "in the schema, no {:?} can {action:?} a {:?}",
                subject.type_, resource.type_
            ));
        }
        let unlisted = [principal, resource_uid].into_iter().find(|uid| is_unlisted(schema, uid))?;
        Some(format!("the schema does not list {unlisted}"))
    }

    /// Begins a rule, or a template as a grant links it.
    pub fn begin_rule(&mut self, grant: Option<&Grant>) -> Result<(), Stop> {
        self.rule = RuleState::default();
        if let Some(Grant { principal, resource, .. }) = grant {
            let uid = |entity: &Entity| self.cedar.types.uid(&entity.type_, &entity.id);
            self.rule.principal = principal.as_ref().map(uid).transpose()?;
            self.rule.resource = resource.as_ref().map(uid).transpose()?;
        }
        Ok(())
    }

    /// Has the memberships that this rule finds kept for [`Self::take_memberships`].
    pub fn note_memberships(&mut self) {
        self.rule.memberships = Some(Vec::new());
    }

    pub fn take_memberships(&mut self) -> Vec<(Uid, Uid)> {
        self.rule.memberships.take().unwrap_or_default()
    }

    /// Whether the last rule failed for lack of data: it read an entity that is not stored, or an unknown claim.
    pub fn failed_for_lack_of_data(&self) -> bool {
        self.rule.failed_for_lack_of_data
    }

    pub fn holds(&mut self, expr: &Expr) -> Result<bool, Stop> {
        let value = self.value(expr)?;
        match value.value_kind() {
            ValueKind::Lit(Literal::Bool(truth)) => Ok(*truth),
            _ => Err(mistyped("bool", &value)),
        }
    }

    pub fn value(&mut self, expr: &Expr) -> Result<Value, Stop> {
        self.data(expr)?.into_value()
    }

    fn values(&mut self, exprs: &[Expr]) -> Result<Vec<Value>, Stop> {
        exprs.iter().map(|expr| self.value(expr)).collect()
    }

    fn data(&mut self, expr: &Expr) -> Result<Data, Stop> {
        let value = match expr.expr_kind() {
            ExprKind::Lit(literal) => literal.clone().into(),
            ExprKind::Var(Var::Principal) => Literal::EntityUID(self.entities.principal.clone()).into(),
            ExprKind::Var(Var::Action) => Literal::EntityUID(self.action.clone()).into(),
            ExprKind::Var(Var::Resource) => Literal::EntityUID(self.entities.resource.clone()).into(),
            ExprKind::Var(Var::Context) => return self.context(),
            ExprKind::If { test_expr, then_expr, else_expr } => {
                let chosen = if self.holds(test_expr)? { then_expr } else { else_expr };
                return self.data(chosen);
            }
            ExprKind::And { left, right } => (self.holds(left)? && self.holds(right)?).into(),
            ExprKind::Or { left, right } => (self.holds(left)? || self.holds(right)?).into(),
            ExprKind::UnaryApp { op, arg } => match self.operand(arg)? {
                Operand::Set(_) if *op == UnaryOp::IsEmpty => false.into(),
                operand => unary_app(*op, self.read(operand)?.into_value()?, None).map_err(failed)?,
            },
            ExprKind::BinaryApp { op, arg1, arg2 } => return self.binary(*op, arg1, arg2),
            ExprKind::ExtensionFunctionApp { fn_name, args } => {
                let function = Extensions::all_available().func(fn_name).map_err(|e| failed(e.into()))?;
                match time::call(function, &self.values(args)?).map_err(|error| failed(*error))? {
                    PartialValue::Value(value) => value,
                    PartialValue::Residual(_) => return Err(unknown()),
                }
            }
            ExprKind::GetAttr { expr, attr } => {
                let operand = self.get(expr, attr)?;
                return self.read(operand);
            }
            ExprKind::HasAttr { expr, attr } => self.has(expr, [attr])?.into(),
            ExprKind::ExtHasAttr { expr, attrs } => self.has(expr, attrs)?.into(),
            ExprKind::Like { expr, pattern } => pattern.wildcard_match(as_string(&self.value(expr)?)?).into(),
            ExprKind::Is { expr, entity_type } => {
                (as_entity(&self.value(expr)?)?.entity_type() == entity_type).into()
            }
            ExprKind::Set(items) => match self.cedar.sets.written(items) {
                Some(set) => set,
                None => {
                    return Data::set(items.iter().map(|item| self.data(item)).collect::<Result<_, _>>()?);
                }
            },
            ExprKind::Record(members) => {
                self.rule.has_reference_record |= members.contains_key("type") && members.contains_key("id");
                let members = members.iter().map(|(name, member)| Ok((name.clone(), Ok(self.data(member)?))));
                return Ok(Data::Record(Rc::new(members.collect::<Result<_, Stop>>()?)));
            }
            ExprKind::Slot(slot) => {
                let filled = if slot.is_principal() { &self.rule.principal } else { &self.rule.resource };
                filled.clone().ok_or_else(unknown)?.into()
            }
            ExprKind::Unknown(_) => return Err(unknown()),
        };
        Ok(Data::Value(value))
    }

    /// As [`Self::data`], but a long set may stay with the host.
    fn operand(&mut self, expr: &Expr) -> Result<Operand, Stop> {
        match expr.expr_kind() {
            ExprKind::GetAttr { expr, attr } => self.get(expr, attr),
            _ => self.data(expr).map(Operand::Data),
        }
    }

    fn read(&mut self, operand: Operand) -> Result<Data, Stop> {
        match operand {
            Operand::Data(data) => Ok(data),
            Operand::Set(set) => self.entities.read_set(&set),
        }
    }

    /// Applies an operator by searching a set that is with the host. It gives `None` if the set must be read.
    fn search(&mut self, op: BinaryOp, left: &Operand, right: &Operand) -> Result<Option<bool>, Stop> {
        use BinaryOp::{Contains, ContainsAll, ContainsAny, In};
        let (set, other) = match (op, left, right) {
            _ if self.rule.has_reference_record => return Ok(None),
            (ContainsAny, Operand::Set(short), Operand::Set(long))
                if short.list.length < long.list.length =>
            {
                (long, self.entities.read_set(short)?)
            }
            (ContainsAll | ContainsAny, Operand::Set(set), Operand::Set(other)) => {
                (set, self.entities.read_set(other)?)
            }
            (Contains | ContainsAll | ContainsAny, Operand::Set(set), Operand::Data(other))
            | (ContainsAny | In, Operand::Data(other), Operand::Set(set)) => (set, other.clone()),
            _ => return Ok(None),
        };
        let other = other.into_value()?;
        match op {
            Contains => self.entities.set_contains(set, &other).map(Some),
            In => self.is_in_set(as_entity(&other)?, set),
            _ => {
                let needs_all = op == ContainsAll;
                for item in as_set(&other)?.iter() {
                    if self.entities.set_contains(set, item)? != needs_all {
                        return Ok(Some(!needs_all));
                    }
                }
                Ok(Some(needs_all))
            }
        }
    }

    /// Searches a set for an entity and then for its groups. It gives `None` if reading the set costs less.
    fn is_in_set(&mut self, member: &Uid, set: &HostSet) -> Result<Option<bool>, Stop> {
        if !set.has_entities() || self.rule.memberships.is_some() {
            return Ok(None);
        }
        if self.entities.set_contains(set, &Literal::EntityUID(member.clone()).into())? {
            return Ok(Some(true));
        }
        if self.entities.count_groups(member)? > set.list.length as usize {
            return Ok(None);
        }
        for group in self.entities.ancestors(member)?.iter() {
            if self.entities.set_contains(set, &group.clone().into())? {
                return Ok(Some(true));
            }
        }
        Ok(Some(false))
    }

    fn binary(&mut self, op: BinaryOp, left: &Expr, right: &Expr) -> Result<Data, Stop> {
        let (left, right) = match self.operand(left) {
            Ok(left) => (left, self.operand(right)?),
            // The right side is needed whatever the left turns out to be: have it fetched too.
            Err(Stop::Pending) => {
                self.operand(right).ok();
                return Err(Stop::Pending);
            }
            Err(error) => return Err(error),
        };
        if let Some(truth) = self.search(op, &left, &right)? {
            return Ok(Data::Value(truth.into()));
        }
        let left = self.read(left)?;
        let right = self.read(right)?;
        let compares =
            matches!(op, BinaryOp::Eq | BinaryOp::Contains | BinaryOp::ContainsAll | BinaryOp::ContainsAny);
        // Cedar finds a reference equal to the record that it is written as, and so must we.
        if compares
            && self.rule.has_reference_record
            && let (Ok(left), Ok(right)) = (left.as_written(), right.as_written())
            && let Ok(Data::Value(result)) = self.apply(op, left, right)
            && result == Value::from(true)
        {
            return Ok(Data::Value(result));
        }
        self.apply(op, left.into_value()?, right.into_value()?)
    }

    pub fn apply(&mut self, op: BinaryOp, left: Value, right: Value) -> Result<Data, Stop> {
        let value = match op {
            BinaryOp::Eq | BinaryOp::Less | BinaryOp::LessEq => {
                binary_relation(op, &left, &right, Extensions::all_available()).map_err(failed)?
            }
            BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul => {
                binary_arith(op, left, right, None).map_err(failed)?
            }
            BinaryOp::In => self.is_in(as_entity(&left)?, &right)?.into(),
            BinaryOp::Contains => as_set(&left)?.contains(&right).into(),
            BinaryOp::ContainsAll => as_set(&right)?.is_subset(as_set(&left)?).into(),
            BinaryOp::ContainsAny => (!as_set(&left)?.is_disjoint(as_set(&right)?)).into(),
            BinaryOp::HasTag => self.entities.tag(as_entity(&left)?, as_string(&right)?)?.is_some().into(),
            BinaryOp::GetTag => {
                let uid = as_entity(&left)?;
                let name = as_string(&right)?;
                return self.entities.tag(uid, name)?.ok_or_else(|| lacks(Some(uid), "tag", name))?;
            }
        };
        Ok(Data::Value(value))
    }

    fn get(&mut self, expr: &Expr, name: &SmolStr) -> Result<Operand, Stop> {
        let owner = self.data(expr)?;
        match (self.member(&owner, name)?, owner.entity()) {
            (Some(member), _) => member,
            (None, Some(uid)) if self.entities.is_missing(uid)? => {
                self.rule.failed_for_lack_of_data = true;
                Err(Stop::Error(format!("{} is not stored", names::entity(uid))))
            }
            (None, uid) => Err(lacks(uid.map(|uid| &**uid), "attribute", name)),
        }
    }

    fn has<'n>(&mut self, expr: &Expr, path: impl IntoIterator<Item = &'n SmolStr>) -> Result<bool, Stop> {
        let mut owner = self.operand(expr);
        for name in path {
            let data = self.read(owner?)?;
            match self.member(&data, name)? {
                Some(member) => owner = member,
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Reads a record's member or an entity's attribute. Both `has` and `.` come here, so that they agree.
    fn member(&mut self, owner: &Data, name: &SmolStr) -> Result<Option<Result<Operand, Stop>>, Stop> {
        if let Some(uid) = owner.entity() {
            let own_id = |entities: &Entities<A>| (name == "id").then(|| entities.own_id(uid)).flatten();
            let stored = self.entities.attribute(uid, name)?;
            let other = || owner.written_member(name).or_else(|| own_id(&self.entities));
            return Ok(stored.or_else(|| Some(other()?.map(Operand::Data))));
        }
        let is_unknown = |member: &&Result<Data, Stop>| matches!(member, Ok(Data::Unknown(_)));
        match owner {
            Data::Record(members) => {
                match members.get(name).or_else(|| members.get(MISSING).filter(is_unknown)) {
                    Some(Ok(Data::Unknown(cause))) => {
                        self.rule.failed_for_lack_of_data = true;
                        Err(Stop::Error(format!("`{name}` is unknown: {cause}")))
                    }
                    member => Ok(member.cloned().map(|member| member.map(Operand::Data))),
                }
            }
            other => Err(mistyped("record or entity", &other.clone().into_value()?)),
        }
    }

    fn is_in(&mut self, member: &Uid, groups: &Value) -> Result<bool, Stop> {
        let groups = match groups.value_kind() {
            ValueKind::Set(set) => set.iter().map(as_entity).collect::<Result<_, _>>()?,
            _ => vec![as_entity(groups)?],
        };
        if groups.is_empty() || groups.contains(&member) {
            return Ok(!groups.is_empty());
        }
        let group = self.entities.first_group(member, groups)?;
        if let Some((memberships, group)) =
            self.rule.memberships.as_mut().zip(group.filter(|_| !member.is_action()))
        {
            memberships.push((member.clone(), group.clone()));
        }
        Ok(group.is_some())
    }

    fn context(&mut self) -> Result<Data, Stop> {
        if let Some(context) = &self.context {
            return Ok(context.clone());
        }
        let place = || "the context".into();
        let conversion = self.cedar.conversion(&place);
        let mut members =
            match self.request.context.as_deref().map(|text| conversion.parse(text)).transpose()? {
                Some(Json::Object(members)) => members,
                _ => Map::new(),
            };
        let mut has_two_actions = false;
        if let Some(properties) = &self.request.action_properties {
            let properties = conversion.parse(properties)?;
            let replaced = members.insert("action".into(), properties.clone());
            has_two_actions = replaced.is_some_and(|own| !own.is_null() && own != properties);
        }
        if self.cedar.uses_time {
            members.insert(time::NOW.into(), time::to_json(self.request.time));
        }
        let declared = self.cedar.schema.as_ref().and_then(|schema| schema.context_type(&self.action));
        let mut context = conversion.data(&Json::Object(members), declared)?;
        if let (true, Data::Record(members)) = (has_two_actions, &mut context)
            && let Some(action) = Rc::make_mut(members).get_mut("action")
        {
            *action = Err(conversion.error("has an `action` of its own, beside the action's properties"));
        }
        Ok(self.context.insert(context).clone())
    }
}

impl<A: Attributes> Probes for Evaluation<'_, A> {
    fn entity(&self, var: Var) -> Uid {
        if var == Var::Principal { self.entities.principal.clone() } else { self.entities.resource.clone() }
    }

    fn attribute(&mut self, var: Var, name: &SmolStr) -> Option<Value> {
        let owner = Data::Value(Literal::EntityUID(self.entity(var)).into());
        let operand = self.member(&owner, name).ok()??.ok()?;
        self.read(operand).ok()?.into_value().ok()
    }

    fn count_groups(&mut self, var: Var) -> Option<usize> {
        self.entities.count_groups(&self.entity(var)).ok()
    }

    fn groups(&mut self, var: Var) -> Option<Rc<HashSet<EntityUID>>> {
        self.entities.ancestors(&self.entity(var)).ok()
    }
}

fn as_entity(value: &Value) -> Result<&Uid, Stop> {
    match value.value_kind() {
        ValueKind::Lit(Literal::EntityUID(uid)) => Ok(uid),
        _ => Err(mistyped("entity", value)),
    }
}

fn as_string(value: &Value) -> Result<&str, Stop> {
    match value.value_kind() {
        ValueKind::Lit(Literal::String(text)) => Ok(text),
        _ => Err(mistyped("string", value)),
    }
}

fn as_set(value: &Value) -> Result<&Set, Stop> {
    match value.value_kind() {
        ValueKind::Set(set) => Ok(set),
        _ => Err(mistyped("set", value)),
    }
}

fn mistyped(expected: &str, value: &Value) -> Stop {
    Stop::Error(format!("type error: expected {expected}, got {}", value.type_of()))
}

fn lacks(uid: Option<&EntityUID>, kind: &str, name: &str) -> Stop {
    let owner = uid.map_or_else(|| "a record".into(), |uid| names::entity(uid).to_string());
    Stop::Error(format!("{owner} has no {kind} `{name}`"))
}

fn unknown() -> Stop {
    Stop::Error("the rule has an unknown in it".into())
}

/// Words an evaluation error for the caller. Some of Cedar's own messages would quote an attribute's value.
fn failed(error: EvaluationError) -> Stop {
    Stop::Error(match error {
        EvaluationError::IntegerOverflow(_) => "integer overflow".into(),
        EvaluationError::FailedExtensionFunctionExecution(error) => {
            format!("a function of the `{}` extension does not take its argument", error.extension_name())
        }
        other => other.to_string(),
    })
}
