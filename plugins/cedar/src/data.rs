//! JSON as Cedar sees it.

use std::collections::BTreeMap;
use std::rc::Rc;

use attrium_sdk::policy::Stop;
use cedar_policy_core::ast::{EntityUID, Literal, Name, PartialValue, Value, ValueKind};
use cedar_policy_core::extensions::Extensions;
use cedar_policy_core::validator::types::{Attributes, EntityKind, Type};
use serde_json::{Map, Value as Json};
use smol_str::SmolStr;

use crate::names::Types;

type Members = Rc<BTreeMap<SmolStr, Result<Data, Stop>>>;

/// A Cedar value, or JSON that is converted only as far as a rule reads it.
#[derive(Clone)]
pub enum Data {
    Value(Value),
    /// A record whose members are converted one by one. So a member that Cedar cannot hold, such as a float,
    /// fails only the rules that read it.
    Record(Members),
    /// An entity as AuthZEN writes it, where no schema says what it is. Its `type`, `id` and
    /// `properties` can also be read, as a record's.
    Reference(EntityUID, Members),
}

impl Data {
    pub fn entity(&self) -> Option<&EntityUID> {
        match self {
            Self::Value(Value { value: ValueKind::Lit(Literal::EntityUID(uid)), .. }) => Some(uid),
            Self::Reference(uid, _) => Some(uid),
            _ => None,
        }
    }

    pub fn into_value(self) -> Result<Value, Stop> {
        match self {
            Self::Value(value) => Ok(value),
            Self::Reference(uid, _) => Ok(uid.into()),
            Self::Record(members) => {
                let members =
                    members.iter().map(|(name, member)| Ok((name.clone(), member.clone()?.into_value()?)));
                Ok(Value::record(members.collect::<Result<Vec<_>, Stop>>()?, None))
            }
        }
    }
}

/// Converts the JSON found at one place. Its messages name the place, and never quote a value.
pub struct Conversion<'a> {
    pub types: &'a Types,
    pub place: &'a dyn Fn() -> String,
}

