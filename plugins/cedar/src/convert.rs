//! JSON as Cedar sees it.

use std::collections::BTreeMap;
use std::rc::Rc;

use attrium_sdk::policy::Stop;
use cedar_policy_core::ast::{EntityType, EntityUID, Name, PartialValue, Value, ValueKind};
use cedar_policy_core::extensions::Extensions;
use cedar_policy_core::validator::types::{Attributes, EntityKind, Type};
use cedar_policy_core::validator::{ValidatorEntityTypeKind, ValidatorSchema};
use serde_json::{Map, Number, Value as Json};

use crate::data::Data;
use crate::names::Types;
use crate::time;

/// Below this, a float that is whole is exactly the integer that was written.
const EXACT_FLOATS: f64 = (1_u64 << 53) as f64;
/// The member of the object that stands for an unknown claim in `context.token`. It holds the cause.
const UNKNOWN: &str = "__unknown";
/// The member of an object of claims that stands for each member which the object lacks.
pub const MISSING: &str = "__missing";

/// Converts the JSON found at one place. Its messages name the place, and never quote a value.
pub struct Conversion<'a> {
    pub types: &'a Types,
    pub schema: Option<&'a ValidatorSchema>,
    pub place: &'a dyn Fn() -> String,
}

impl Conversion<'_> {
    pub fn parse(&self, text: &str) -> Result<Json, Stop> {
        serde_json::from_str(text).map_err(|_| self.error("is not JSON"))
    }

    /// Converts `json`, which must be of the type `expected` if the schema gives one.
    pub fn data(&self, json: &Json, expected: Option<&Type>) -> Result<Data, Stop> {
        if let Some(cause) = json.get(UNKNOWN).and_then(Json::as_str) {
            return Ok(Data::Unknown(cause.into()));
        }
        let value = match (json, expected) {
            (Json::Bool(truth), None | Some(Type::Bool(_))) => Value::from(*truth),
            (Json::String(text), None | Some(Type::String)) => Value::from(text.as_str()),
            (Json::Number(number), None | Some(Type::Long)) => match integer(number) {
                Some(long) => Value::from(long),
                None => return Err(self.error("holds a number that is no signed 64-bit integer")),
            },
            (Json::Array(items), None) => return self.set(items, None),
            (Json::Array(items), Some(Type::Set { element_type })) => {
                return self.set(items, element_type.as_deref());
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
        let text = |name| json.get(name).and_then(Json::as_str);
        let Some((name, id)) = text("type").zip(text("id")) else {
            return Err(self.error(r#"holds something else where {"type": …, "id": …} belongs"#));
        };
        let uid = self.types.uid(name, id)?;
        if self.schema.is_some_and(|schema| is_unlisted(schema, &uid)) {
            return Err(self.error(&format!("holds a {name} whose id the schema does not list")));
        }
        Ok(uid)
    }

    pub fn error(&self, what: &str) -> Stop {
        Stop::Error(format!("{} {what}", (self.place)()))
    }

    fn mistyped(&self, expected: &dyn std::fmt::Display) -> Stop {
        self.error(&format!("does not fit the schema, which expects {expected}"))
    }

    fn set(&self, items: &[Json], expected: Option<&Type>) -> Result<Data, Stop> {
        Data::set(items.iter().map(|item| self.data(item, expected)).collect::<Result<_, _>>()?)
    }

    fn untyped_object(&self, members: &Map<String, Json>) -> Result<Data, Stop> {
        let text = |name| members.get(name).and_then(Json::as_str);
        match (members.len(), members.get("__entity"), members.get("__extn")) {
            (1, Some(reference), _) => return Ok(Data::Value(self.reference(reference)?.into())),
            (1, _, Some(call)) => return self.extension_call(call).map(Data::Value),
            _ => {}
        }
        if let Some((name, id)) = text("type").zip(text("id"))
            && members.len() == 2 + usize::from(members.contains_key("properties"))
        {
            let properties = members.get("properties").filter(|properties| !properties.is_null());
            return Ok(Data::Reference {
                uid: self.types.uid(name, id)?.into(),
                properties: properties.map(|properties| self.data(properties, None).into()),
            });
        }
        let present = members.iter().filter(|(_, member)| !member.is_null());
        Ok(Data::Record(Rc::new(
            present.map(|(name, member)| (name.into(), self.data(member, None))).collect(),
        )))
    }

    /// Converts a record. Members that the schema does not declare are left out, since callers send more than
    /// policies use.
    fn record(&self, members: &Map<String, Json>, declared: &Attributes) -> Result<Data, Stop> {
        let is_slip = |written: &str, name: &str| {
            written.eq_ignore_ascii_case(name) && declared.get_attr(written).is_none()
        };
        let mut record = BTreeMap::new();
        for (name, declaration) in declared.iter() {
            let place = || format!("`{name}` in {}", (self.place)());
            let inner = Conversion { place: &place, ..*self };
            let unknown = || members.get(MISSING).filter(|mark| mark.get(UNKNOWN).is_some());
            match members.get(name.as_str()).filter(|member| !member.is_null()).or_else(unknown) {
                Some(member) => {
                    record.insert(name.clone(), Ok(inner.data(member, Some(&declaration.attr_type))?));
                }
                None if declaration.is_required => {
                    return Err(inner.error("is missing, and the schema requires it"));
                }
                None if members.keys().any(|other| is_slip(other, name)) => {
                    return Err(inner.error("is written in another letter case than the schema has"));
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
        match found.map(|function| time::call(function, arguments).ok()) {
            Ok(Some(PartialValue::Value(value))) => Ok(value),
            Ok(_) => Err(self.error(&format!("holds a value that `{function}` does not take"))),
            Err(_) => Err(self.error("holds no value of an extension type")),
        }
    }
}

/// The integer that a number is, however it is written: `3.0` is 3.
fn integer(number: &Number) -> Option<i64> {
    let is_whole = |float: &f64| float.fract() == 0.0 && float.abs() < EXACT_FLOATS;
    number.as_i64().or_else(|| number.as_f64().filter(is_whole).map(|float| float as i64))
}

pub fn is_enumeration(schema: &ValidatorSchema, entity_type: &EntityType) -> bool {
    let declared = schema.get_entity_type(entity_type);
    declared.is_some_and(|declared| matches!(declared.kind, ValidatorEntityTypeKind::Enum(_)))
}

/// Whether an entity's type is an enumeration that does not have its id.
pub fn is_unlisted(schema: &ValidatorSchema, uid: &EntityUID) -> bool {
    match schema.get_entity_type(uid.entity_type()).map(|declared| &declared.kind) {
        Some(ValidatorEntityTypeKind::Enum(ids)) => !ids.contains(uid.eid()),
        _ => false,
    }
}
