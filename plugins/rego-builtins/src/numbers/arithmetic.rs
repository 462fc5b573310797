//! The arithmetic operators, rounding, sums and products.

use num_bigint::BigInt;
use num_traits::{Signed, Zero};
use regorus::Value;

use super::ratio::Ratio;
use super::{as_integer, from_big};
use crate::call::{Call, Outcome, error, unsupported};
use crate::{Builtin, collections};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("plus", 2, |call| binary(call, i64::checked_add, |a, b| Some(a.add(b)))),
    Builtin::new("minus", 2, minus),
    Builtin::new("mul", 2, |call| binary(call, i64::checked_mul, |a, b| Some(a.multiply(b)))),
    Builtin::new("div", 2, |call| binary(call, divide_evenly, |a, b| Some(a.multiply(&b.reciprocal()?)))),
    Builtin::new("rem", 2, remainder),
    Builtin::new("abs", 1, absolute),
    Builtin::new("round", 1, |call| to_whole(call, round)),
    Builtin::new("ceil", 1, |call| to_whole(call, ceil)),
    Builtin::new("floor", 1, |call| to_whole(call, floor)),
    Builtin::new("sum", 1, sum),
    Builtin::new("product", 1, |call| fold(&call.elements(0)?, 1, Ratio::multiply)),
];

/// Tries `on_integers` first, since it is far cheaper. `on_ratios` gives `None` for a division by zero.
fn binary(
    call: &Call,
    on_integers: fn(i64, i64) -> Option<i64>,
    on_ratios: fn(&Ratio, &Ratio) -> Option<Ratio>,
) -> Outcome {
    let left = call.number(0)?;
    let right = call.number(1)?;
    if let (Some(left), Some(right)) = (as_integer(left), as_integer(right))
        && let Some(result) = on_integers(left, right)
    {
        return Ok(result.into());
    }
    let result = on_ratios(&Ratio::operand(left)?, &Ratio::operand(right)?);
    result.ok_or_else(|| error("divide by zero"))?.to_value()
}

fn divide_evenly(dividend: i64, divisor: i64) -> Option<i64> {
    (dividend.checked_rem(divisor)? == 0).then(|| dividend / divisor)
}

fn minus(call: &Call) -> Outcome {
    match call.value(0) {
        Value::Set(_) => collections::difference(call),
        _ => binary(call, i64::checked_sub, |left, right| Some(left.add(&right.negated()))),
    }
}

fn remainder(call: &Call) -> Outcome {
    if let (Some(dividend), Some(divisor)) = (as_integer(call.value(0)), as_integer(call.value(1)))
        && let Some(result) = dividend.checked_rem(divisor)
    {
        return Ok(result.into());
    }
    let dividend = super::integers::operand(call, 0)?;
    let divisor = super::integers::operand(call, 1)?;
    // OPA looks only at the divisor's low 64 bits.
    if divisor.is_zero() || divisor.trailing_zeros() >= Some(64) {
        return Err(error("modulo by zero"));
    }
    Ok(from_big(dividend % divisor))
}

fn absolute(call: &Call) -> Outcome {
    if let Some(integer) = as_integer(call.value(0)) {
        return Ok(integer.unsigned_abs().into());
    }
    let number = Ratio::operand(call.number(0)?)?;
    if number.is_negative() { number.negated().to_value() } else { number.to_value() }
}

fn to_whole(call: &Call, round_number: fn(&Ratio) -> BigInt) -> Outcome {
    if let Some(integer) = as_integer(call.value(0)) {
        return Ok(integer.into());
    }
    let number = Ratio::operand(call.number(0)?)?;
    Ok(from_big(round_number(&number)))
}

fn round(number: &Ratio) -> BigInt {
    let half = Ratio::new(if number.is_negative() { -1 } else { 1 }, 2);
    number.add(&half).rounded().truncated()
}

/// OPA takes the sign from the integer part, so `ceil(-0.5)` is 1.
fn ceil(number: &Ratio) -> BigInt {
    let whole = number.truncated();
    if whole.is_negative() || number.to_integer().is_some() { whole } else { whole + 1 }
}

/// OPA takes the sign from the integer part, so `floor(-0.5)` is 0.
fn floor(number: &Ratio) -> BigInt {
    let whole = number.truncated();
    if whole.is_negative() && number.to_integer().is_none() { whole - 1 } else { whole }
}

fn sum(call: &Call) -> Outcome {
    let elements = call.elements(0)?;
    let exact: Option<i128> = elements.iter().map(|element| as_integer(element).map(i128::from)).sum();
    match exact.map(i64::try_from) {
        Some(Ok(total)) => Ok(total.into()),
        Some(Err(_)) => Err(unsupported("the sum overflows 64 bits, where OPA would wrap around")),
        None => fold(&elements, 0, Ratio::add),
    }
}

fn fold(elements: &[&Value], start: i64, combine: fn(&Ratio, &Ratio) -> Ratio) -> Outcome {
    let mut total = Ratio::new(start, 1);
    for element in elements {
        total = combine(&total, &Ratio::operand(element)?).rounded();
        total.check_size()?;
    }
    total.to_value()
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn decimals_come_out_as_in_opa() {
        gives("plus", "0.1, 0.2", "0.3");
        gives("mul", "4.35, 100", "435");
        gives("sum", "[0.1, 0.2]", "0.3");
    }

    #[test]
    fn a_result_that_opa_misses_by_a_hair_is_not_exact() {
        let sum = call("plus", "1.1, 2.2").unwrap();
        gives("gt", &format!("{sum}, 3.3"), "true");
    }

    #[test]
    fn a_fraction_too_large_to_hold_is_unsupported() {
        is_unsupported("plus", "1700000000000000000, 0.5");
    }

    #[test]
    fn a_third_times_three_is_one() {
        let third = call("div", "1, 3").unwrap();
        gives("mul", &format!("{third}, 3"), "1");
    }

    #[test]
    fn large_integers_are_rounded_to_64_bits() {
        gives("mul", "123456789012345678901234567890, 10", "1234567890123456789000000000000");
    }

    #[test]
    fn dividing_by_zero_is_an_error() {
        fails("div", "1, 0");
        fails("rem", "1, 0");
    }
}
