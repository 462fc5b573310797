//! `json.filter` and `json.remove`, which select by lists of paths.

use regorus::Value;

use crate::Builtin;
use crate::call::{Call, Outcome, array, error, object, set};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("json.filter", 2, |call| select(call, Listed::Keep)),
    Builtin::new("json.remove", 2, |call| select(call, Listed::Remove)),
];

/// What happens to the values that the paths name.
#[derive(Clone, Copy, PartialEq)]
enum Listed {
    Keep,
    Remove,
}

/// Reads a path, which is a JSON pointer or an array of keys.
pub fn parse(path: &Value) -> Outcome<Vec<Value>> {
    match path {
        Value::String(pointer) if pointer.is_empty() => Ok(Vec::new()),
        Value::String(pointer) => {
            let segments = pointer.trim_start_matches('/').split('/');
            Ok(segments.map(|segment| segment.replace("~1", "/").replace("~0", "~").into()).collect())
        }
        Value::Array(keys) => Ok(keys.to_vec()),
        _ => Err(error("a path must be a string or an array")),
    }
}

fn select(call: &Call, listed: Listed) -> Outcome {
    call.object(0)?;
    let paths: Vec<Vec<Value>> = call.elements(1)?.into_iter().map(parse).collect::<Outcome<_>>()?;
    let paths: Vec<&[Value]> = paths.iter().map(Vec::as_slice).collect();
    Ok(select_children(call.value(0), &paths, listed))
}

fn select_children(parent: &Value, paths: &[&[Value]], listed: Listed) -> Value {
    let select = |key: &Value, child: &Value| {
        let rests: Vec<&[Value]> =
            paths.iter().filter_map(|path| path.strip_prefix(std::slice::from_ref(key))).collect();
        if rests.is_empty() {
            (listed == Listed::Remove).then(|| child.clone())
        } else if rests.iter().any(|rest| rest.is_empty()) {
            (listed == Listed::Keep).then(|| child.clone())
        } else {
            Some(select_children(child, &rests, listed))
        }
    };
    match parent {
        Value::Object(entries) => {
            object(entries.iter().filter_map(|(key, child)| Some((key.clone(), select(key, child)?))))
        }
        Value::Set(members) => set(members.iter().filter_map(|member| select(member, member))),
        Value::Array(elements) => array(
            elements.iter().enumerate().filter_map(|(index, child)| select(&index.to_string().into(), child)),
        ),
        scalar => scalar.clone(),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn paths_reach_into_arrays() {
        gives("json.filter", r#"{"a": [1, 2], "b": 3}, ["a/1"]"#, r#"{"a": [2]}"#);
        gives("json.remove", r#"{"a": [1, 2], "b": 3}, ["a/1"]"#, r#"{"a": [1], "b": 3}"#);
    }
}
