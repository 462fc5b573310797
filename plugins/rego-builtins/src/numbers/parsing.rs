//! Numbers read from strings, with or without a unit.

use num_bigint::BigInt;
use regorus::Value;

use super::ratio::Ratio;
use super::{from_big, from_text};
use crate::Builtin;
use crate::call::{Call, Outcome, error, unsupported};
use crate::text::strings::to_lower;

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("to_number", 1, to_number),
    Builtin::new("units.parse", 1, parse_units),
    Builtin::new("units.parse_bytes", 1, parse_bytes),
];

fn to_number(call: &Call) -> Outcome {
    let text = match call.value(0) {
        Value::Null => return Ok(0_i64.into()),
        Value::Bool(flag) => return Ok(i64::from(*flag).into()),
        number @ Value::Number(_) => return Ok(number.clone()),
        Value::String(text) => text,
        _ => return Err(call.wrong_type(0, "null, boolean, number or string")),
    };
    let lower = text.to_ascii_lowercase();
    if lower.trim_start_matches(['+', '-']).starts_with("0x") && lower.contains('p') {
        return Err(unsupported("hexadecimal floating point is not read"));
    }
    // Go allows one underscore between two digits.
    let is_digit = |character: char| character.is_ascii_digit();
    let between_digits = |(index, _)| {
        let (before, after) = lower.split_at(index);
        before.ends_with(is_digit) && after.chars().nth(1).is_some_and(is_digit)
    };
    let plain = lower.replace('_', "");
    if !lower.match_indices('_').all(between_digits) || !plain.parse().is_ok_and(f64::is_finite) {
        return Err(error(format!("{text:?} is not a number")));
    }
    from_text(&plain)
}

struct Quantity {
    amount: Ratio,
    unit: String,
}

fn quantity(text: &str) -> Outcome<Quantity> {
    let text = text.replace('"', "");
    let in_amount = |character: char| character.is_ascii_digit() || "+-.eE".contains(character);
    let unit = text.trim_start_matches(in_amount);
    let amount = text.strip_suffix(unit).unwrap_or_default();
    // A final `e` is the prefix exa, and no exponent.
    let amount = amount.strip_suffix(['e', 'E']).unwrap_or(amount);
    let unit = text.strip_prefix(amount).unwrap_or_default().to_owned();
    let amount = Ratio::parse(amount)?.ok_or_else(|| error(format!("{text:?} has no amount")))?;
    Ok(Quantity { amount, unit })
}

/// The factor of a prefix in lower case, such as `k` or `gi`.
fn factor(prefix: &str) -> Outcome<Ratio> {
    let (letter, base) = match prefix.strip_suffix('i') {
        Some(letter) if !letter.is_empty() => (letter, 1024),
        _ => (prefix, 1000),
    };
    let power = ["", "k", "m", "g", "t", "p", "e"].iter().position(|known| *known == letter);
    let power = power.ok_or_else(|| error(format!("unknown unit {prefix:?}")))?;
    Ok(Ratio::new(BigInt::from(base).pow(power as u32), 1))
}

fn parse_units(call: &Call) -> Outcome {
    let Quantity { amount, unit } = quantity(call.string(0)?)?;
    let factor = match unit.as_str() {
        // OPA's factor for milli is the f64 nearest to 0.001.
        "m" => Ratio::new(1_152_921_504_606_847_i64, 1_i64 << 60),
        _ if unit.starts_with(|first: char| !first.is_ascii()) => return Err(error("unknown unit")),
        _ => factor(&to_lower(&unit))?,
    };
    let total = amount.multiply(&factor);
    if let Some(integer) = total.to_integer() {
        return Ok(from_big(integer));
    }
    // OPA keeps ten decimal places.
    from_text(&format!("{}.0e-10", total.scale(10, 10).nearest_integer()))
}

fn parse_bytes(call: &Call) -> Outcome {
    let Quantity { amount, unit } = quantity(&to_lower(call.string(0)?))?;
    let prefix = unit.strip_suffix('b').filter(|prefix| !prefix.is_empty()).unwrap_or(&unit);
    Ok(from_big(amount.rounded().multiply(&factor(prefix)?).rounded().truncated()))
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn to_number_takes_only_finite_decimals() {
        gives("to_number", r#""-1.5e3""#, "-1500");
        for text in [r#""""#, r#"" 1""#, r#""0x10""#, r#""inf""#, r#""NaN""#, r#""1e999""#, r#""_1""#] {
            fails("to_number", text);
        }
    }

    #[test]
    fn only_units_parse_tells_milli_from_mega() {
        gives("units.parse", r#""250m""#, "0.25");
        gives("units.parse", r#""2M""#, "2000000");
        gives("units.parse_bytes", r#""2m""#, "2000000");
        gives("units.parse_bytes", r#""1.5KiB""#, "1536");
    }
}
