//! Characters and character classes in Go's syntax, rewritten in Rust's.
//!
//! Each function reads from the front of `rest`, and leaves there what it has not read.

use regex_automata::util::syntax;

use crate::NoValue;
use crate::call::{Outcome, error, unsupported};

const POSIX_CLASSES: [&str; 14] = [
    "alnum", "alpha", "ascii", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space",
    "upper", "word", "xdigit",
];

/// The scripts of Unicode 15 whose names are one word. Go fails to find the others.
const SCRIPTS: &str = "\
    Adlam Ahom Arabic Armenian Avestan Balinese Bamum Batak Bengali Bhaiksuki Bopomofo Brahmi Braille \
    Buginese Buhid Carian Chakma Cham Cherokee Chorasmian Common Coptic Cuneiform Cypriot Cyrillic \
    Deseret Devanagari Dogra Duployan Elbasan Elymaic Ethiopic Georgian Glagolitic Gothic Grantha Greek \
    Gujarati Gurmukhi Han Hangul Hanunoo Hatran Hebrew Hiragana Inherited Javanese Kaithi Kannada \
    Katakana Kawi Kharoshthi Khmer Khojki Khudawadi Lao Latin Lepcha Limbu Lisu Lycian Lydian Mahajani \
    Makasar Malayalam Mandaic Manichaean Marchen Medefaidrin Miao Modi Mongolian Mro Multani Myanmar \
    Nabataean Nandinagari Newa Nko Nushu Ogham Oriya Osage Osmanya Palmyrene Phoenician Rejang Runic \
    Samaritan Saurashtra Sharada Shavian Siddham Sinhala Sogdian Soyombo Sundanese Syriac Tagalog \
    Tagbanwa Takri Tamil Tangsa Tangut Telugu Thaana Thai Tibetan Tifinagh Tirhuta Toto Ugaritic Vai \
    Vithkuqi Wancho Yezidi Yi";

pub fn invalid(reason: &str) -> NoValue {
    error(format!("invalid regular expression: {reason}"))
}

pub fn skip(rest: &mut &str, prefix: &str) -> bool {
    let after = rest.strip_prefix(prefix);
    *rest = after.unwrap_or(rest);
    after.is_some()
}

pub fn next(rest: &mut &str) -> Outcome<char> {
    let mut characters = rest.chars();
    let next = characters.next().ok_or_else(|| invalid("unexpected end"))?;
    *rest = characters.as_str();
    Ok(next)
}

/// Writes a code point so that it has no special meaning in either syntax.
pub fn literal(code: u32) -> String {
    format!("\\x{{{code:x}}}")
}

/// Reads one character, which may be escaped, and returns its code point.
pub fn character(rest: &mut &str) -> Outcome<u32> {
    if !skip(rest, "\\") {
        return next(rest).map(u32::from);
    }
    let octal_digits = rest.bytes().take(3).take_while(|byte| matches!(byte, b'0'..=b'7')).count();
    // One digit other than 0 would be a backreference.
    if octal_digits > 1 || rest.starts_with('0') {
        return code_point(rest, octal_digits, 8);
    }
    match next(rest)? {
        'x' if skip(rest, "{") => {
            let code = code_point(rest, rest.find('}').unwrap_or(0), 16)?;
            next(rest)?;
            Ok(code)
        }
        'x' => code_point(rest, 2, 16),
        'a' => Ok(0x07),
        't' => Ok(0x09),
        'n' => Ok(0x0a),
        'v' => Ok(0x0b),
        'f' => Ok(0x0c),
        'r' => Ok(0x0d),
        other if other.is_ascii() && !other.is_ascii_alphanumeric() => Ok(other.into()),
        _ => Err(invalid("invalid escape")),
    }
}

fn code_point(rest: &mut &str, length: usize, radix: u32) -> Outcome<u32> {
    let (digits, after) = rest.split_at_checked(length).ok_or_else(|| invalid("invalid escape"))?;
    *rest = after;
    match u32::from_str_radix(digits, radix) {
        Ok(0xd800..=0xdfff) => Err(unsupported("a regular expression names a surrogate")),
        Ok(code @ ..=0x10_ffff) if !digits.starts_with('+') => Ok(code),
        _ => Err(invalid("invalid escape")),
    }
}

/// Reads a class such as `\d` or `\p{Greek}`, if there is one.
pub fn escaped_class(rest: &mut &str) -> Outcome<Option<String>> {
    let perl_classes = [
        (r"\d", "[0-9]"),
        (r"\D", "[^0-9]"),
        (r"\s", r"[\t\n\f\r ]"),
        (r"\S", r"[^\t\n\f\r ]"),
        (r"\w", "[0-9A-Za-z_]"),
        (r"\W", "[^0-9A-Za-z_]"),
    ];
    for (escape, class) in perl_classes {
        if skip(rest, escape) {
            return Ok(Some(class.to_owned()));
        }
    }
    let mut negated = skip(rest, r"\P");
    if !negated && !skip(rest, r"\p") {
        return Ok(None);
    }
    let parts = if skip(rest, "{") { rest.split_once('}') } else { rest.split_at_checked(1) };
    let (mut name, after) = parts.ok_or_else(|| invalid("invalid Unicode class"))?;
    *rest = after;
    negated ^= skip(&mut name, "^");
    let letter = if negated { 'P' } else { 'p' };
    // Go knows general categories and scripts, and no other property or abbreviation.
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_- ".contains(&byte));
    let name = name.replace(['_', '-', ' '], "").to_ascii_lowercase();
    if matches!(name.as_str(), "cs" | "surrogate") {
        return Err(unsupported("a regular expression names the surrogates"));
    }
    let is_script = SCRIPTS.split(' ').any(|script| script.eq_ignore_ascii_case(&name));
    let property = if is_script { "sc" } else { "gc" };
    let class = format!("\\{letter}{{{property}={name}}}");
    let is_known = is_plain && !name.starts_with("is") && syntax::parse(&class).is_ok();
    if is_known { Ok(Some(class)) } else { Err(invalid("unknown Unicode class")) }
}

/// Reads what follows `[`.
pub fn bracketed(rest: &mut &str) -> Outcome<String> {
    let mut class = String::from(if skip(rest, "^") { "[^" } else { "[" });
    loop {
        class.push_str(&class_item(rest)?);
        if skip(rest, "]") {
            return Ok(class + "]");
        }
    }
}

fn class_item(rest: &mut &str) -> Outcome<String> {
    if let Some((name, after)) = rest.strip_prefix("[:").and_then(|body| body.split_once(":]")) {
        if !POSIX_CLASSES.contains(&name.strip_prefix('^').unwrap_or(name)) {
            return Err(invalid("unknown POSIX class"));
        }
        *rest = after;
        return Ok(format!("[:{name}:]"));
    }
    if let Some(class) = escaped_class(rest)? {
        return Ok(class);
    }
    let low = character(rest)?;
    if rest.starts_with("-]") || !skip(rest, "-") {
        return Ok(literal(low));
    }
    let high = character(rest)?;
    if high < low {
        return Err(invalid("invalid range"));
    }
    Ok(format!("{}-{}", literal(low), literal(high)))
}
