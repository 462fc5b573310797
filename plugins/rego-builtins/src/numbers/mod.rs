//! Numbers: arithmetic, integers, and numbers in text.

pub mod arithmetic;
pub mod integers;
pub mod parsing;
mod ratio;

use std::mem::discriminant;

use num_bigint::BigInt;
use regorus::Value;

use crate::call::{Outcome, unsupported};
use ratio::Ratio;

/// The value of a number that was written with a decimal point, such as `1.5` or `1.0`.
pub fn as_float(value: &Value) -> Option<f64> {
    // regorus does not export its type of numbers, so the variant cannot be matched by name.
    match (value, &Value::from(0.5)) {
        (Value::Number(number), Value::Number(float)) if discriminant(number) == discriminant(float) => {
            number.as_f64()
        }
        _ => None,
    }
}

/// The value of a number that fits in 64 bits and was written without a decimal point.
pub fn as_integer(value: &Value) -> Option<i64> {
    match value {
        Value::Number(number) if as_float(value).is_none() => number.as_i64(),
        _ => None,
    }
}

/// The `f64` that is nearest to a number.
pub fn nearest_float(value: &Value) -> Option<f64> {
    match value {
        Value::Number(number) => number.as_f64().or_else(|| number.format_decimal().parse().ok()),
        _ => None,
    }
}

pub fn from_big(integer: BigInt) -> Value {
    Value::Number(integer.into())
}

/// Reads a decimal number whose syntax has been checked.
pub fn from_text(text: &str) -> Outcome {
    if let Ok(integer) = text.parse::<i64>() {
        return Ok(integer.into());
    }
    let out_of_range = || unsupported("a number is beyond the range of 64-bit floating point");
    let exact = Ratio::parse(text)?.ok_or_else(out_of_range)?;
    let float: f64 = text.parse().map_err(|_| out_of_range())?;
    let keeps_its_point = text.contains('.') && float.abs() < 1e15;
    match exact.to_integer() {
        Some(integer) if !keeps_its_point => Ok(from_big(integer)),
        None if !float.is_normal() => Err(out_of_range()),
        _ => Ok(float.into()),
    }
}

/// Writes a number as it is usually written in JSON.
pub fn to_text(value: &Value) -> String {
    match (value, as_float(value)) {
        (_, Some(float)) if float != 0.0 && float.abs() < 1e-6 => format!("{float:e}"),
        (_, Some(float)) if float.fract() == 0.0 && float.abs() < 1e15 => format!("{float:.1}"),
        (Value::Number(number), _) => number.format_decimal(),
        _ => String::new(),
    }
}
