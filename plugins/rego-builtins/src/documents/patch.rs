//! `json.patch`: RFC 6902, extended to sets and to keys of any type.

use regorus::Value;

use super::paths;
use crate::call::{Call, Outcome, as_str, error, field};
use crate::{Builtin, NoValue, limits, numbers};

pub const BUILTINS: &[Builtin] = &[Builtin::new("json.patch", 2, patch)];

fn patch(call: &Call) -> Outcome {
    let mut document = call.value(0).clone();
    for operation in call.array(1)? {
        apply(&mut document, operation)?;
    }
    if document == Value::Undefined {
        Err(error("the patch removes the whole document"))
    } else {
        Ok(document)
    }
}

fn apply(document: &mut Value, operation: &Value) -> Outcome<()> {
    let Value::Object(operation) = operation else { return Err(error("an operation must be an object")) };
    let required = |name| field(operation, name).ok_or_else(|| error(format!("an operation lacks {name:?}")));
    let path = paths::parse(required("path")?)?;
    limits::NESTING.check(path.len())?;
    match as_str(required("op")?) {
        Some("add") => add(document, &path, required("value")?.clone()),
        Some("remove") => remove(document, &path),
        Some("replace") => {
            remove(document, &path)?;
            add(document, &path, required("value")?.clone())
        }
        Some(name @ ("move" | "copy")) => {
            let from = paths::parse(required("from")?)?;
            let value = get(document, &from)?.clone();
            if name == "move" {
                remove(document, &from)?;
            }
            add(document, &path, value)?;
            // Copying a document into itself doubles it.
            measure(document, 0, &mut 0)
        }
        Some("test") if get(document, &path)? == required("value")? => Ok(()),
        Some("test") => Err(error("a test operation failed")),
        _ => Err(error("unknown operation")),
    }
}

/// Adds the number of values in a document to `count`, and checks it and the depth against the limits.
pub fn measure(value: &Value, depth: usize, count: &mut usize) -> Outcome<()> {
    *count += 1;
    limits::ELEMENTS.check(*count)?;
    limits::NESTING.check(depth)?;
    match value {
        Value::Array(array) => array.iter().try_for_each(|child| measure(child, depth + 1, count)),
        Value::Set(set) => set.iter().try_for_each(|child| measure(child, depth + 1, count)),
        Value::Object(object) => object.values().try_for_each(|child| measure(child, depth + 1, count)),
        _ => Ok(()),
    }
}

fn not_found() -> NoValue {
    error("a path names nothing in the document")
}

/// Reads an array index, which may be one past the end. `-` stands for that index.
fn index(key: &Value, length: usize) -> Outcome<usize> {
    let index = match as_str(key) {
        Some("-") => Some(length as i64),
        Some(text) if text != "0" && text.starts_with('0') => None,
        Some(text) => text.parse().ok(),
        None => numbers::as_integer(key),
    };
    index.and_then(|index| usize::try_from(index).ok()).filter(|index| *index <= length).ok_or_else(not_found)
}

fn get<'a>(document: &'a Value, path: &[Value]) -> Outcome<&'a Value> {
    let mut current = document;
    for key in path {
        let child = match current {
            Value::Array(array) => array.get(index(key, array.len())?),
            other => crate::collections::child(other, key),
        };
        current = child.ok_or_else(not_found)?;
    }
    if *current == Value::Undefined { Err(not_found()) } else { Ok(current) }
}

/// Removes the child that `key` names, and returns it.
fn take(parent: &mut Value, key: &Value) -> Outcome {
    let child = get(parent, std::slice::from_ref(key))?.clone();
    if let Value::Array(array) = parent {
        let mut elements = array.to_vec();
        elements.remove(index(key, elements.len())?);
        *parent = elements.into();
    } else if let Ok(set) = parent.as_set_mut() {
        set.remove(key);
    } else if let Ok(object) = parent.as_object_mut() {
        object.remove(key);
    }
    Ok(child)
}

fn insert(parent: &mut Value, key: &Value, child: Value) -> Outcome<()> {
    if let Value::Array(array) = parent {
        let mut elements = array.to_vec();
        elements.insert(index(key, elements.len())?, child);
        *parent = elements.into();
    } else if let Ok(set) = parent.as_set_mut() {
        set.insert(child);
    } else {
        parent.as_object_mut().map_err(|_| not_found())?.insert(key.clone(), child);
    }
    Ok(())
}

fn add(document: &mut Value, path: &[Value], value: Value) -> Outcome<()> {
    match path {
        [] => {
            *document = value;
            Ok(())
        }
        [key] if matches!(document, Value::Set(_)) && *key != value => {
            Err(error("the path of a set's member must end in the member"))
        }
        [key] => insert(document, key, value),
        [key, rest @ ..] => {
            let mut child = take(document, key)?;
            add(&mut child, rest, value)?;
            insert(document, key, child)
        }
    }
}

fn remove(document: &mut Value, path: &[Value]) -> Outcome<()> {
    let Some((key, rest)) = path.split_first() else {
        *document = Value::Undefined;
        return Ok(());
    };
    let mut child = take(document, key)?;
    if rest.is_empty() {
        return Ok(());
    }
    remove(&mut child, rest)?;
    insert(document, key, child)
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn a_dash_appends_and_a_missing_path_is_an_error() {
        gives("json.patch", r#"{"a": [1]}, [{"op": "add", "path": "/a/-", "value": 2}]"#, r#"{"a": [1, 2]}"#);
        fails("json.patch", r#"{"a": 1}, [{"op": "remove", "path": "/b"}]"#);
    }

    #[test]
    fn a_document_cannot_be_doubled_without_end() {
        let copies = [r#"{"op": "copy", "from": "", "path": "/-"}"#; 40].join(",");
        is_unsupported("json.patch", &format!("[], [{copies}]"));
    }
}
