//! Values written as Rego source, and strings quoted as Go quotes them.

use regorus::Value;

use crate::call::{Call, Outcome, as_str, elements, unsupported};
use crate::{Builtin, limits, numbers, order, regex};

pub const BUILTINS: &[Builtin] = &[Builtin::new("internal.template_string", 1, template_string)];

/// Joins the parts of a template string. Each is a text, or the set of an expression's values.
fn template_string(call: &Call) -> Outcome {
    let mut text = String::new();
    for part in call.array(0)? {
        let values = if part.as_set().is_ok() { elements(part).unwrap_or_default() } else { vec![part] };
        match values[..] {
            [] => text += "<undefined>",
            [value] => text += &as_str(value).map_or_else(|| rego(value), |plain| Ok(plain.into()))?,
            _ => return Err(unsupported("an expression in a template string has several values")),
        }
        limits::TEXT_BYTES.check(text.len())?;
    }
    Ok(text.into())
}

/// Writes a value as OPA prints it, such as `{"a": [1, set()]}`.
pub fn rego(value: &Value) -> Outcome<String> {
    let list = |values: Vec<&Value>| values.into_iter().map(rego).collect::<Outcome<Vec<String>>>();
    let text = match value {
        Value::Null | Value::Undefined => "null".to_owned(),
        Value::Bool(flag) => flag.to_string(),
        Value::Number(_) => numbers::to_text(value),
        Value::String(text) => quote(text, '"', false)?,
        Value::Array(array) => format!("[{}]", list(array.iter().collect())?.join(", ")),
        Value::Set(set) if set.is_empty() => "set()".to_owned(),
        Value::Set(set) => format!("{{{}}}", list(order::members(set))?.join(", ")),
        Value::Object(object) => {
            let entry = |(key, value)| Ok(list(vec![key, value])?.join(": "));
            let entries: Vec<String> =
                order::entries(object).into_iter().map(entry).collect::<Outcome<_>>()?;
            format!("{{{}}}", entries.join(", "))
        }
    };
    limits::TEXT_BYTES.check(text.len())?;
    Ok(text)
}

pub fn quote(text: &str, delimiter: char, ascii_only: bool) -> Outcome<String> {
    let mut quoted = String::from(delimiter);
    for character in text.chars() {
        let code = u32::from(character);
        match character {
            _ if character == delimiter || character == '\\' => quoted.extend(['\\', character]),
            ' '..='~' => quoted.push(character),
            '\x07' => quoted.push_str("\\a"),
            '\x08' => quoted.push_str("\\b"),
            '\x0c' => quoted.push_str("\\f"),
            '\n' => quoted.push_str("\\n"),
            '\r' => quoted.push_str("\\r"),
            '\t' => quoted.push_str("\\t"),
            '\x0b' => quoted.push_str("\\v"),
            ..='\x7f' => quoted.push_str(&format!("\\x{code:02x}")),
            _ if !ascii_only && regex::is_in_class(character, r"[\pL\pM\pN\pP\pS]")? => {
                quoted.push(character)
            }
            ..='\u{ffff}' => quoted.push_str(&format!("\\u{code:04x}")),
            _ => quoted.push_str(&format!("\\U{code:08x}")),
        }
    }
    quoted.push(delimiter);
    Ok(quoted)
}
