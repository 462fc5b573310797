//! Evaluates expressions for one request, reading attributes as they are reached.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use attrium_sdk::policy::{Attributes, Entity, Request, Stop};
use cedar_policy_core::ast::{
    BinaryOp, EntityUID, Expr, ExprKind, Literal, PartialValue, Set, StaticallyTyped, Value, ValueKind, Var,
};
use cedar_policy_core::evaluator::{EvaluationError, binary_arith, binary_relation, unary_app};
use cedar_policy_core::extensions::Extensions;
use serde_json::{Map, Value as Json};
use smol_str::SmolStr;

use crate::data::{Conversion, Data};
use crate::{Cedar, names};

/// The attribute that lists the groups which an entity is directly in.
pub const PARENTS: &str = "parents";
/// The attribute that holds an entity's Cedar tags.
pub const TAGS: &str = "__tags";

type Uid = Arc<EntityUID>;

/// One request's evaluation. Nothing that it caches outlives the call.
pub struct Evaluation<'a, A> {
    cedar: &'a Cedar,
    request: &'a Request,
    attributes: &'a A,
    principal: Uid,
    action: Uid,
    resource: Uid,
    context: Option<Data>,
    /// A cache of the principal's and the resource's attributes, which many rules tend to read.
    recent: Vec<(Uid, SmolStr, Option<Data>)>,
    ancestors: BTreeMap<Uid, Rc<HashSet<EntityUID>>>,
}

impl<'a, A: Attributes> Evaluation<'a, A> {
    pub fn new(cedar: &'a Cedar, request: &'a Request, attributes: &'a A) -> Result<Self, Stop> {
        let uid = |name: &str, id: &str| cedar.types.uid(name, id).map(Arc::new);
        let mut evaluation = Self {
            cedar,
            request,
            attributes,
            principal: uid(&request.subject.type_, &request.subject.id)?,
            action: cedar.rules.action(&request.action).map_or_else(|| uid("Action", &request.action), Ok)?,
            resource: uid(&request.resource.type_, &request.resource.id)?,
            context: None,
            recent: Vec::new(),
            ancestors: BTreeMap::new(),
        };
        // The rules were validated on the assumption that the context fits the schema, so check that it does.
        if cedar.schema.is_some() && evaluation.misfit().is_none() {
            evaluation.context()?;
        }
        Ok(evaluation)
    }

    pub fn action(&self) -> &EntityUID {
        &self.action
    }

    /// The groups that the request's action is in.
    pub fn actions(&mut self) -> Result<Vec<EntityUID>, Stop> {
        Ok(self.ancestors(&self.action.clone())?.iter().cloned().collect())
    }

    /// Why the schema does not provide for this request, if it does not.
    pub fn misfit(&self) -> Option<String> {
        let Request { subject, action, resource, .. } = self.request;
        let Some(declared) = self.cedar.schema.as_ref()?.get_action_id(&self.action) else {
            return Some(format!("the schema has no action {action:?}"));
        };
        let fits = declared.is_applicable_principal_type(self.principal.entity_type())
            && declared.is_applicable_resource_type(self.resource.entity_type());
        (!fits)
            .then(|| format!("in the schema, no {:?} can {action:?} a {:?}", subject.type_, resource.type_))
    }

    pub fn holds(&mut self, expr: &Expr) -> Result<bool, Stop> {
        let value = self.value(expr)?;
        match value.value_kind() {
            ValueKind::Lit(Literal::Bool(truth)) => Ok(*truth),
            _ => Err(mistyped("bool", &value)),
        }
    }

    fn value(&mut self, expr: &Expr) -> Result<Value, Stop> {
        self.data(expr)?.into_value()
    }

    fn values(&mut self, exprs: &[Expr]) -> Result<Vec<Value>, Stop> {
        exprs.iter().map(|expr| self.value(expr)).collect()
    }