impl Conversion<'_> {
    pub fn parse(&self, text: &str) -> Result<Json, Stop> {
        serde_json::from_str(text).map_err(|_| self.error("is not JSON"))
    }

    /// Converts `json`, which must be of the type `expected` if the schema gives one.
    pub fn data(&self, json: &Json, expected: Option<&Type>) -> Result<Data, Stop> {
        let value = match (json, expected) {
            (Json::Bool(truth), None | Some(Type::Bool(_))) => Value::from(*truth),
            (Json::String(text), None | Some(Type::String)) => Value::from(text.as_str()),
            (Json::Number(number), None | Some(Type::Long)) => match number.as_i64() {
                Some(long) => Value::from(long),
                None => return Err(self.error("holds a number that is no signed 64-bit integer")),
            },
            (Json::Array(items), None) => self.set(items, None)?,
            (Json::Array(items), Some(Type::Set { element_type })) => {
                self.set(items, element_type.as_deref())?
            }
            (Json::Object(members), None) => return self.untyped_object(members),
            (Json::Object(members), Some(Type::Record { attrs, .. })) => return self.record(members, attrs),
            (_, Some(Type::Entity(kind))) => self.typed_entity(json, kind)?,
            (_, Some(Type::ExtensionType { name })) => self.typed_extension(json, name)?,
            (_, Some(expected)) => return Err(self.mistyped(expected)),
            (Json::Null, None) => return Err(self.error("holds a null in a list")),
        };
        Ok(Data::Value(value))
    }

    /// An entity reference, with or without Cedar's `__entity` escape.
    pub fn reference(&self, json: &Json) -> Result<EntityUID, Stop> {
        let json = json.get("__entity").unwrap_or(json);
        match (json.get("type").and_then(Json::as_str), json.get("id").and_then(Json::as_str)) {
            (Some(name), Some(id)) => self.types.uid(name, id),
            _ => Err(self.error(r#"holds something else where {"type": …, "id": …} belongs"#)),
        }
    }

    pub fn error(&self, what: &str) -> Stop {
        Stop::Error(format!("{} {what}", (self.place)()))
    }

    fn mistyped(&self, expected: &dyn std::fmt::Display) -> Stop {
        self.error(&format!("does not fit the schema, which expects {expected}"))
    }

    fn set(&self, items: &[Json], expected: Option<&Type>) -> Result<Value, Stop> {
        let items = items.iter().map(|item| self.data(item, expected)?.into_value());
        Ok(Value::set(items.collect::<Result<Vec<_>, _>>()?, None))
    }

    fn untyped_object(&self, members: &Map<String, Json>) -> Result<Data, Stop> {
        let text = |name| members.get(name).and_then(Json::as_str);
        match (members.len(), members.get("__entity"), members.get("__extn")) {
            (1, Some(reference), _) => return Ok(Data::Value(self.reference(reference)?.into())),
            (1, _, Some(call)) => return self.extension_call(call).map(Data::Value),
            _ => {}
        }
        let present = members.iter().filter(|(_, member)| !member.is_null());
        let record = Rc::new(present.map(|(name, member)| (name.into(), self.data(member, None))).collect());
        match text("type").zip(text("id")) {
            Some((name, id)) if members.len() == 2 + usize::from(members.contains_key("properties")) => {
                Ok(Data::Reference(self.types.uid(name, id)?, record))
            }
            _ => Ok(Data::Record(record)),
        }
    }

    /// Converts a record. Members that the schema does not declare are left out, since callers send more than
    /// policies use.
    fn record(&self, members: &Map<String, Json>, declared: &Attributes) -> Result<Data, Stop> {
        let mut record = BTreeMap::new();
        for (name, declaration) in declared.iter() {
            let place = || format!("`{name}` in {}", (self.place)());
            let inner = Conversion { types: self.types, place: &place };
            match members.get(name.as_str()).filter(|member| !member.is_null()) {
                Some(member) => {
                    drop(record.insert(name.clone(), Ok(inner.data(member, Some(&declaration.attr_type))?)))
                }
                None if declaration.is_required => {
                    return Err(inner.error("is missing, and the schema requires it"));
                }
                None => {}
            }
        }
        Ok(Data::Record(Rc::new(record)))
    }

    fn typed_entity(&self, json: &Json, kind: &EntityKind) -> Result<Value, Stop> {
        let uid = self.reference(json)?;
        let expected = match kind {
            EntityKind::Entity(types) => types.get_single_entity(),
            EntityKind::AnyEntity => None,
        };
        match expected {
            Some(expected) if expected != uid.entity_type() => Err(self.mistyped(expected)),
            _ => Ok(uid.into()),
        }
    }

    fn typed_extension(&self, json: &Json, name: &Name) -> Result<Value, Stop> {
        let constructor = match name.basename_as_ref().as_ref() {
            "ipaddr" => "ip",
            same => same,
        };
        let value = match json {
            Json::String(text) => self.call(constructor, &[text.as_str().into()])?,
            Json::Number(number) if constructor == "decimal" => {
                let point = if number.is_f64() { "" } else { ".0" };
                self.call(constructor, &[format!("{number}{point}").into()])?
            }
            _ => self.extension_call(json.get("__extn").unwrap_or(json))?,
        };
        match value.value_kind() {
            ValueKind::ExtensionValue(made) if made.typename() == *name => Ok(value),
            _ => Err(self.mistyped(name)),
        }
    }

    /// Converts an extension value, such as `{"fn": "ip", "arg": "10.0.0.1"}`, or the same with a list of
    /// `args`.
    fn extension_call(&self, call: &Json) -> Result<Value, Stop> {
        let arguments = match (call.get("arg"), call.get("args").and_then(Json::as_array)) {
            (Some(one), _) => std::slice::from_ref(one),
            (None, many) => many.map_or(&[][..], Vec::as_slice),
        };
        let arguments = arguments.iter().map(|argument| self.data(argument, None)?.into_value());
        let function = call.get("fn").and_then(Json::as_str).unwrap_or_default();
        self.call(function, &arguments.collect::<Result<Vec<_>, _>>()?)
    }

    fn call(&self, function: &str, arguments: &[Value]) -> Result<Value, Stop> {
        let name = self.types.uid(function, "")?;
        let found = Extensions::all_available().func(name.entity_type().name());
        match found.map(|function| function.call(arguments).ok()) {
            Ok(Some(PartialValue::Value(value))) => Ok(value),
            Ok(_) => Err(self.error(&format!("holds a value that `{function}` does not take"))),
            Err(_) => Err(self.error("holds no value of an extension type")),
        }
    }
}
