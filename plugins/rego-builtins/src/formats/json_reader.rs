//! Reads JSON as Go does: integers of any size are exact, the last of two equal keys wins, and a lone
//! surrogate becomes U+FFFD.

use regorus::Value;
use serde::de::IgnoredAny;

use crate::call::{Outcome, error, object};
use crate::{Builtin, limits, numbers};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("json.unmarshal", 1, |call| parse(call.string(0)?)),
    Builtin::new("json.is_valid", 1, |call| Ok(call.string(0).and_then(validate).is_ok().into())),
];

pub fn validate(text: &str) -> Outcome<()> {
    serde_json::from_str::<IgnoredAny>(text).map_err(|cause| error(format!("invalid JSON: {cause}")))?;
    Ok(())
}

pub fn parse(text: &str) -> Outcome {
    validate(text)?;
    Reader { rest: text }.value(0)
}

/// Builds a value from text that is known to be valid.
struct Reader<'a> {
    rest: &'a str,
}

impl Reader<'_> {
    /// Skips white space and punctuation, and then `token` if it is next.
    fn skip(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\r', '\n', ',', ':']);
        let after = self.rest.strip_prefix(token);
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    fn value(&mut self, depth: usize) -> Outcome {
        limits::NESTING.check(depth)?;
        if self.skip("\"") {
            return Ok(self.string().into());
        }
        if self.skip("[") {
            let mut elements = Vec::new();
            while !self.skip("]") {
                elements.push(self.value(depth + 1)?);
            }
            return Ok(elements.into());
        }
        if self.skip("{") {
            let mut entries = std::collections::BTreeMap::new();
            while !self.skip("}") {
                let key = self.value(depth + 1)?;
                entries.insert(key, self.value(depth + 1)?);
            }
            return Ok(object(entries));
        }
        let length = self.rest.find([' ', '\t', '\r', '\n', ',', ']', '}']).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(length);
        self.rest = rest;
        match word {
            "null" => Ok(Value::Null),
            "true" => Ok(true.into()),
            "false" => Ok(false.into()),
            number => numbers::from_text(number),
        }
    }

    /// Reads what follows an opening quote.
    fn string(&mut self) -> String {
        let mut text = String::new();
        loop {
            let (plain, rest) = self.rest.split_at(self.rest.find(['"', '\\']).unwrap_or(self.rest.len()));
            text.push_str(plain);
            self.rest = rest;
            if rest.starts_with("\\u") {
                let units: Vec<u16> = std::iter::from_fn(|| self.code_unit()).collect();
                text.push_str(&String::from_utf16_lossy(&units));
                continue;
            }
            let mut characters = rest.chars();
            let escaped = if characters.next() == Some('\\') { characters.next() } else { None };
            self.rest = characters.as_str();
            text.push(match escaped {
                None => return text,
                Some('b') => '\x08',
                Some('f') => '\x0c',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                Some(other) => other,
            });
        }
    }

    fn code_unit(&mut self) -> Option<u16> {
        let (digits, rest) = self.rest.strip_prefix("\\u")?.split_at_checked(4)?;
        self.rest = rest;
        u16::from_str_radix(digits, 16).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NoValue;

    #[test]
    fn the_last_of_two_equal_keys_wins() {
        assert_eq!(parse(r#"{"a": 1, "a": 2}"#), Ok(object([("a", 2_i64.into())])));
    }

    #[test]
    fn a_lone_surrogate_is_replaced() {
        assert_eq!(parse(r#""\ud83d\ude00\ud83d""#), Ok("😀\u{fffd}".into()));
    }

    #[test]
    fn deep_nesting_and_huge_exponents_are_unsupported() {
        let deep = "[".repeat(5000) + &"]".repeat(5000);
        assert!(matches!(parse(&deep), Err(NoValue::Unsupported(_))));
        assert!(matches!(parse("1e999999999"), Err(NoValue::Unsupported(_))));
    }
}