    fn data(&mut self, expr: &Expr) -> Result<Data, Stop> {
        let value = match expr.expr_kind() {
            ExprKind::Lit(literal) => literal.clone().into(),
            ExprKind::Var(Var::Principal) => Literal::EntityUID(self.principal.clone()).into(),
            ExprKind::Var(Var::Action) => Literal::EntityUID(self.action.clone()).into(),
            ExprKind::Var(Var::Resource) => Literal::EntityUID(self.resource.clone()).into(),
            ExprKind::Var(Var::Context) => return self.context(),
            ExprKind::If { test_expr, then_expr, else_expr } => {
                let chosen = if self.holds(test_expr)? { then_expr } else { else_expr };
                return self.data(chosen);
            }
            ExprKind::And { left, right } => (self.holds(left)? && self.holds(right)?).into(),
            ExprKind::Or { left, right } => (self.holds(left)? || self.holds(right)?).into(),
            ExprKind::UnaryApp { op, arg } => unary_app(*op, self.value(arg)?, None).map_err(failed)?,
            ExprKind::BinaryApp { op, arg1, arg2 } => return self.binary(*op, arg1, arg2),
            ExprKind::ExtensionFunctionApp { fn_name, args } => {
                let function = Extensions::all_available().func(fn_name).map_err(|e| failed(e.into()))?;
                match function.call(&self.values(args)?).map_err(failed)? {
                    PartialValue::Value(value) => value,
                    PartialValue::Residual(_) => return Err(unknown()),
                }
            }
            ExprKind::GetAttr { expr, attr } => {
                let owner = self.data(expr)?;
                return match (self.member(&owner, attr)?, owner.entity()) {
                    (Some(member), _) => member,
                    // Cedar cannot name an entity's id, yet data often refers to an entity by it.
                    (None, Some(uid)) if attr == "id" => Ok(Data::Value(names::id(uid).into())),
                    (None, entity) => Err(lacks(entity, "attribute", attr)),
                };
            }
            ExprKind::HasAttr { expr, attr } => self.has(expr, [attr])?.into(),
            ExprKind::ExtHasAttr { expr, attrs } => self.has(expr, attrs)?.into(),
            ExprKind::Like { expr, pattern } => pattern.wildcard_match(as_string(&self.value(expr)?)?).into(),
            ExprKind::Is { expr, entity_type } => {
                (as_entity(&self.value(expr)?)?.entity_type() == entity_type).into()
            }
            ExprKind::Set(items) => match self.cedar.sets.written(items) {
                Some(set) => set,
                None => Value::set(self.values(items)?, None),
            },
            ExprKind::Record(members) => {
                let members = members.iter().map(|(name, member)| Ok((name.clone(), self.value(member)?)));
                Value::record(members.collect::<Result<Vec<_>, Stop>>()?, None)
            }
            ExprKind::Slot(_) | ExprKind::Unknown(_) => return Err(unknown()),
        };
        Ok(Data::Value(value))
    }

