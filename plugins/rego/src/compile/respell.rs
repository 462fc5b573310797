//! Adds punctuation where regorus would read a file otherwise than OPA does. Every line keeps its number.

use std::borrow::Cow;
use std::num::{NonZeroU32, NonZeroUsize};

use regorus::unstable::{Lexer, Source, Token, TokenKind};

use crate::place::Place;

/// The words after which an expression follows.
const WORDS_BEFORE_EXPRESSIONS: [&str; 5] = ["as", "contains", "if", "in", "not"];
/// What can follow a set on its line, and cannot follow a body.
const OPERATORS: [&str; 13] = ["[", ".", "==", "!=", "=", "<", "<=", ">", ">=", "&", "|", "-", "in"];

/// The host has limited the size.
pub fn source_of(text: &str) -> Result<Source, String> {
    Source::from_contents_with_limits(String::new(), text.into(), NonZeroUsize::MAX, NonZeroUsize::MAX)
        .map_err(|error| error.to_string())
}

pub fn tokens(source: &Source) -> Result<Vec<Token>, String> {
    let mut lexer = Lexer::new(source);
    lexer.set_max_col(NonZeroU32::MAX);
    let mut tokens = Vec::new();
    loop {
        match lexer.next_token().map_err(|error| error.to_string())? {
            Token(TokenKind::Eof, _) => return Ok(tokens),
            token => tokens.push(token),
        }
    }
}

/// A text with a mistake in its tokens is left as it is, for the parser to report.
pub fn respell(text: Cow<'_, str>) -> Cow<'_, str> {
    let mut insertions = insertions(&source_of(&text).and_then(|source| tokens(&source)).unwrap_or_default());
    if insertions.is_empty() {
        return text;
    }
    insertions.sort_unstable();
    let mut respelled = String::new();
    let mut copied = 0;
    for (offset, mark) in insertions {
        respelled += text.get(copied..offset as usize).unwrap_or_default();
        respelled += mark;
        copied = offset as usize;
    }
    respelled += text.get(copied..).unwrap_or_default();
    respelled.into()
}

/// The marks to add, each after its offset.
fn insertions(tokens: &[Token]) -> Vec<(u32, &'static str)> {
    let mut insertions = Vec::new();
    // For each open brace, its offset if it follows `if`.
    let mut braces = Vec::new();
    for [Token(before_kind, before), Token(kind, token), Token(after_kind, after)] in tokens.array_windows() {
        let word_before = Some(before.text()).filter(|_| *before_kind == TokenKind::Ident);
        match (kind, token.text()) {
            // regorus would take this statement for a call of the name that ends the line above.
            (TokenKind::Symbol, "(")
                if token.line > before.line
                    && word_before.is_some_and(|word| !WORDS_BEFORE_EXPRESSIONS.contains(&word)) =>
            {
                insertions.push((token.start, ";"));
            }
            (TokenKind::Symbol, "{") => braces.push((word_before == Some("if")).then_some(token.start)),
            // regorus would take the set in `if {"admin"}[input.role]` for a body, and cannot index one in parentheses.
            (TokenKind::Symbol, "}") => {
                let is_operand = after.line == token.line
                    && matches!(after_kind, TokenKind::Symbol | TokenKind::Ident)
                    && OPERATORS.contains(&after.text());
                if let Some(start) = braces.pop().flatten().filter(|_| is_operand) {
                    insertions.extend([(start, "["), (token.end, "][0]")]);
                }
            }
            _ => {}
        }
    }
    insertions
}

/// A place in a rewritten text, as a place in its source. It is the whole line if that was rewritten.
pub fn place_in_source(place: Place, rewritten: &str, source: &str) -> Place {
    let line_in = |text: &'_ str| {
        let mut lines = text.split_inclusive('\n');
        let start: usize = lines.by_ref().take(place.line.saturating_sub(1) as usize).map(str::len).sum();
        (start as u32, lines.next().unwrap_or_default().trim_end().to_owned())
    };
    let (rewritten_start, rewritten_line) = line_in(rewritten);
    let (start, line) = line_in(source);
    let column = if line == rewritten_line { place.offset.saturating_sub(rewritten_start) } else { 0 };
    let to_end = (line.len() as u32).saturating_sub(column);
    let length = if line == rewritten_line { place.length.min(to_end) } else { to_end };
    Place { offset: start + column, length, ..place }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_after_if_is_told_from_a_body() {
        assert_eq!(respell("a if {1}[x]\nb if {1}\n".into()), "a if [{1}][0][x]\nb if {1}\n");
        assert_eq!(respell("a if { b\n(c) == \"(\" }".into()), "a if { b\n;(c) == \"(\" }");
    }

    #[test]
    fn a_place_after_a_change_is_found_in_the_source() {
        let source = "a if {1}[0]\nc := wrong";
        let respelled = respell(source.into());
        let offset = respelled.find("wrong").unwrap() as u32;
        let place = place_in_source(Place { file: 0, line: 2, offset, length: 5 }, &respelled, source);
        assert_eq!(&source[place.offset as usize..][..place.length as usize], "wrong");
    }
}
