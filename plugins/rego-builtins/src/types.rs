//! Tests of a value's type, and the deprecated casts.

use regorus::Value;

use crate::Builtin;
use crate::call::{Call, Outcome, array, set};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("type_name", 1, |call| Ok(name(call.value(0)).into())),
    Builtin::new("is_array", 1, |call| is(call, "array")),
    Builtin::new("is_boolean", 1, |call| is(call, "boolean")),
    Builtin::new("is_null", 1, |call| is(call, "null")),
    Builtin::new("is_number", 1, |call| is(call, "number")),
    Builtin::new("is_object", 1, |call| is(call, "object")),
    Builtin::new("is_set", 1, |call| is(call, "set")),
    Builtin::new("is_string", 1, |call| is(call, "string")),
    Builtin::new("cast_array", 1, |call| Ok(array(call.elements(0)?.into_iter().cloned()))),
    Builtin::new("cast_set", 1, |call| Ok(set(call.elements(0)?.into_iter().cloned()))),
    Builtin::new("cast_boolean", 1, |call| require(call, "boolean")),
    Builtin::new("cast_null", 1, |call| require(call, "null")),
    Builtin::new("cast_object", 1, |call| require(call, "object")),
    Builtin::new("cast_string", 1, |call| require(call, "string")),
];

pub fn name(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Set(_) => "set",
        Value::Object(_) => "object",
        Value::Undefined => "undefined",
    }
}

fn is(call: &Call, expected: &str) -> Outcome {
    Ok((name(call.value(0)) == expected).into())
}

fn require(call: &Call, expected: &str) -> Outcome {
    let value = call.value(0);
    if name(value) == expected { Ok(value.clone()) } else { Err(call.wrong_type(0, expected)) }
}
