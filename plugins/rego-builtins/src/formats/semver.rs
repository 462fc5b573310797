//! Semantic versions. OPA is laxer than the specification: it allows a leading `v` and leading zeros.

use std::cmp::Ordering;

use crate::Builtin;
use crate::call::{Call, Outcome, error};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("semver.is_valid", 1, |call| Ok(call.string(0).ok().and_then(parse).is_some().into())),
    Builtin::new("semver.compare", 2, compare),
];

/// The fields are in order of precedence.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Version<'a> {
    numbers: [i64; 3],
    is_release: bool,
    pre_release: Vec<Identifier<'a>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Identifier<'a> {
    Number(i64),
    Text(&'a str),
}

fn identifiers(text: &str) -> Option<Vec<Identifier<'_>>> {
    if text.is_empty() {
        return Some(Vec::new());
    }
    text.split('.').map(identifier).collect()
}

fn identifier(text: &str) -> Option<Identifier<'_>> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        return None;
    }
    let is_number = text.bytes().all(|byte| byte.is_ascii_digit());
    Some(if is_number {
        Identifier::Number(text.parse().unwrap_or(i64::MAX))
    } else {
        Identifier::Text(text)
    })
}

fn parse(text: &str) -> Option<Version<'_>> {
    let text = text.strip_prefix('v').unwrap_or(text);
    let (text, metadata) = text.split_once('+').unwrap_or((text, ""));
    let (core, pre_release) = text.split_once('-').unwrap_or((text, ""));
    identifiers(metadata)?;
    let numbers: Vec<i64> = core.split('.').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    Some(Version {
        numbers: numbers.try_into().ok()?,
        is_release: pre_release.is_empty(),
        pre_release: identifiers(pre_release)?,
    })
}

fn compare(call: &Call) -> Outcome {
    let version = |index| {
        parse(call.string(index)?).ok_or_else(|| error(format!("operand {} is not a version", index + 1)))
    };
    let ordering: Ordering = version(0)?.cmp(&version(1)?);
    Ok((ordering as i64).into())
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn a_pre_release_precedes_its_release() {
        gives("semver.compare", r#""1.0.0-rc.2", "v1.0.0""#, "-1");
        gives("semver.compare", r#""1.0.0-rc.10", "1.0.0-rc.2""#, "1");
    }
}
