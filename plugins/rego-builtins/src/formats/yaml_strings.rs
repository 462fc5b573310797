//! `yaml.marshal`: how a string is quoted, and where its lines are folded.

use regorus::Value;

use super::yaml_reader::resolve;
use crate::call::{Outcome, unsupported};
use crate::time::is_yaml_timestamp;

/// A line is folded at the first space after this column.
const LINE_WIDTH: usize = 80;
const MAX_KEY_BYTES: usize = 128;

#[derive(PartialEq)]
enum Style {
    Plain,
    SingleQuoted,
    DoubleQuoted,
    Block,
}

pub fn write_key(output: &mut String, key: &str) -> Outcome<()> {
    if key.len() > MAX_KEY_BYTES || key.contains(['\n', '\r']) || key == "<<" {
        return Err(unsupported("a YAML key is long, spans lines or is <<; use json.marshal"));
    }
    write_inline(output, key, &style(key)?, None);
    Ok(())
}

pub fn write_value(output: &mut String, text: &str, indent: usize) -> Outcome<()> {
    match style(text)? {
        Style::Block => write_block(output, text, indent),
        inline => write_inline(output, text, &inline, Some(indent)),
    }
    Ok(())
}

fn needs_escape(character: char) -> bool {
    !(' '..='\u{ffff}').contains(&character)
}

fn style(text: &str) -> Outcome<Style> {
    if text.contains(|character| {
        matches!(
            character,
            '\x7f'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}'
        )
    }) {
        return Err(unsupported("a string has a character that is not written as YAML; use json.marshal"));
    }
    let has_escapes = text.contains(|character| character != '\n' && needs_escape(character));
    if text.contains('\n') {
        let has_trailing_space = text.ends_with(' ') || text.contains(" \n");
        return Ok(if has_escapes || has_trailing_space { Style::DoubleQuoted } else { Style::Block });
    }
    if has_escapes
        || !matches!(resolve(text), Ok(Value::String(_)))
        || is_base_60(text)
        || is_yaml_timestamp(text)
    {
        return Ok(Style::DoubleQuoted);
    }
    let looks_like_syntax = text.starts_with(|first| " #,[]{}&*!|>'\"%@`".contains(first))
        || ["---", "...", "- ", "? "].iter().any(|marker| text.starts_with(marker))
        || matches!(text, "-" | "?")
        || text.ends_with([' ', ':'])
        || text.contains(": ")
        || text.contains(" #");
    Ok(if looks_like_syntax { Style::SingleQuoted } else { Style::Plain })
}

/// YAML 1.1 reads `1:20` as the number 80.
fn is_base_60(text: &str) -> bool {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'_');
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let Some((first, places)) = whole.split_once(':') else { return false };
    let is_place = |place: &str| matches!(place.as_bytes(), [b'0'..=b'9'] | [b'0'..=b'5', b'0'..=b'9']);
    first.starts_with(|digit: char| digit.is_ascii_digit())
        && is_digits(first)
        && is_digits(fraction)
        && places.split(':').all(is_place)
}

fn write_block(output: &mut String, text: &str, indent: usize) {
    output.push_str(if text.starts_with([' ', '\n']) { "|2" } else { "|" });
    if !text.ends_with('\n') {
        output.push('-');
    } else if text == "\n" || text.ends_with("\n\n") {
        output.push('+');
    }
    output.push('\n');
    for line in text.split_inclusive('\n') {
        if line != "\n" {
            output.push_str(&" ".repeat(indent));
        }
        output.push_str(line);
    }
}

/// Lines are folded only if `fold_indent` is given.
fn write_inline(output: &mut String, text: &str, style: &Style, fold_indent: Option<usize>) {
    let quote = match style {
        Style::SingleQuoted => "'",
        Style::DoubleQuoted => "\"",
        Style::Plain | Style::Block => "",
    };
    output.push_str(quote);
    let mut column = output.chars().rev().take_while(|character| *character != '\n').count();
    let mut characters = text.chars().peekable();
    let mut previous = ' ';
    while let Some(character) = characters.next() {
        let next = characters.peek().copied();
        let can_fold = character == ' '
            && previous != ' '
            && next.is_some_and(|next| next != ' ' || *style == Style::DoubleQuoted);
        previous = character;
        let piece = match fold_indent {
            Some(indent) if can_fold && column > LINE_WIDTH => {
                output.push('\n');
                column = 0;
                " ".repeat(indent) + if next == Some(' ') { "\\" } else { "" }
            }
            _ => escape(character, style),
        };
        column += piece.chars().count();
        output.push_str(&piece);
    }
    output.push_str(quote);
}

fn escape(character: char, style: &Style) -> String {
    const SHORT_ESCAPES: &str = "\0\x07\x08\t\n\x0b\x0c\r\x1b\"\\";
    const THEIR_LETTERS: &str = "0abtnvfre\"\\";
    let short = SHORT_ESCAPES.chars().zip(THEIR_LETTERS.chars()).find(|(escaped, _)| *escaped == character);
    match (style, short) {
        (Style::SingleQuoted, _) if character == '\'' => "''".to_owned(),
        (Style::DoubleQuoted, Some((_, letter))) => format!("\\{letter}"),
        _ if character < ' ' => format!("\\x{:02X}", u32::from(character)),
        _ if needs_escape(character) => format!("\\U{:08X}", u32::from(character)),
        _ => character.to_string(),
    }
}
