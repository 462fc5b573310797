//! Searching, cutting and joining strings. Positions count code points.

use crate::call::{Call, Outcome, array, as_str, error};
use crate::{Builtin, limits};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("concat", 2, concat),
    Builtin::new("contains", 2, |call| Ok(call.string(0)?.contains(call.string(1)?).into())),
    Builtin::new("startswith", 2, |call| Ok(call.string(0)?.starts_with(call.string(1)?).into())),
    Builtin::new("endswith", 2, |call| Ok(call.string(0)?.ends_with(call.string(1)?).into())),
    Builtin::new("indexof", 2, |call| Ok(positions(call)?.next().map_or(-1, |index| index as i64).into())),
    Builtin::new("indexof_n", 2, |call| Ok(array(positions(call)?))),
    Builtin::new("substring", 3, substring),
    Builtin::new("lower", 1, |call| Ok(to_lower(call.string(0)?).into())),
    Builtin::new("upper", 1, |call| Ok(call.string(0)?.chars().map(upper).collect::<String>().into())),
    Builtin::new("split", 2, split),
    Builtin::new("replace", 3, replace),
    Builtin::new("trim", 2, |call| Ok(call.string(0)?.trim_matches(cut_set(call)?).into())),
    Builtin::new("trim_left", 2, |call| Ok(call.string(0)?.trim_start_matches(cut_set(call)?).into())),
    Builtin::new("trim_right", 2, |call| Ok(call.string(0)?.trim_end_matches(cut_set(call)?).into())),
    Builtin::new("trim_prefix", 2, |call| strip(call, |text, prefix| text.strip_prefix(prefix))),
    Builtin::new("trim_suffix", 2, |call| strip(call, |text, suffix| text.strip_suffix(suffix))),
    Builtin::new("trim_space", 1, |call| Ok(call.string(0)?.trim().into())),
    Builtin::new("strings.any_prefix_match", 2, |call| {
        any_match(call, |text, prefix| text.starts_with(prefix))
    }),
    Builtin::new("strings.any_suffix_match", 2, |call| {
        any_match(call, |text, suffix| text.ends_with(suffix))
    }),
    Builtin::new("strings.count", 2, |call| Ok(call.string(0)?.matches(call.string(1)?).count().into())),
    Builtin::new("strings.replace_n", 2, replace_n),
    Builtin::new("strings.reverse", 1, |call| Ok(call.string(0)?.chars().rev().collect::<String>().into())),
];

/// Maps each character by itself, as Go does. Rust's `to_lowercase` looks at context, and may lengthen.
pub fn to_lower(text: &str) -> String {
    text.chars().map(|character| character.to_lowercase().next().unwrap_or(character)).collect()
}

/// Unicode's simple mapping, which never gives more than one character. So `ß` stays as it is.
fn upper(character: char) -> char {
    let mut full = character.to_uppercase();
    if full.len() == 1 {
        return full.next().unwrap_or(character);
    }
    // Greek letters with a subscript iota are the only ones with both a longer and a simple mapping.
    let code = u32::from(character);
    let simple = match code {
        0x1F80..=0x1FAF => code | 8,
        0x1FB3 | 0x1FC3 | 0x1FF3 => code + 9,
        _ => code,
    };
    char::from_u32(simple).unwrap_or(character)
}

fn concat(call: &Call) -> Outcome {
    let separator = call.string(0)?;
    let parts = call.strings(1)?;
    let length: u64 = parts.iter().map(|part| (part.len() + separator.len()) as u64).sum();
    limits::TEXT_BYTES.check(length)?;
    Ok(parts.join(separator).into())
}

/// The positions at which the second operand starts in the first. Occurrences may overlap.
fn positions<'a>(call: &Call<'a>) -> Outcome<impl Iterator<Item = usize> + use<'a>> {
    let text = call.string(0)?;
    let wanted = call.string(1)?;
    if wanted.is_empty() {
        return Err(error("the string to search for is empty"));
    }
    let rests = text.char_indices().map(|(offset, _)| text.split_at(offset).1);
    Ok(rests.enumerate().filter(move |(_, rest)| rest.starts_with(wanted)).map(|(position, _)| position))
}

