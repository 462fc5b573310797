//! Arrays, sets, membership and aggregates.

use regorus::Value;
use regorus::value::Set;

use crate::call::{Call, Outcome, array, error, set};
use crate::order::compare;
use crate::{Builtin, NoValue, numbers};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("count", 1, count),
    Builtin::new("max", 1, |call| found(call.elements(0)?.into_iter().max_by(|a, b| compare(a, b)))),
    Builtin::new("min", 1, |call| found(call.elements(0)?.into_iter().min_by(|a, b| compare(a, b)))),
    Builtin::new("sort", 1, sort),
    Builtin::new("all", 1, |call| Ok(call.elements(0)?.into_iter().all(is_true).into())),
    Builtin::new("any", 1, |call| Ok(call.elements(0)?.into_iter().any(is_true).into())),
    Builtin::new("internal.member_2", 2, has_value),
    Builtin::new("internal.member_3", 3, has_entry),
    Builtin::new("array.concat", 2, |call| Ok([call.array(0)?, call.array(1)?].concat().into())),
    Builtin::new("array.flatten", 1, flatten),
    Builtin::new("array.reverse", 1, |call| Ok(array(call.array(0)?.iter().rev().cloned()))),
    Builtin::new("array.slice", 3, slice),
    Builtin::new("and", 2, |call| Ok(call.set(0)?.intersection(call.set(1)?).into())),
    Builtin::new("or", 2, |call| Ok(call.set(0)?.union(call.set(1)?).into())),
    Builtin::new("set_diff", 2, difference),
    Builtin::new("intersection", 1, intersection),
    Builtin::new("union", 1, |call| Ok(set(sets(call)?.into_iter().flat_map(Set::iter).cloned()))),
];

fn is_true(value: &Value) -> bool {
    matches!(value, Value::Bool(true))
}

fn found(value: Option<&Value>) -> Outcome {
    value.cloned().ok_or(NoValue::Undefined)
}

fn count(call: &Call) -> Outcome {
    match call.value(0) {
        Value::Array(array) => Ok(array.len().into()),
        Value::Set(set) => Ok(set.len().into()),
        Value::Object(object) => Ok(object.len().into()),
        Value::String(text) => Ok(text.chars().count().into()),
        _ => Err(call.wrong_type(0, "array, object, set or string")),
    }
}

fn sort(call: &Call) -> Outcome {
    let mut elements = call.elements(0)?;
    elements.sort_by(|left, right| compare(left, right));
    Ok(array(elements.into_iter().cloned()))
}

fn has_value(call: &Call) -> Outcome {
    let wanted = call.value(0);
    let found = match call.value(1) {
        Value::Array(array) => array.contains(wanted),
        Value::Set(set) => set.contains(wanted),
        Value::Object(object) => object.values().any(|value| value == wanted),
        _ => false,
    };
    Ok(found.into())
}

fn has_entry(call: &Call) -> Outcome {
    let value = match call.value(2) {
        Value::Set(_) => None,
        collection => child(collection, call.value(0)),
    };
    Ok((value == Some(call.value(1))).into())
}

/// Looks up an object's key, an array's index or a set's member.
pub fn child<'a>(collection: &'a Value, key: &Value) -> Option<&'a Value> {
    match collection {
        Value::Object(object) => object.get(key),
        Value::Array(array) => array.get(usize::try_from(numbers::as_integer(key)?).ok()?),
        Value::Set(set) => set.get(key),
        _ => None,
    }
}

fn flatten(call: &Call) -> Outcome {
    let mut flat = Vec::new();
    for element in call.array(0)? {
        match element {
            Value::Array(inner) => flat.extend_from_slice(inner.as_slice()),
            other => flat.push(other.clone()),
        }
    }
    Ok(flat.into())
}

fn slice(call: &Call) -> Outcome {
    let elements = call.array(0)?;
    let clamp = |index: i64| index.clamp(0, elements.len() as i64) as usize;
    let start = clamp(call.integer(1)?);
    let stop = clamp(call.integer(2)?);
    Ok(elements.get(start..stop).unwrap_or_default().to_vec().into())
}

pub fn difference(call: &Call) -> Outcome {
    Ok(call.set(0)?.difference(call.set(1)?).into())
}

fn sets<'a>(call: &Call<'a>) -> Outcome<Vec<&'a Set>> {
    let as_set = |member: &'a Value| member.as_set().map_err(|_| error("operand 1 must hold only sets"));
    call.set(0)?.iter().map(as_set).collect()
}

fn intersection(call: &Call) -> Outcome {
    let sets = sets(call)?;
    let Some((first, others)) = sets.split_first() else { return Ok(Value::new_set()) };
    Ok(set(first.iter().filter(|member| others.iter().all(|other| other.contains(member))).cloned()))
}

#[cfg(test)]
mod tests {
    use crate::NoValue;
    use crate::testing::*;

    #[test]
    fn the_maximum_of_nothing_is_undefined_but_a_wrong_type_is_an_error() {
        assert_eq!(call("max", "[]"), Err(NoValue::Undefined));
        fails("max", "1");
    }

    #[test]
    fn a_slice_is_clamped_to_the_array() {
        gives("array.slice", "[1, 2, 3], -4, 2", "[1, 2]");
        gives("array.slice", "[1, 2, 3], 2, 1", "[]");
        fails("array.slice", "[1, 2, 3], 1.0, 2");
    }
}
