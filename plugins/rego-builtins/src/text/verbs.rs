//! What each of Go's formatting verbs makes of one argument.

use std::borrow::Cow;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};
use regorus::Value;

use super::literal;
use crate::call::{Outcome, error, unsupported};
use crate::{NoValue, numbers};

/// A value as OPA hands it to Go. Anything but a number is a string by then.
pub enum Argument<'a> {
    Integer(BigInt),
    Float(f64),
    Text(Cow<'a, str>),
}

impl<'a> Argument<'a> {
    pub fn new(value: &'a Value) -> Outcome<Self> {
        match (value, numbers::as_float(value)) {
            (_, Some(float)) => Ok(Self::Float(float)),
            (Value::Number(number), _) => {
                let integer = number.as_big().ok_or_else(|| error("a number is not finite"))?;
                Ok(Self::Integer(BigInt::clone(&integer)))
            }
            (Value::String(text), _) => Ok(Self::Text(Cow::Borrowed(text))),
            _ => Ok(Self::Text(literal::rego(value)?.into())),
        }
    }

    pub fn as_size(&self) -> Option<usize> {
        match self {
            Self::Integer(integer) => integer.to_usize(),
            _ => None,
        }
    }

    fn go_type(&self) -> &'static str {
        match self {
            Self::Integer(integer) if integer.to_i64().is_some() => "int",
            Self::Integer(_) => "*big.Int",
            Self::Float(_) => "float64",
            Self::Text(_) => "string",
        }
    }
}

/// The flags, width and precision of a directive.
pub struct Style<'a> {
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
}

fn rare_format() -> NoValue {
    unsupported("this combination of flag, verb and argument is not formatted; use %v, %s, %d or %f")
}

impl<'a> Style<'a> {
    pub fn new(flags: &'a str, width: Option<usize>, precision: Option<usize>) -> Self {
        Self { flags, width: width.unwrap_or(0), precision }
    }

    fn has(&self, flag: char) -> bool {
        self.flags.contains(flag)
    }

    pub fn format(&self, verb: char, argument: &Argument) -> Outcome<String> {
        // With `%v`, Go takes `+` to mean "name the fields", and prints no sign.
        if verb == 'v' && self.has('+') && argument.go_type() != "*big.Int" {
            return Style { flags: &self.flags.replace('+', ""), ..*self }.format(verb, argument);
        }
        let formatted = match argument {
            _ if verb == 'T' => self.text('s', argument.go_type())?,
            _ if matches!(verb, 'p' | 'w') => return Err(rare_format()),
            Argument::Integer(integer) if integer.to_i64().is_some() => self.integer(verb, integer)?,
            Argument::Integer(integer) => Some(self.big_integer(verb, integer)?),
            Argument::Float(float) => self.float(verb, *float)?,
            Argument::Text(text) => self.text(verb, text)?,
        };
        match formatted {
            Some(text) => Ok(text),
            None if self.has('#') => Err(rare_format()),
            None => Ok(format!("%!{verb}({})", self.describe(argument)?)),
        }
    }

    /// Writes an argument with its type, for the report of a mistake.
    pub fn describe(&self, argument: &Argument) -> Outcome<String> {
        let verb = match argument {
            Argument::Integer(_) => 'd',
            Argument::Float(_) => 'g',
            Argument::Text(_) => 's',
        };
        Ok(format!("{}={}", argument.go_type(), self.format(verb, argument)?))
    }

    fn pads_with_zeros(&self) -> bool {
        self.has('0') && !self.has('-')
    }

    fn pad_with(&self, fill: &str, text: &str) -> String {
        let padding = fill.repeat(self.width.saturating_sub(text.chars().count()));
        if self.has('-') { format!("{text}{padding}") } else { format!("{padding}{text}") }
    }

    fn pad(&self, text: &str) -> String {
        self.pad_with(if self.pads_with_zeros() { "0" } else { " " }, text)
    }

