//! Looks into values.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use regorus::Value;

use crate::program::Keys;

/// The member of a collection under a key. A set has its members as their own keys.
pub fn member<'v>(collection: &'v Value, key: &Value, keys: Keys) -> Option<&'v Value> {
    let exact = |key: &Value| match collection {
        Value::Object(members) => members.get(key),
        Value::Set(members) => members.get(key),
        Value::Array(items) => items.get(key.as_number().ok()?.as_u64()?.try_into().ok()?),
        _ => None,
    };
    exact(key).or_else(|| exact(&other_spelling(key, keys)?))
}

/// A whole number as a string, or such a string as a number, where the two are one key.
pub fn other_spelling(key: &Value, keys: Keys) -> Option<Value> {
    match key {
        _ if keys == Keys::Exact => None,
        Value::Number(number) if number.is_integer() => Some(number.format_decimal().into()),
        Value::String(text) => {
            Some(text.parse::<i64>().ok().filter(|number| number.to_string() == **text)?.into())
        }
        _ => None,
    }
}

pub fn is_collection(value: &Value) -> bool {
    matches!(value, Value::Array(_) | Value::Set(_) | Value::Object(_))
}

/// Visits each key and value of a collection, in order. Anything else has none.
pub fn try_each<B, E>(
    collection: &Value,
    mut visit: impl FnMut(Value, &Value) -> Result<ControlFlow<B>, E>,
) -> Result<ControlFlow<B>, E> {
    let mut visit_all = |entries: &mut dyn Iterator<Item = (Value, &Value)>| {
        for (key, value) in entries {
            if let ControlFlow::Break(end) = visit(key, value)? {
                return Ok(ControlFlow::Break(end));
            }
        }
        Ok(ControlFlow::Continue(()))
    };
    match collection {
        Value::Array(items) => {
            visit_all(&mut items.iter().enumerate().map(|(place, item)| (place.into(), item)))
        }
        Value::Set(members) => visit_all(&mut members.iter_sorted().map(|member| (member.clone(), member))),
        Value::Object(members) => {
            visit_all(&mut members.iter_sorted().map(|(key, value)| (key.clone(), value)))
        }
        _ => Ok(ControlFlow::Continue(())),
    }
}

/// Adds `[path, value]` for a value and for all that lies within it.
pub fn walk(value: &Value, path: &mut Vec<Value>, found: &mut Vec<Value>) {
    found.push(vec![path.clone().into(), value.clone()].into());
    let Ok(_) = try_each::<(), std::convert::Infallible>(value, |key, member| {
        path.push(key);
        walk(member, path, found);
        path.pop();
        Ok(ControlFlow::Continue(()))
    });
}

/// An object's members. Anything else has none.
pub fn members_of(value: Option<&Value>) -> BTreeMap<Value, Value> {
    let members = value.and_then(|value| value.as_object().ok());
    members
        .into_iter()
        .flat_map(|members| members.iter())
        .map(|(key, value)| (key.clone(), value.clone()))
        .collect()
}
