//! Bits, ranges and the formatting of integers.

use num_bigint::BigInt;
use num_traits::{One, Signed, ToPrimitive};

use super::ratio::Ratio;
use super::{as_integer, from_big};
use crate::call::{Call, Outcome, error};
use crate::{Builtin, limits};

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("bits.and", 2, |call| Ok(from_big(operand(call, 0)? & operand(call, 1)?))),
    Builtin::new("bits.or", 2, |call| Ok(from_big(operand(call, 0)? | operand(call, 1)?))),
    Builtin::new("bits.xor", 2, |call| Ok(from_big(operand(call, 0)? ^ operand(call, 1)?))),
    Builtin::new("bits.negate", 1, |call| Ok(from_big(!operand(call, 0)?))),
    Builtin::new("bits.lsh", 2, shift_left),
    Builtin::new("bits.rsh", 2, |call| Ok(from_big(operand(call, 0)? >> shift(call)?))),
    Builtin::new("numbers.range", 2, |call| range(call, BigInt::one())),
    Builtin::new("numbers.range_step", 3, |call| range(call, operand(call, 2)?)),
    Builtin::new("format_int", 2, format_int),
];

/// Reads a whole number of any size. Here `1.0` is one.
pub fn operand(call: &Call, index: usize) -> Outcome<BigInt> {
    if let Some(integer) = as_integer(call.value(index)) {
        return Ok(integer.into());
    }
    Ratio::operand(call.number(index)?)?.to_integer().ok_or_else(|| call.wrong_type(index, "an integer"))
}

fn shift(call: &Call) -> Outcome<u64> {
    let shift = operand(call, 1)?;
    if shift.is_negative() {
        return Err(error("operand 2 must not be negative"));
    }
    Ok(shift.iter_u64_digits().next().unwrap_or(0))
}

fn shift_left(call: &Call) -> Outcome {
    let integer = operand(call, 0)?;
    let shift = shift(call)?;
    limits::NUMBER_BITS.check(shift.saturating_add(integer.bits()))?;
    Ok(from_big(integer << shift))
}

fn range(call: &Call, step: BigInt) -> Outcome {
    let mut next = operand(call, 0)?;
    let distance = operand(call, 1)? - &next;
    if !step.is_positive() {
        return Err(error("the step must be a positive integer"));
    }
    let count = (distance.abs() / &step).to_usize().unwrap_or(usize::MAX).saturating_add(1);
    limits::ELEMENTS.check(count)?;
    limits::TEXT_BYTES.check((next.bits().max(distance.bits()) / 8).saturating_mul(count as u64))?;
    let step = step * distance.signum();
    let mut numbers = Vec::with_capacity(count);
    for _ in 0..count {
        numbers.push(from_big(next.clone()));
        next += &step;
    }
    Ok(numbers.into())
}

fn format_int(call: &Call) -> Outcome {
    let integer = match as_integer(call.value(0)) {
        Some(integer) => integer.into(),
        None => Ratio::operand(call.number(0)?)?.truncated(),
    };
    match call.integer(1)? {
        radix @ (2 | 8 | 10 | 16) => Ok(integer.to_str_radix(radix as u32).into()),
        _ => Err(error("operand 2 must be 2, 8, 10 or 16")),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn a_range_can_count_down() {
        gives("numbers.range_step", "5, 1, 2", "[5, 3, 1]");
    }

    #[test]
    fn huge_results_are_unsupported() {
        is_unsupported("numbers.range", "0, 1000000");
        is_unsupported("bits.lsh", "1, 1000000000000");
    }
}
