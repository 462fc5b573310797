//! Writes JSON as Go does: keys are sorted, and the characters special to HTML are escaped.

use std::collections::BTreeMap;

use regorus::Value;
use regorus::value::Object;

use crate::call::{Call, Outcome, as_str, elements, error};
use crate::{Builtin, limits, numbers, order};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("json.marshal", 1, |call| Ok(compact(call.value(0))?.into())),
    Builtin::new("json.marshal_with_options", 2, marshal_with_options),
];

struct Indentation<'a> {
    prefix: &'a str,
    indent: &'a str,
}

struct Writer<'a> {
    output: String,
    indentation: Option<Indentation<'a>>,
}

pub fn compact(value: &Value) -> Outcome<String> {
    let mut writer = Writer { output: String::new(), indentation: None };
    writer.value(value, 0)?;
    Ok(writer.output)
}

/// An object's entries by their keys in JSON. A key that is not a string becomes its own JSON.
pub fn string_keyed(object: &Object) -> Outcome<BTreeMap<String, &Value>> {
    let mut entries = BTreeMap::new();
    for (key, value) in order::entries(object) {
        entries.insert(as_str(key).map_or_else(|| compact(key), |key| Ok(key.to_owned()))?, value);
    }
    Ok(entries)
}

fn marshal_with_options(call: &Call) -> Outcome {
    let options = call.object(1)?;
    let mut indentation = Indentation { prefix: "", indent: "\t" };
    let mut pretty = !options.is_empty();
    for (name, value) in options.iter() {
        match (as_str(name), value) {
            (Some("prefix"), Value::String(prefix)) => indentation.prefix = prefix,
            (Some("indent"), Value::String(indent)) => indentation.indent = indent,
            (Some("pretty"), Value::Bool(flag)) => pretty = *flag,
            _ => return Err(error("the options are the strings prefix and indent, and the boolean pretty")),
        }
    }
    if !pretty {
        return Ok(compact(call.value(0))?.into());
    }
    let mut writer = Writer { output: indentation.prefix.to_owned(), indentation: Some(indentation) };
    writer.value(call.value(0), 0)?;
    Ok(writer.output.into())
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Outcome<()> {
        limits::NESTING.check(depth)?;
        match value {
            Value::Null | Value::Undefined => self.output.push_str("null"),
            Value::Bool(flag) => self.output.push_str(&flag.to_string()),
            Value::Number(_) => self.output.push_str(&numbers::to_text(value)),
            Value::String(text) => self.string(text),
            Value::Array(_) | Value::Set(_) => {
                let items = elements(value).unwrap_or_default().into_iter().map(|element| (None, element));
                self.collection(['[', ']'], items.collect(), depth)?;
            }
            Value::Object(object) => {
                let items = string_keyed(object)?.into_iter().map(|(key, value)| (Some(key), value));
                self.collection(['{', '}'], items.collect(), depth)?;
            }
        }
        limits::TEXT_BYTES.check(self.output.len())
    }

    fn collection(
        &mut self,
        [open, close]: [char; 2],
        items: Vec<(Option<String>, &Value)>,
        depth: usize,
    ) -> Outcome<()> {
        self.output.push(open);
        for (position, (key, value)) in items.iter().enumerate() {
            if position > 0 {
                self.output.push(',');
            }
            self.new_line(depth + 1);
            if let Some(key) = key {
                self.string(key);
                self.output.push_str(if self.indentation.is_some() { ": " } else { ":" });
            }
            self.value(value, depth + 1)?;
        }
        if !items.is_empty() {
            self.new_line(depth);
        }
        self.output.push(close);
        Ok(())
    }

    fn new_line(&mut self, depth: usize) {
        if let Some(Indentation { prefix, indent }) = self.indentation {
            self.output.extend(["\n", prefix, &indent.repeat(depth)]);
        }
    }

    fn string(&mut self, text: &str) {
        self.output.push('"');
        for character in text.chars() {
            match character {
                '"' | '\\' => self.output.extend(['\\', character]),
                '\x08' => self.output.push_str("\\b"),
                '\x0c' => self.output.push_str("\\f"),
                '\n' => self.output.push_str("\\n"),
                '\r' => self.output.push_str("\\r"),
                '\t' => self.output.push_str("\\t"),
                ..' ' | '<' | '>' | '&' | '\u{2028}' | '\u{2029}' => {
                    self.output.push_str(&format!("\\u{:04x}", u32::from(character)));
                }
                _ => self.output.push(character),
            }
        }
        self.output.push('"');
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn keys_are_sorted_and_html_is_escaped() {
        gives("json.marshal", r#"{"b": "<", "a": [1.0]}"#, r#""{\"a\":[1.0],\"b\":\"\\u003c\"}""#);
    }
}