fn substring(call: &Call) -> Outcome {
    let text = call.string(0)?;
    let start = call.integer(1)?;
    if start < 0 {
        return Err(error("negative offset"));
    }
    let start = usize::try_from(start).unwrap_or(usize::MAX);
    // A negative length takes the rest.
    let length = usize::try_from(call.integer(2)?).unwrap_or(usize::MAX);
    Ok(text.chars().skip(start).take(length).collect::<String>().into())
}

fn split(call: &Call) -> Outcome {
    let text = call.string(0)?;
    match call.string(1)? {
        "" => Ok(array(text.chars().map(String::from))),
        separator => Ok(array(text.split(separator))),
    }
}

fn replace(call: &Call) -> Outcome {
    let text = call.string(0)?;
    let old = call.string(1)?;
    let new = call.string(2)?;
    if old.is_empty() {
        return replace_pairs(text, &[(old, new)]);
    }
    limits::TEXT_BYTES.check(text.matches(old).count().saturating_mul(new.len()))?;
    Ok(text.replace(old, new).into())
}

fn replace_n(call: &Call) -> Outcome {
    let pairs = call.object(0)?.iter_sorted().map(|(old, new)| as_str(old).zip(as_str(new)));
    let pairs: Option<Vec<(&str, &str)>> = pairs.collect();
    replace_pairs(call.string(1)?, &pairs.ok_or_else(|| error("operand 1 must map strings to strings"))?)
}

/// Replaces in one pass. At each byte the first pair that matches wins, and an empty string matches once.
fn replace_pairs(text: &str, pairs: &[(&str, &str)]) -> Outcome {
    let mut output = Vec::new();
    let mut rest = text.as_bytes();
    let mut matched_empty = false;
    loop {
        let applies = |old: &str| rest.starts_with(old.as_bytes()) && !(matched_empty && old.is_empty());
        if let Some((old, new)) = pairs.iter().find(|(old, _)| applies(old)) {
            output.extend_from_slice(new.as_bytes());
            limits::TEXT_BYTES.check(output.len())?;
            rest = rest.split_at(old.len()).1;
            matched_empty = old.is_empty();
        } else if let Some(byte) = rest.split_off_first() {
            output.push(*byte);
            matched_empty = false;
        } else {
            return Ok(crate::call::utf8(output)?.into());
        }
    }
}

fn cut_set<'a>(call: &Call<'a>) -> Outcome<impl Fn(char) -> bool + use<'a>> {
    let characters = call.string(1)?;
    Ok(move |character| characters.contains(character))
}

fn strip(call: &Call, strip: for<'a> fn(&'a str, &str) -> Option<&'a str>) -> Outcome {
    let text = call.string(0)?;
    Ok(strip(text, call.string(1)?).unwrap_or(text).into())
}

fn any_match(call: &Call, matches: fn(&str, &str) -> bool) -> Outcome {
    let one_or_many =
        |index| as_str(call.value(index)).map_or_else(|| call.strings(index), |one| Ok(vec![one]));
    let texts = one_or_many(0)?;
    let affixes = one_or_many(1)?;
    Ok(texts.iter().any(|text| affixes.iter().any(|affix| matches(text, affix))).into())
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn positions_count_code_points() {
        gives("indexof", r#""añb", "b""#, "2");
        gives("indexof_n", r#""ééé", "éé""#, "[0, 1]");
        gives("substring", r#""añb", 1, -1"#, r#""ñb""#);
    }

    #[test]
    fn case_is_mapped_one_character_at_a_time() {
        gives("upper", r#""straße""#, r#""STRAßE""#);
        gives("lower", r#""İΟΣ""#, r#""iοσ""#);
    }

    #[test]
    fn replaced_text_is_not_replaced_again() {
        gives("strings.replace_n", r#"{"a": "b", "b": "c"}, "ab""#, r#""bc""#);
    }
}
