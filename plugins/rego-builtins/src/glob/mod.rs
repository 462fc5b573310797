//! `glob.match`, with the syntax of the Go library gobwas/glob.

mod deviations;
mod pattern;

use regorus::Value;

use crate::Builtin;
use crate::cache::Cache;
use crate::call::{Call, Outcome, error, unsupported};
use pattern::Pattern;

pub const BUILTINS: &[Builtin] =
    &[Builtin::new("glob.match", 3, glob_match), Builtin::new("glob.quote_meta", 1, quote_meta)];

thread_local! {
    static PATTERNS: Cache<Pattern> = const { Cache::new() };
}

fn glob_match(call: &Call) -> Outcome {
    let source = call.string(0)?;
    let delimiters = delimiters(call)?;
    let subject = call.string(2)?;
    let pattern = PATTERNS.with(|cache| cache.get(source, || Pattern::parse(source)))?;
    let verdict = deviations::matches_in_opa(pattern.parts(), &delimiters, subject);
    verdict.map(Value::from).ok_or_else(|| {
        unsupported("OPA matches a glob of this form erratically; use several simpler globs, or regex.match")
    })
}

fn delimiters(call: &Call) -> Outcome<Vec<char>> {
    match call.value(1) {
        Value::Null => Ok(Vec::new()),
        Value::Array(array) if array.is_empty() => Ok(vec!['.']),
        Value::Array(_) => {
            let single = |text: &str| text.parse().map_err(|_| error("a delimiter must be one character"));
            call.strings(1)?.into_iter().map(single).collect()
        }
        _ => Err(call.wrong_type(1, "array or null")),
    }
}

fn quote_meta(call: &Call) -> Outcome {
    let mut quoted = String::new();
    for character in call.string(0)?.chars() {
        if "*?\\[]{}".contains(character) {
            quoted.push('\\');
        }
        quoted.push(character);
    }
    Ok(quoted.into())
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn one_star_stops_at_a_delimiter() {
        gives("glob.match", r#""*.com", [], "a.b.com""#, "false");
        gives("glob.match", r#""*.com", null, "a.b.com""#, "true");
        gives("glob.match", r#""/{v1,v2}/**/x", ["/"], "/v2/a/b/x""#, "true");
    }

    #[test]
    fn a_prefix_and_a_suffix_may_overlap() {
        gives("glob.match", r#""/a/**/b", ["/"], "/a/b""#, "true");
    }

    #[test]
    fn a_class_holds_only_one_range() {
        fails("glob.match", r#""[a-cx-z]", [], "b""#);
    }

    #[test]
    fn forms_that_opa_gets_wrong_are_unsupported() {
        is_unsupported("glob.match", r#""a?", [], "aé""#);
        is_unsupported("glob.match", r#""*{a*,b}*", [], "xay""#);
    }
}
