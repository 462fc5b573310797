//! Durations such as `1h30m`. OPA adds days, weeks and years of 365 days to Go's units.

use crate::call::{Outcome, error};

const HOUR: u64 = 3_600_000_000_000;

pub fn parse(text: &str) -> Outcome<i64> {
    total(text).ok_or_else(|| error(format!("invalid duration {text:?}")))
}

fn total(text: &str) -> Option<i64> {
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    if rest == "0" {
        return Some(0);
    }
    let in_amount = |character: char| character.is_ascii_digit() || character == '.';
    let mut total = 0;
    loop {
        let (amount, after) = rest.split_at(rest.find(|character| !in_amount(character))?);
        let (unit, after) = after.split_at(after.find(in_amount).unwrap_or(after.len()));
        total += i128::from(term(amount, unit)?);
        rest = after;
        if rest.is_empty() {
            return i64::try_from(if text.starts_with('-') { -total } else { total }).ok();
        }
    }
}

fn term(amount: &str, unit: &str) -> Option<u64> {
    let in_hours = |hours: f64| scale(&(amount.parse::<f64>().ok()? * hours).to_string(), HOUR);
    match unit {
        "ns" => scale(amount, 1),
        "us" | "\u{b5}s" | "\u{3bc}s" => scale(amount, 1_000),
        "ms" => scale(amount, 1_000_000),
        "s" => scale(amount, 1_000_000_000),
        "m" => scale(amount, HOUR / 60),
        "h" => scale(amount, HOUR),
        "d" => in_hours(24.0),
        "w" => in_hours(7.0 * 24.0),
        "y" => in_hours(365.0 * 24.0),
        _ => None,
    }
}

/// Multiplies a decimal by a unit. As in Go, the whole part is exact and the fraction goes through `f64`.
fn scale(amount: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = amount.split_once('.').unwrap_or((amount, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return None;
    }
    let whole: u64 = format!("0{whole}").parse().ok()?;
    let mut numerator = 0_i64;
    let mut denominator = 1.0;
    for digit in fraction.bytes() {
        let Some(longer) =
            numerator.checked_mul(10).and_then(|tens| tens.checked_add(i64::from(digit - b'0')))
        else {
            break;
        };
        numerator = longer;
        denominator *= 10.0;
    }
    whole.checked_mul(unit)?.checked_add((numerator as f64 * (unit as f64 / denominator)) as u64)
}