    fn sign(&self, is_negative: bool) -> &'static str {
        match is_negative {
            true => "-",
            false if self.has('+') => "+",
            false if self.has(' ') => " ",
            false => "",
        }
    }

    /// Gives `None` if the verb is not for strings.
    fn text(&self, verb: char, text: &str) -> Outcome<Option<String>> {
        let precision = self.precision.unwrap_or(usize::MAX);
        let shortened: String = text.chars().take(precision).collect();
        let bytes = text.as_bytes().get(..precision).unwrap_or(text.as_bytes());
        let formatted = match verb {
            'v' if self.has('#') => literal::quote(&shortened, '"', false)?,
            'v' | 's' => shortened,
            'q' | 'x' | 'X' if self.has('#') || self.has(' ') => return Err(rare_format()),
            'q' => literal::quote(&shortened, '"', self.has('+'))?,
            'x' => hex::encode(bytes),
            'X' => hex::encode_upper(bytes),
            _ => return Ok(None),
        };
        Ok(Some(self.pad(&formatted)))
    }

    /// Gives `None` if the verb is not for integers.
    fn integer(&self, verb: char, integer: &BigInt) -> Outcome<Option<String>> {
        let character = integer.to_u32().and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER);
        let (radix, prefix) = match verb {
            'v' | 'd' => (10, ""),
            'b' => (2, "0b"),
            'o' if !self.has('#') => (8, ""),
            'x' => (16, "0x"),
            'X' => (16, "0X"),
            'c' => return Ok(Some(self.pad(&character.to_string()))),
            'q' => return Ok(Some(self.pad(&literal::quote(&character.to_string(), '\'', self.has('+'))?))),
            'o' | 'O' | 'U' => return Err(rare_format()),
            _ => return Ok(None),
        };
        if integer.is_zero() && self.precision == Some(0) {
            return Ok(Some(self.pad_with(" ", "")));
        }
        let sign = self.sign(integer.is_negative());
        let prefix = if self.has('#') { prefix } else { "" };
        let zero_width = if self.pads_with_zeros() { self.width.saturating_sub(sign.len()) } else { 0 };
        let length = self.precision.unwrap_or(zero_width);
        let mut digits = integer.magnitude().to_str_radix(radix);
        if verb == 'X' {
            digits.make_ascii_uppercase();
        }
        Ok(Some(self.pad_with(" ", &format!("{sign}{prefix}{digits:0>length$}"))))
    }

    fn big_integer(&self, verb: char, integer: &BigInt) -> Outcome<String> {
        let verb = match verb {
            _ if self.has('#') => return Err(rare_format()),
            's' => 'd',
            'v' | 'd' | 'b' | 'o' | 'O' | 'x' | 'X' => verb,
            _ => return Ok(format!("%!{verb}(big.Int={integer})")),
        };
        self.integer(verb, integer)?.ok_or_else(rare_format)
    }

    /// Gives `None` if the verb is not for floats.
    fn float(&self, verb: char, float: f64) -> Outcome<Option<String>> {
        let magnitude = float.abs();
        let places = self.precision.unwrap_or(6);
        let mut digits = match verb {
            _ if self.has('#') => return Err(rare_format()),
            'f' | 'F' => format!("{magnitude:.places$}"),
            'e' | 'E' => with_go_exponent(&format!("{magnitude:.places$e}")),
            'v' | 'g' | 'G' => general(magnitude, self.precision),
            'b' | 'x' | 'X' => return Err(rare_format()),
            _ => return Ok(None),
        };
        if verb.is_ascii_uppercase() {
            digits.make_ascii_uppercase();
        }
        let sign = self.sign(float.is_sign_negative());
        let length = if self.pads_with_zeros() { self.width.saturating_sub(sign.len()) } else { 0 };
        Ok(Some(self.pad_with(" ", &format!("{sign}{digits:0>length$}"))))
    }
}

fn split_exponent(scientific: &str) -> (&str, i32) {
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((scientific, "0"));
    (mantissa, exponent.parse().unwrap_or(0))
}

/// Go gives an exponent a sign and at least two digits.
fn with_go_exponent(scientific: &str) -> String {
    let (mantissa, exponent) = split_exponent(scientific);
    format!("{mantissa}e{exponent:+03}")
}

/// Go's `%g`: an exponent only for large and small numbers, and no trailing zeros.
pub fn general(float: f64, precision: Option<usize>) -> String {
    let precision = precision.map(|precision| precision.max(1));
    let scientific = match precision {
        Some(precision) => format!("{float:.*e}", precision - 1),
        None => format!("{float:e}"),
    };
    let (mantissa, exponent) = split_exponent(&scientific);
    let mantissa =
        if mantissa.contains('.') { mantissa.trim_end_matches('0').trim_end_matches('.') } else { mantissa };
    if exponent < -4 || exponent >= precision.unwrap_or(6) as i32 {
        return format!("{mantissa}e{exponent:+03}");
    }
    let decimals = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let places = usize::try_from(decimals as i32 - exponent).unwrap_or(0);
    format!("{float:.places$}")
}
