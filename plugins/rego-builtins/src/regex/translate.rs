//! Checks a pattern in Go's syntax, and rewrites it in the syntax of Rust's regex crates.
//!
//! The two look alike, but each accepts patterns that the other rejects or reads differently.

use super::classes::{self, invalid, literal, skip};
use crate::call::{Outcome, unsupported};

/// Go's bound on a counted repetition, and on the product of nested ones.
const MAX_REPEAT: u32 = 1000;

pub struct Translation {
    pub pattern: String,
    pub group_names: Vec<String>,
}

/// What precedes the next token, which decides whether it may be a repetition.
#[derive(Clone, Copy)]
enum Previous {
    Nothing,
    Repetition,
    Flags,
    /// `copies` is the largest product of the counted repetitions inside it.
    Operand {
        copies: u32,
    },
}

struct Translator<'a> {
    rest: &'a str,
    output: Translation,
    previous: Previous,
    /// The largest product of counted repetitions so far, in each group that is open.
    open_groups: Vec<u32>,
}

pub fn translate(pattern: &str) -> Outcome<Translation> {
    let output = Translation { pattern: String::new(), group_names: Vec::new() };
    let mut translator =
        Translator { rest: pattern, output, previous: Previous::Nothing, open_groups: Vec::new() };
    while !translator.rest.is_empty() {
        translator.token()?;
    }
    if translator.open_groups.is_empty() { Ok(translator.output) } else { Err(invalid("missing )")) }
}

impl Translator<'_> {
    fn emit(&mut self, text: &str, previous: Previous) {
        self.output.pattern.push_str(text);
        self.previous = previous;
    }

    fn operand(&mut self, text: &str) {
        self.emit(text, Previous::Operand { copies: 1 });
    }

    fn note_copies(&mut self, copies: u32) {
        if let Some(largest) = self.open_groups.last_mut() {
            *largest = copies.max(*largest);
        }
    }

    fn token(&mut self) -> Outcome<()> {
        if self.rest.starts_with('\\') {
            return self.escape();
        }
        match classes::next(&mut self.rest)? {
            '(' => self.open_group()?,
            ')' => {
                let copies = self.open_groups.pop().ok_or_else(|| invalid("unexpected )"))?;
                self.note_copies(copies);
                self.emit(")", Previous::Operand { copies });
            }
            '|' => self.emit("|", Previous::Nothing),
            '[' => {
                let class = classes::bracketed(&mut self.rest)?;
                self.operand(&class);
            }
            '{' => self.brace()?,
            operator @ ('*' | '+' | '?') => self.repeat(&operator.to_string(), 1)?,
            operator @ ('^' | '$' | '.') => self.operand(&operator.to_string()),
            other => self.operand(&literal(other.into())),
        }
        Ok(())
    }

    fn escape(&mut self) -> Outcome<()> {
        if skip(&mut self.rest, r"\Q") {
            let (quoted, rest) = self.rest.split_once(r"\E").unwrap_or((self.rest, ""));
            self.rest = rest;
            if quoted.is_empty() && matches!(self.previous, Previous::Repetition) {
                self.previous = Previous::Flags;
            }
            for character in quoted.chars() {
                self.operand(&literal(character.into()));
            }
            return Ok(());
        }
        for (assertion, translated) in
            [(r"\A", r"\A"), (r"\z", r"\z"), (r"\b", r"(?-u:\b)"), (r"\B", r"(?-u:\B)")]
        {
            if skip(&mut self.rest, assertion) {
                self.operand(translated);
                return Ok(());
            }
        }
        let operand = match classes::escaped_class(&mut self.rest)? {
            Some(class) => class,
            None => literal(classes::character(&mut self.rest)?),
        };
        self.operand(&operand);
        Ok(())
    }

    /// Reads what follows `{`. Unless that completes a counted repetition, the brace is a literal.
    fn brace(&mut self) -> Outcome<()> {
        let after =
            self.rest.trim_start_matches(|character: char| character.is_ascii_digit() || character == ',');
        let counts = self.rest.strip_suffix(after).unwrap_or_default();
        let count = |digits: &str| {
            let is_number =
                !digits.is_empty() && !digits.contains(',') && (digits == "0" || !digits.starts_with('0'));
            is_number.then(|| digits.parse().unwrap_or(u32::MAX))
        };
        let bounds = match counts.split_once(',') {
            Some((low, high)) if !high.is_empty() => count(low).zip(count(high)),
            Some((low, _)) => count(low).zip(count(low)),
            None => count(counts).zip(count(counts)),
        };
        let (Some((low, high)), Some(rest)) = (bounds, after.strip_prefix('}')) else {
            self.operand(&literal('{'.into()));
            return Ok(());
        };
        if low > high {
            return Err(invalid("invalid repeat count"));
        }
        self.rest = rest;
        self.repeat(&format!("{{{counts}}}"), if counts == "0," { 1 } else { high })
    }

    fn repeat(&mut self, operator: &str, count: u32) -> Outcome<()> {
        let copies = match self.previous {
            Previous::Operand { copies } => copies.saturating_mul(count),
            Previous::Nothing => return Err(invalid("nothing to repeat")),
            Previous::Repetition => return Err(invalid("nested repetition")),
            Previous::Flags => return Err(unsupported("a regular expression repeats a change of flags")),
        };
        if copies > MAX_REPEAT {
            return Err(invalid("invalid repeat count"));
        }
        self.note_copies(copies);
        let laziness = if skip(&mut self.rest, "?") { "?" } else { "" };
        self.emit(&format!("{operator}{laziness}"), Previous::Repetition);
        Ok(())
    }

    fn open_group(&mut self) -> Outcome<()> {
        let mut name = "";
        if skip(&mut self.rest, "?P<") || skip(&mut self.rest, "?<") {
            let is_word = |name: &str| {
                !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
            };
            let named = self.rest.split_once('>').filter(|(name, _)| is_word(name));
            (name, self.rest) = named.ok_or_else(|| invalid("invalid group name"))?;
        } else if skip(&mut self.rest, "?") {
            return self.flags();
        }
        // Go allows names that Rust does not, and the same name twice, so the names are kept apart.
        self.output.group_names.push(name.to_owned());
        self.open_groups.push(1);
        self.emit("(", Previous::Nothing);
        Ok(())
    }

    /// Reads what follows `(?`, in `(?i-s)` or `(?i-s:…)`.
    fn flags(&mut self) -> Outcome<()> {
        let (flags, rest) =
            self.rest.split_at(self.rest.find([':', ')']).ok_or_else(|| invalid("missing )"))?);
        let (set, cleared) = flags.split_once('-').unwrap_or((flags, ""));
        if flags.ends_with('-') || !set.chars().chain(cleared.chars()).all(|flag| "imsU".contains(flag)) {
            return Err(invalid("unknown flag or kind of group"));
        }
        self.rest = rest;
        let opens_group = classes::next(&mut self.rest)? == ':';
        if opens_group {
            self.open_groups.push(1);
            self.emit("(?:", Previous::Nothing);
        }
        let previous =
            if matches!(self.previous, Previous::Nothing) { Previous::Nothing } else { Previous::Flags };
        self.previous = previous;
        for flag in set.chars() {
            self.emit(&format!("(?{flag})"), previous);
        }
        for flag in cleared.chars() {
            self.emit(&format!("(?-{flag})"), previous);
        }
        Ok(())
    }
}
