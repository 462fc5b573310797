//! Where OPA's globs depart from their plain meaning.
//!
//! OPA's glob library compiles a pattern to special-purpose matchers, and several of them have bugs.
//! The simple bugs are reproduced here. A pattern that could meet any other gets no verdict.

use super::pattern::{self, Part};

pub fn matches_in_opa(parts: &[Part], delimiters: &[char], subject: &str) -> Option<bool> {
    let crosses_all =
        |part: &Part| *part == Part::DoubleStar || (*part == Part::Star && delimiters.is_empty());
    if let [first, middle @ .., last] = parts
        && let (Some(prefix), Some(suffix)) = (as_literal(first), as_literal(last))
        && !middle.is_empty()
        && middle.iter().all(crosses_all)
    {
        // The two ends are tested separately, so they may overlap.
        return Some(subject.starts_with(&*prefix) && subject.ends_with(&*suffix));
    }
    match parts {
        // A lone character class reads an empty subject as U+FFFD.
        [part @ (Part::One | Part::List { .. } | Part::Range { .. })] if subject.is_empty() => {
            Some(part.accepts(char::REPLACEMENT_CHARACTER, delimiters))
        }
        _ if is_plain(parts, delimiters, subject) => Some(pattern::matches(parts, delimiters, subject)),
        [Part::Choice(alternatives)] => matches_any(alternatives, delimiters, subject),
        [Part::Literal(prefix), Part::Choice(alternatives)] => {
            matches_between(alternatives, delimiters, subject.strip_prefix(prefix))
        }
        [Part::Choice(alternatives), Part::Literal(suffix)] => {
            matches_between(alternatives, delimiters, subject.strip_suffix(suffix))
        }
        [Part::Literal(prefix), Part::Choice(alternatives), Part::Literal(suffix)] => {
            let middle = subject.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix));
            matches_between(alternatives, delimiters, middle)
        }
        _ => None,
    }
}

/// The text of a part that can match only that text.
fn as_literal(part: &Part) -> Option<std::borrow::Cow<'_, str>> {
    match part {
        Part::Literal(text) => Some(text.into()),
        Part::List { characters, negated: false } if characters.len() == 1 => {
            Some(characters.iter().copied().collect())
        }
        _ => None,
    }
}

/// The number of characters that a part always matches, if there is one.
fn fixed_length(part: &Part) -> Option<usize> {
    match part {
        Part::Literal(text) => Some(text.chars().count()),
        Part::One | Part::List { .. } | Part::Range { .. } => Some(1),
        Part::Star | Part::DoubleStar => None,
        Part::Choice(alternatives) => {
            let mut lengths = alternatives.iter().map(|parts| total_length(parts));
            let first = lengths.next()?;
            first.filter(|_| lengths.all(|length| length == first))
        }
    }
}

fn total_length(parts: &[Part]) -> Option<usize> {
    parts.iter().map(fixed_length).sum()
}

/// Whether none of the bugs can affect this match.
fn is_plain(parts: &[Part], delimiters: &[char], subject: &str) -> bool {
    let is_plain_part = |part: &Part| match part {
        Part::Choice(alternatives) => {
            let are_literals = alternatives.iter().all(|parts| matches!(parts[..], [] | [Part::Literal(_)]));
            are_literals && alternatives.iter().any(|parts| Some(parts) != alternatives.first())
        }
        _ => true,
    };
    let is_plain_pair = |(left, right): (&Part, &Part)| {
        // Neighbours of fixed length are matched as a row, which confuses bytes with characters.
        let is_row = fixed_length(left).is_some() && fixed_length(right).is_some();
        let miscounts =
            is_row && !subject.is_ascii() && !(matches_only_ascii(left) && matches_only_ascii(right));
        // Neighbours that exclude the same characters are merged, and then exclude only their concatenation.
        let left_excludes = excluded(left, delimiters);
        let merges = left_excludes.is_some_and(|excluded| excluded.len() > 1)
            && left_excludes == excluded(right, delimiters);
        // Two neighbours cannot both match nothing, unless they are stars that merge.
        let are_same_stars = is_star(left) && is_star(right) && (left == right || delimiters.is_empty());
        let both_optional = is_optional(left) && is_optional(right) && !are_same_stars;
        !(miscounts || merges || both_optional)
    };
    parts.iter().all(is_plain_part) && parts.iter().zip(parts.iter().skip(1)).all(is_plain_pair)
}

fn is_star(part: &Part) -> bool {
    matches!(part, Part::Star | Part::DoubleStar)
}

fn is_optional(part: &Part) -> bool {
    is_star(part) || matches!(part, Part::Choice(alternatives) if alternatives.iter().any(Vec::is_empty))
}

fn excluded<'a>(part: &'a Part, delimiters: &'a [char]) -> Option<&'a [char]> {
    match part {
        Part::One | Part::Star => Some(delimiters),
        Part::List { characters, negated: true } => Some(characters),
        _ => None,
    }
}

fn matches_only_ascii(part: &Part) -> bool {
    match part {
        Part::Literal(text) => text.is_ascii(),
        Part::List { characters, negated } => !negated && characters.iter().all(char::is_ascii),
        Part::Range { high, negated, .. } => !negated && high.is_ascii(),
        Part::Choice(alternatives) => alternatives.iter().flatten().all(matches_only_ascii),
        _ => false,
    }
}

/// Matches a choice with wildcards in it against the whole of `subject`.
fn matches_any(alternatives: &[Vec<Part>], delimiters: &[char], subject: &str) -> Option<bool> {
    let first = alternatives.first()?;
    let shared_start =
        first.first().filter(|part| alternatives.iter().all(|parts| parts.first() == Some(part)));
    let shared_end = first.last().filter(|part| alternatives.iter().all(|parts| parts.last() == Some(part)));
    if shared_start.is_none() && shared_end.is_none() {
        let verdicts = alternatives.iter().map(|parts| matches_in_opa(parts, delimiters, subject));
        return verdicts.collect::<Option<Vec<bool>>>().map(|verdicts| verdicts.contains(&true));
    }
    // A part that all the alternatives share is moved out of the braces.
    let middle = |parts: &Vec<Part>| {
        let end = parts.len() - usize::from(shared_end.is_some());
        parts.get(usize::from(shared_start.is_some())..end).map(<[Part]>::to_vec)
    };
    let choice = Part::Choice(alternatives.iter().map(middle).collect::<Option<_>>()?);
    let parts: Vec<Part> = [shared_start, Some(&choice), shared_end].into_iter().flatten().cloned().collect();
    is_plain(&parts, delimiters, subject).then(|| pattern::matches(&parts, delimiters, subject))
}

/// Matches a choice with wildcards in it against what the literals around it leave of the subject.
fn matches_between(alternatives: &[Vec<Part>], delimiters: &[char], middle: Option<&str>) -> Option<bool> {
    // Leading alternatives of variable length are overlooked when the choice's length is worked out.
    let mut lengths = alternatives.iter().map(|parts| total_length(parts)).skip_while(Option::is_none);
    let may_be_misjudged = lengths.next().is_some_and(|first| lengths.all(|length| length == first));
    let is_simple = |part: &Part| matches!(part, Part::Literal(_)) || is_star(part);
    if may_be_misjudged || alternatives.len() < 2 || !alternatives.iter().flatten().all(is_simple) {
        return None;
    }
    matches_any(alternatives, delimiters, middle.unwrap_or_default())
        .map(|matches| matches && middle.is_some())
}
