//! A glob's syntax, and its plain meaning.

use std::collections::BTreeSet;
use std::iter::Peekable;
use std::str::Chars;

use crate::cache::Weigh;
use crate::call::{Outcome, error, unsupported};
use crate::limits;

pub struct Pattern {
    parts: Vec<Part>,
    source_length: usize,
}

#[derive(Clone, PartialEq)]
pub enum Part {
    Literal(String),
    /// `?`
    One,
    /// `[abc]` or `[!abc]`
    List {
        characters: Vec<char>,
        negated: bool,
    },
    /// `[a-c]` or `[!a-c]`
    Range {
        low: char,
        high: char,
        negated: bool,
    },
    /// `*`
    Star,
    /// `**`
    DoubleStar,
    /// `{a,b}`
    Choice(Vec<Vec<Part>>),
}

type Source<'a> = Peekable<Chars<'a>>;

impl Pattern {
    pub fn parse(source: &str) -> Outcome<Self> {
        if source.contains(['\0', char::REPLACEMENT_CHARACTER]) {
            return Err(unsupported("a glob holds NUL or U+FFFD"));
        }
        Ok(Self { parts: sequence(&mut source.chars().peekable(), 0)?, source_length: source.len() })
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }
}

impl Weigh for Pattern {
    fn bytes(&self) -> usize {
        (self.source_length + 4) * size_of::<Part>()
    }
}

/// Reads parts up to the end, or inside braces up to the end of one alternative.
fn sequence(source: &mut Source, depth: usize) -> Outcome<Vec<Part>> {
    limits::NESTING.check(depth)?;
    let ends_sequence = |character: char| depth > 0 && matches!(character, ',' | '}');
    let mut parts = Vec::new();
    loop {
        let literal = literal(source, |character| "*?[{".contains(character) || ends_sequence(character));
        if !literal.is_empty() {
            parts.push(Part::Literal(literal));
        }
        let part = match source.next_if(|character| !ends_sequence(*character)) {
            None => return Ok(parts),
            Some('*') if source.next_if_eq(&'*').is_some() => Part::DoubleStar,
            Some('*') => Part::Star,
            Some('?') => Part::One,
            Some('[') => class(source)?,
            Some(_) => {
                // The end of the pattern closes a brace too.
                let mut alternatives = vec![sequence(source, depth + 1)?];
                while source.next() == Some(',') {
                    alternatives.push(sequence(source, depth + 1)?);
                }
                if let [only] = alternatives.as_slice()
                    && let [literal @ Part::Literal(_)] = only.as_slice()
                {
                    literal.clone()
                } else {
                    Part::Choice(alternatives)
                }
            }
        };
        parts.push(part);
        limits::GLOB_PARTS.check(parts.len())?;
    }
}

fn literal(source: &mut Source, ends: impl Fn(char) -> bool) -> String {
    let mut literal = String::new();
    while let Some(character) = source.next_if(|character| !ends(*character)) {
        literal.extend(if character == '\\' { source.next() } else { Some(character) });
    }
    literal
}

/// Reads what follows `[`: either one range, or a list of characters.
fn class(source: &mut Source) -> Outcome<Part> {
    let negated = source.next_if_eq(&'!').is_some();
    let part = if source.clone().nth(1) == Some('-') {
        let bounds = source.next().zip(source.nth(1));
        bounds.filter(|(low, high)| low <= high).map(|(low, high)| Part::Range { low, high, negated })
    } else {
        let characters: Vec<char> = literal(source, |character| character == ']').chars().collect();
        (!characters.is_empty()).then_some(Part::List { characters, negated })
    };
    part.filter(|_| source.next() == Some(']')).ok_or_else(|| error("a glob has an invalid character class"))
}

impl Part {
    /// Whether a part that stands for one character accepts this one.
    pub fn accepts(&self, character: char, delimiters: &[char]) -> bool {
        match self {
            Self::One => !delimiters.contains(&character),
            Self::List { characters, negated } => characters.contains(&character) != *negated,
            Self::Range { low, high, negated } => (*low..=*high).contains(&character) != *negated,
            _ => false,
        }
    }
}

pub fn matches(parts: &[Part], delimiters: &[char], subject: &str) -> bool {
    ends(parts, delimiters, subject, vec![0]).last() == Some(&subject.len())
}

/// The offsets at which `parts` can end, if they start at one of `starts`. Both lists are ascending.
fn ends(parts: &[Part], delimiters: &[char], subject: &str, mut starts: Vec<usize>) -> Vec<usize> {
    let rest = |offset: usize| subject.get(offset..).unwrap_or_default();
    for part in parts {
        starts = match part {
            Part::Literal(text) => starts
                .into_iter()
                .filter(|start| rest(*start).starts_with(text))
                .map(|start| start + text.len())
                .collect(),
            Part::Star => extend(&starts, subject, delimiters),
            Part::DoubleStar => extend(&starts, subject, &[]),
            Part::Choice(alternatives) => {
                let all =
                    alternatives.iter().flat_map(|parts| ends(parts, delimiters, subject, starts.clone()));
                all.collect::<BTreeSet<usize>>().into_iter().collect()
            }
            _ => {
                let step = |start| {
                    let next = rest(start).chars().next().filter(|next| part.accepts(*next, delimiters))?;
                    Some(start + next.len_utf8())
                };
                starts.into_iter().filter_map(step).collect()
            }
        };
    }
    starts
}

/// The offsets that can be reached from `starts` without passing a delimiter.
fn extend(starts: &[usize], subject: &str, delimiters: &[char]) -> Vec<usize> {
    let mut reached: Vec<usize> = Vec::new();
    for &start in starts {
        if reached.last() >= Some(&start) {
            continue;
        }
        reached.push(start);
        let characters = subject.get(start..).unwrap_or_default().char_indices();
        let passable = characters.take_while(|(_, character)| !delimiters.contains(character));
        reached.extend(passable.map(|(offset, character)| start + offset + character.len_utf8()));
    }
    reached
}