    fn binary(&mut self, op: BinaryOp, left: &Expr, right: &Expr) -> Result<Data, Stop> {
        let (left, right) = match self.value(left) {
            Ok(left) => (left, self.value(right)?),
            // The right side is needed whatever the left turns out to be: have it fetched too.
            Err(Stop::Pending) => {
                drop(self.value(right));
                return Err(Stop::Pending);
            }
            Err(error) => return Err(error),
        };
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
            BinaryOp::HasTag => self.tag(as_entity(&left)?, as_string(&right)?)?.is_some().into(),
            BinaryOp::GetTag => {
                let uid = as_entity(&left)?;
                let name = as_string(&right)?;
                return self.tag(uid, name)?.ok_or_else(|| lacks(Some(uid), "tag", name))?;
            }
        };
        Ok(Data::Value(value))
    }

    fn has<'n>(&mut self, expr: &Expr, path: impl IntoIterator<Item = &'n SmolStr>) -> Result<bool, Stop> {
        let mut owner = self.data(expr);
        for name in path {
            match self.member(&owner?, name)? {
                Some(member) => owner = member,
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Reads a record's member or an entity's attribute. It gives `None` if there is none, and an inner error
    /// if Cedar cannot hold its value.
    fn member(&mut self, owner: &Data, name: &SmolStr) -> Result<Option<Result<Data, Stop>>, Stop> {
        match owner {
            Data::Record(members) => Ok(members.get(name).cloned()),
            Data::Reference(_, members) if members.contains_key(name) => Ok(members.get(name).cloned()),
            Data::Reference(uid, _) => self.attribute(&Arc::new(uid.clone()), name),
            Data::Value(value) => match value.value_kind() {
                ValueKind::Record(members) => {
                    Ok(members.get(name).map(|member| Ok(Data::Value(member.clone()))))
                }
                ValueKind::Lit(Literal::EntityUID(uid)) => self.attribute(uid, name),
                _ => Err(mistyped("record or entity", value)),
            },
        }
    }

    fn attribute(&mut self, uid: &Uid, name: &SmolStr) -> Result<Option<Result<Data, Stop>>, Stop> {
        if let Some((.., data)) = self.recent.iter().find(|(u, n, _)| Arc::ptr_eq(u, uid) && n == name) {
            return Ok(data.clone().map(Ok));
        }
        let declared =
            self.cedar.schema.as_ref().and_then(|s| s.get_entity_type(uid.entity_type())?.attr(name));
        let entity = self.entity(uid);
        let conversion = Conversion { types: &self.cedar.types, place: &|| format!("`{name}` of {entity}") };
        let data = self.attributes.json(&entity, name)?.map(|text| {
            let declared = declared.map(|declared| &*declared.attr_type);
            self.cedar.sets.read(text, declared, |text| conversion.data(&conversion.parse(text)?, declared))
        });
        if let Ok(data) = data.clone().transpose()
            && (Arc::ptr_eq(uid, &self.principal) || Arc::ptr_eq(uid, &self.resource))
        {
            self.recent.push((uid.clone(), name.clone(), data));
        }
        Ok(data)
    }

    fn tag(&self, uid: &EntityUID, name: &str) -> Result<Option<Result<Data, Stop>>, Stop> {
        let declared =
            self.cedar.schema.as_ref().and_then(|s| s.get_entity_type(uid.entity_type())?.tag_type());
        let entity = self.entity(uid);
        let conversion = Conversion { types: &self.cedar.types, place: &|| format!("`{TAGS}` of {entity}") };
        let Some(text) = self.attributes.json(&entity, TAGS)? else { return Ok(None) };
        let Json::Object(tags) = conversion.parse(&text)? else {
            return Err(conversion.error("is no object"));
        };
        Ok(tags.get(name).filter(|tag| !tag.is_null()).map(|tag| conversion.data(tag, declared)))
    }

    fn is_in(&mut self, member: &Uid, groups: &Value) -> Result<bool, Stop> {
        let groups = match groups.value_kind() {
            ValueKind::Set(set) => set.iter().map(as_entity).collect::<Result<_, _>>()?,
            _ => vec![as_entity(groups)?],
        };
        if groups.is_empty() || groups.contains(&member) {
            return Ok(!groups.is_empty());
        }
        let ancestors = self.ancestors(member)?;
        Ok(groups.iter().any(|group| ancestors.contains(group)))
    }

    /// Finds all of an entity's ancestors through `parents`. A whole level is asked for at once, and a cycle
    /// ends the walk.
    fn ancestors(&mut self, uid: &Uid) -> Result<Rc<HashSet<EntityUID>>, Stop> {
        if self.cedar.schema.is_some() && uid.is_action() {
            return Ok(self.cedar.rules.groups_of(uid));
        }
        if let Some(known) = self.ancestors.get(uid) {
            return Ok(known.clone());
        }
        let mut found = HashSet::new();
        let mut unvisited = vec![EntityUID::clone(uid)];
        let mut pending = false;
        while let Some(next) = unvisited.pop() {
            match self.parents(&next) {
                Ok(parents) => {
                    unvisited.extend(parents.into_iter().filter(|parent| found.insert(parent.clone())))
                }
                Err(Stop::Pending) => pending = true,
                Err(error) => return Err(error),
            }
        }
        if pending {
            return Err(Stop::Pending);
        }
        Ok(self.ancestors.entry(uid.clone()).or_insert(Rc::new(found)).clone())
    }

    fn parents(&self, uid: &EntityUID) -> Result<Vec<EntityUID>, Stop> {
        let entity = self.entity(uid);
        let conversion =
            Conversion { types: &self.cedar.types, place: &|| format!("`{PARENTS}` of {entity}") };
        match self.attributes.json(&entity, PARENTS)?.map(|text| conversion.parse(&text)).transpose()? {
            Some(Json::Array(parents)) => parents.iter().map(|parent| conversion.reference(parent)).collect(),
            Some(_) => Err(conversion.error("is no list")),
            None => Ok(Vec::new()),
        }
    }

    fn entity(&self, uid: &EntityUID) -> Cow<'a, Entity> {
        if *uid == *self.principal {
            Cow::Borrowed(&self.request.subject)
        } else if *uid == *self.resource {
            Cow::Borrowed(&self.request.resource)
        } else {
            Cow::Owned(names::entity(uid))
        }
    }

    fn context(&mut self) -> Result<Data, Stop> {
        if let Some(context) = &self.context {
            return Ok(context.clone());
        }
        let conversion = Conversion { types: &self.cedar.types, place: &|| "the context".into() };
        let mut members =
            match self.request.context.as_deref().map(|text| conversion.parse(text)).transpose()? {
                Some(Json::Object(members)) => members,
                _ => Map::new(),
            };
        if let Some(properties) = &self.request.action_properties {
            members.insert("action".into(), conversion.parse(properties)?);
        }
        let declared = self.cedar.schema.as_ref().and_then(|schema| schema.context_type(&self.action));
        Ok(self.context.insert(conversion.data(&Json::Object(members), declared)?).clone())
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
