//! Calls from unit tests, with arguments and results written as JSON.

use regorus::Value;

use crate::NoValue;
use crate::call::Outcome;

/// The time of every call, in milliseconds: 2023-11-14T22:13:20Z.
const NOW: i64 = 1_700_000_000_000;

pub fn json(text: &str) -> Value {
    crate::formats::json_reader::parse(text).unwrap()
}

/// Calls a function. `arguments` is JSON values with commas between them.
pub fn call(name: &str, arguments: &str) -> Outcome {
    let arguments = json(&format!("[{arguments}]"));
    crate::find(name).unwrap().call(arguments.as_array().unwrap().as_slice(), NOW)
}

/// Checks a call's value. A set is compared as a sorted array.
#[track_caller]
pub fn gives(name: &str, arguments: &str, expected: &str) {
    let value = match call(name, arguments).unwrap() {
        Value::Set(set) => crate::call::array(set.iter_sorted().cloned()),
        other => other,
    };
    assert_eq!(value, json(expected));
}

#[track_caller]
pub fn fails(name: &str, arguments: &str) {
    let outcome = call(name, arguments);
    assert!(matches!(outcome, Err(NoValue::Error(_))), "{outcome:?}");
}

#[track_caller]
pub fn is_unsupported(name: &str, arguments: &str) {
    let outcome = call(name, arguments);
    assert!(matches!(outcome, Err(NoValue::Unsupported(_))), "{outcome:?}");
}
