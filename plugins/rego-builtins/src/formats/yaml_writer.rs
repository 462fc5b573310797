//! `yaml.marshal`: the layout of mappings and sequences, as OPA writes them.

use std::cmp::Ordering;

use regorus::Value;

use super::json_writer::string_keyed;
use super::yaml_strings;
use crate::call::{Call, Outcome, elements};
use crate::text::verbs::general;
use crate::{Builtin, limits, numbers};

pub const BUILTINS: &[Builtin] = &[Builtin::new("yaml.marshal", 1, marshal)];

fn marshal(call: &Call) -> Outcome {
    let mut output = String::new();
    write(&mut output, call.value(0), 0)?;
    if !output.ends_with('\n') {
        output.push('\n');
    }
    Ok(output.into())
}

fn new_line(output: &mut String, indent: usize) {
    if !output.ends_with('\n') {
        output.push('\n');
    }
    output.push_str(&" ".repeat(indent));
}

/// Writes a value at the end of the current line. Its further lines are indented by `indent`.
fn write(output: &mut String, value: &Value, indent: usize) -> Outcome<()> {
    limits::NESTING.check(indent / 2)?;
    match value {
        Value::Null | Value::Undefined => output.push_str("null"),
        Value::Bool(flag) => output.push_str(&flag.to_string()),
        Value::Number(number) => {
            let fits_64_bits = number.as_i64().is_some() || number.as_u64().is_some();
            if fits_64_bits && numbers::as_float(value).is_none() {
                output.push_str(&number.format_decimal());
            } else {
                output.push_str(&general(numbers::nearest_float(value).unwrap_or_default(), None));
            }
        }
        Value::String(text) => yaml_strings::write_value(output, text, indent.max(2))?,
        Value::Object(object) if object.is_empty() => output.push_str("{}"),
        Value::Object(object) => write_mapping(output, string_keyed(object)?, indent)?,
        Value::Array(_) | Value::Set(_) => {
            let elements = elements(value).unwrap_or_default();
            if elements.is_empty() {
                output.push_str("[]");
            }
            for (position, element) in elements.into_iter().enumerate() {
                if position > 0 {
                    new_line(output, indent);
                }
                output.push_str("- ");
                write(output, element, indent + 2)?;
            }
        }
    }
    limits::TEXT_BYTES.check(output.len())
}

fn write_mapping<'a>(
    output: &mut String,
    entries: impl IntoIterator<Item = (String, &'a Value)>,
    indent: usize,
) -> Outcome<()> {
    // `sort_by` may panic on an order that is not total, and this one is not known to be.
    let mut sorted: Vec<(String, &Value)> = Vec::new();
    for entry in entries {
        let position = sorted.partition_point(|(key, _)| compare_keys(key, &entry.0).is_lt());
        sorted.insert(position, entry);
    }
    for (position, (key, value)) in sorted.into_iter().enumerate() {
        if position > 0 {
            new_line(output, indent);
        }
        yaml_strings::write_key(output, &key)?;
        output.push(':');
        // A sequence is not indented under its key.
        let is_sequence = elements(value).is_some_and(|elements| !elements.is_empty());
        let inner_indent = if is_sequence { indent } else { indent + 2 };
        if is_sequence || matches!(value, Value::Object(object) if !object.is_empty()) {
            new_line(output, inner_indent);
        } else {
            output.push(' ');
        }
        write(output, value, inner_indent)?;
    }
    Ok(())
}

/// Letters come after other characters, and runs of digits are compared as numbers.
fn compare_keys(left: &str, right: &str) -> Ordering {
    let difference = left.char_indices().zip(right.chars()).find(|((_, ours), theirs)| ours != theirs);
    let Some(((offset, ours), theirs)) = difference else { return left.len().cmp(&right.len()) };
    if ours.is_alphabetic() || theirs.is_alphabetic() {
        return (ours.is_alphabetic(), ours).cmp(&(theirs.is_alphabetic(), theirs));
    }
    let shared = left.split_at(offset).0;
    let continues_number = shared.bytes().rev().take_while(u8::is_ascii_digit).any(|digit| digit != b'0');
    let number = |key: &str| {
        let digits = key.bytes().skip(offset).take_while(u8::is_ascii_digit);
        let start = i64::from(continues_number && (ours == '0' || theirs == '0'));
        let value = digits
            .clone()
            .fold(start, |value, digit| value.wrapping_mul(10).wrapping_add(i64::from(digit - b'0')));
        (value, digits.count())
    };
    number(left).cmp(&number(right)).then(ours.cmp(&theirs))
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn keys_are_in_natural_order_and_ambiguous_strings_are_quoted() {
        gives(
            "yaml.marshal",
            r#"{"a10": ["no", "a: b"], "a9": {"b": "x\ny"}}"#,
            r#""a9:\n  b: |-\n    x\n    y\na10:\n- \"no\"\n- 'a: b'\n""#,
        );
    }
}
