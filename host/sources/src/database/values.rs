//! Turns a column's value, as PostgreSQL prints it, into JSON.
//!
//! The snapshot and the stream both give text, in the formats that [`super::wire`] asks for.

use std::iter::Peekable;
use std::str::Chars;

use jiff::civil::{Date, DateTime};
use serde_json::{Number, Value};

/// What `infinity` and `-infinity` stand for.
const LAST_TIME: &str = "9999-12-30T00:00:00Z";
const FIRST_TIME: &str = "0001-01-01T00:00:00Z";
/// PostgreSQL's limit on an array's dimensions.
const MAX_DIMENSIONS: usize = 6;

/// Why a value has no JSON form. It never repeats the value.
pub type Unmappable = &'static str;

/// How the values of a type, or the elements of an array, are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Boolean,
    Integer,
    Decimal,
    Float,
    Json,
    Time,
    Date,
    /// `char(n)`, whose trailing spaces mean nothing.
    Padded,
    Text,
}

impl Kind {
    /// The kind of a base type, by the number that it has in every PostgreSQL.
    pub fn of(type_oid: u32) -> Self {
        match type_oid {
            16 => Self::Boolean,
            20 | 21 | 23 | 26 => Self::Integer,
            1700 => Self::Decimal,
            700 | 701 => Self::Float,
            114 | 3802 => Self::Json,
            1114 | 1184 => Self::Time,
            1082 => Self::Date,
            1042 => Self::Padded,
            _ => Self::Text,
        }
    }

    /// The text of a value without its padding, as an id or a template's name has it.
    pub fn trimmed(self, text: &str) -> &str {
        match self {
            Self::Padded => text.trim_end_matches(' '),
            Self::Decimal if text.contains('.') => text.trim_end_matches('0').trim_end_matches('.'),
            _ => text,
        }
    }

    pub fn to_json(self, text: &str) -> Result<Value, Unmappable> {
        match self {
            Self::Boolean => Ok((text == "t").into()),
            Self::Integer | Self::Decimal => exact_number(self.trimmed(text)),
            Self::Float => float(text),
            Self::Json => attrium_model::json::parse(text.as_bytes())
                .map_err(|_| "holds JSON that repeats a name, nests too deep or has a number out of range"),
            Self::Time => time(text).map(Value::String),
            Self::Date if text.ends_with("infinity") => Ok(time(text)?.get(..10).into()),
            Self::Date => checked_year(text)
                .and_then(|text| text.parse::<Date>().ok())
                .map(|_| text.into())
                .ok_or(OUT_OF_YEARS),
            Self::Padded | Self::Text => Ok(self.trimmed(text).into()),
        }
    }
}

const OUT_OF_YEARS: Unmappable = "holds a time outside the years 1 to 9999";

fn checked_year(text: &str) -> Option<&str> {
    (text.find('-') == Some(4) && !text.ends_with("BC")).then_some(text)
}

/// A time in the form of RFC 3339. One with no zone counts as UTC.
fn time(text: &str) -> Result<String, Unmappable> {
    match text {
        "infinity" => return Ok(LAST_TIME.into()),
        "-infinity" => return Ok(FIRST_TIME.into()),
        _ => {}
    }
    let local = checked_year(text).ok_or(OUT_OF_YEARS)?.trim_end_matches("+00");
    local.parse::<DateTime>().map(|time| format!("{time}Z")).map_err(|_| OUT_OF_YEARS)
}

fn float(text: &str) -> Result<Value, Unmappable> {
    if let Ok(whole) = text.parse::<i64>() {
        return Ok(whole.into());
    }
    text.parse().ok().and_then(Number::from_f64).map(Value::Number).ok_or("holds NaN or an infinity")
}

/// A number that would be rounded is refused, since it could then equal another.
fn exact_number(digits: &str) -> Result<Value, Unmappable> {
    if let Ok(whole) = digits.parse::<u64>() {
        return Ok(whole.into());
    }
    let value = float(digits)?;
    let is_exact = value.is_i64() || value.as_f64().is_some_and(|near| near.to_string() == digits);
    if is_exact { Ok(value) } else { Err("holds a number with more digits than JSON keeps") }
}

/// Reads a value that lies beneath some `arrays`, which may be none. `element` takes each value that is no array.
pub fn read(
    text: &str,
    arrays: u8,
    element: &dyn Fn(&str) -> Result<Value, Unmappable>,
) -> Result<Value, Unmappable> {
    match arrays.checked_sub(1) {
        Some(inner) => array(text, &|text| read(text, inner, element)),
        None => element(text),
    }
}

