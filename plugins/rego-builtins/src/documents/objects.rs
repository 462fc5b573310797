//! The functions named `object.*`.

use std::collections::BTreeSet;

use regorus::Value;
use regorus::value::Object;

use crate::Builtin;
use crate::call::{Call, Outcome, elements, error, object, set};
use crate::collections::child;

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("object.get", 3, get),
    Builtin::new("object.keys", 1, |call| Ok(set(call.object(0)?.keys().cloned()))),
    Builtin::new("object.filter", 2, |call| select(call, true)),
    Builtin::new("object.remove", 2, |call| select(call, false)),
    Builtin::new("object.union", 2, union),
    Builtin::new("object.union_n", 1, union_n),
    Builtin::new("object.subset", 2, subset),
];

fn get(call: &Call) -> Outcome {
    let object = call.object(0)?;
    let found = match call.value(1) {
        Value::Array(path) => path.iter().try_fold(call.value(0), child),
        key => object.get(key),
    };
    Ok(found.unwrap_or(call.value(2)).clone())
}

fn select(call: &Call, keep_listed: bool) -> Outcome {
    let source = call.object(0)?;
    let listed: BTreeSet<&Value> = match call.value(1) {
        Value::Object(keys) => keys.keys().collect(),
        keys => {
            elements(keys).ok_or_else(|| call.wrong_type(1, "array, object or set"))?.into_iter().collect()
        }
    };
    let kept = source.iter().filter(|(key, _)| listed.contains(key) == keep_listed);
    Ok(object(kept.map(|(key, value)| (key.clone(), value.clone()))))
}

fn merge(target: &mut Object, source: &Object) {
    for (key, value) in source.iter() {
        let existing = target.get_mut(key).and_then(|existing| existing.as_object_mut().ok());
        if let (Some(existing), Value::Object(nested)) = (existing, value) {
            merge(existing, nested);
        } else {
            target.insert(key.clone(), value.clone());
        }
    }
}

fn union(call: &Call) -> Outcome {
    let mut merged = call.object(0)?.clone();
    merge(&mut merged, call.object(1)?);
    Ok(merged.into())
}

fn union_n(call: &Call) -> Outcome {
    let mut merged = Object::new();
    for element in call.array(0)? {
        let Value::Object(source) = element else { return Err(error("operand 1 must hold only objects")) };
        merge(&mut merged, source);
    }
    Ok(merged.into())
}

fn subset(call: &Call) -> Outcome {
    let result = match (call.value(0), call.value(1)) {
        (Value::Array(whole), Value::Set(part)) => {
            // OPA counts the matching elements, so a repeated element stands in for a missing one.
            let matches = whole.iter().filter(|element| part.contains(element)).count();
            Some(!whole.is_empty() && matches >= part.len())
        }
        (whole, part) => includes(whole, part),
    };
    result.map(Value::from).ok_or_else(|| error("the operands must be two of a kind, or an array and a set"))
}

/// Gives `None` unless both values are collections of one kind.
fn includes(whole: &Value, part: &Value) -> Option<bool> {
    match (whole, part) {
        (Value::Set(whole), Value::Set(part)) => Some(part.is_subset(whole)),
        (Value::Array(whole), Value::Array(part)) => {
            Some(part.is_empty() || whole.as_slice().windows(part.len()).any(|run| run == part.as_slice()))
        }
        (Value::Object(whole), Value::Object(part)) => Some(part.iter().all(|(key, wanted)| {
            whole.get(key).is_some_and(|value| includes(value, wanted).unwrap_or_else(|| value == wanted))
        })),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn an_array_as_key_is_a_path() {
        gives("object.get", r#"{"a": [5]}, ["a", 0], "none""#, "5");
        gives("object.get", r#"{"a": [5]}, ["a", "0"], "none""#, r#""none""#);
        fails("object.get", r#"[5], 0, "none""#);
    }

    #[test]
    fn a_scalar_ends_the_merging_of_earlier_objects() {
        gives("object.union_n", r#"[{"a": {"x": 1}}, {"a": 0}, {"a": {"y": 2}}]"#, r#"{"a": {"y": 2}}"#);
    }
}