/// Reads an array such as `{1,NULL,"a b"}`, with nested lists for its dimensions. `read` takes each element that is not NULL.
fn array(text: &str, read: &dyn Fn(&str) -> Result<Value, Unmappable>) -> Result<Value, Unmappable> {
    // Bounds other than the usual ones come first, as in `[0:1]={1,2}`.
    let text = if text.starts_with('[') { text.split_once('=').map_or(text, |(_, rest)| rest) } else { text };
    let mut rest = text.strip_prefix('{').ok_or(NO_ARRAY)?.chars().peekable();
    elements(&mut rest, read, 1)
}

const NO_ARRAY: Unmappable = "holds an array that cannot be read";

/// Reads up to the brace that ends a list.
fn elements(
    rest: &mut Peekable<Chars>,
    read: &dyn Fn(&str) -> Result<Value, Unmappable>,
    depth: usize,
) -> Result<Value, Unmappable> {
    let mut list = Vec::new();
    loop {
        match rest.next().ok_or(NO_ARRAY)? {
            '}' => return Ok(list.into()),
            ',' => {}
            '{' if depth == MAX_DIMENSIONS => return Err(NO_ARRAY),
            '{' => list.push(elements(rest, read, depth + 1)?),
            '"' => list.push(read(&quoted_element(rest).ok_or(NO_ARRAY)?)?),
            first => {
                let mut word = String::from(first);
                word.extend(std::iter::from_fn(|| rest.next_if(|next| !matches!(next, ',' | '}'))));
                list.push(if word == "NULL" { Value::Null } else { read(&word)? });
            }
        }
    }
}

/// Reads up to the quotation mark that ends an element.
fn quoted_element(rest: &mut Peekable<Chars>) -> Option<String> {
    let mut text = String::new();
    loop {
        match rest.next()? {
            '"' => return Some(text),
            '\\' => text.push(rest.next()?),
            other => text.push(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::mutations::{assert_mixed, mutations};

    #[test]
    fn a_number_arrives_exactly_or_not_at_all() {
        for (text, value) in [
            ("3.00", json!(3)),
            ("100", json!(100)),
            ("0.000", json!(0)),
            ("-9223372036854775808", json!(i64::MIN)),
            ("18446744073709551615", json!(u64::MAX)),
            ("-12.50", json!(-12.5)),
        ] {
            assert_eq!(Kind::Decimal.to_json(text), Ok(value));
        }
        for text in ["NaN", "Infinity", "0.12345678901234567890123", "123456789012345678901234567890"] {
            assert!(Kind::Decimal.to_json(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_is_in_utc_and_one_that_no_rule_could_read_is_refused() {
        assert_eq!(time("2030-01-31 12:00:00.25+00").unwrap(), "2030-01-31T12:00:00.25Z");
        assert_eq!(time("2030-01-31 12:00:00").unwrap(), "2030-01-31T12:00:00Z");
        for text in ["0044-03-15 12:00:00+00 BC", "10000-01-01 00:00:00+00"] {
            assert_eq!(time(text), Err(OUT_OF_YEARS));
        }
        assert_eq!(Kind::Date.to_json("0044-03-15 BC"), Err(OUT_OF_YEARS));
        assert_eq!(Kind::Date.to_json("infinity"), Ok(json!("9999-12-30")));
    }

    #[test]
    fn an_array_keeps_its_nulls_quotes_and_dimensions() {
        let read = |text: &str| Kind::Text.to_json(text);
        assert_eq!(
            array(r#"{a,NULL,"NULL","","x\"}\\,"}"#, &read),
            Ok(json!(["a", null, "NULL", "", "x\"}\\,"]))
        );
        assert_eq!(array("[0:1][1:1]={{a},{b}}", &read), Ok(json!([["a"], ["b"]])));
        assert_eq!(array("{}", &read), Ok(json!([])));
        assert_eq!(array(r#"{"a"#, &read), Err(NO_ARRAY));
    }

    #[test]
    fn a_mutated_value_is_refused_or_can_be_stored() {
        for (kind, arrays, sample) in [
            (Kind::Text, 1, r#"[0:1]={{a,NULL},{"é \"}\\",""}}"#),
            (Kind::Decimal, 1, "{-12.50,18446744073709551615}"),
            (Kind::Float, 0, "-1.5e300"),
            (Kind::Time, 0, "2030-01-31 12:00:00.25+00"),
            (Kind::Date, 0, "2030-01-31"),
            (Kind::Json, 1, r#"{"{\"name\": [1, \"zoë\"]}"}"#),
        ] {
            assert_mixed(mutations(&[sample], 5000).map(|bytes| {
                let value = read(&String::from_utf8_lossy(&bytes), arrays, &|text| kind.to_json(text));
                let Ok(value) = value else { return false };
                assert!(attrium_model::json::parse(value.to_string().as_bytes()).is_ok(), "{value}");
                true
            }));
        }
    }
}
