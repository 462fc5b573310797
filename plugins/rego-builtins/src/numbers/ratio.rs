//! Exact fractions, and the rounding that gives OPA's results.
//!
//! OPA computes in binary floating point with a mantissa of 64 bits, and keeps the shortest decimal
//! that identifies the result. So `0.1 + 0.2 == 0.3` holds in OPA, though not with `f64`.

use num_bigint::BigInt;
use num_traits::{One, Pow, Signed, Zero};
use regorus::Value;

use crate::call::{Outcome, error, unsupported};
use crate::limits;

const MANTISSA_BITS: i64 = 64;

/// Above this, an `f64` holds no fraction.
const MAX_FRACTIONAL: f64 = (1_u64 << 52) as f64;

/// Any decimal with this many significant digits survives conversion to `f64` and back.
const F64_DIGITS: usize = 15;

/// A fraction whose denominator is positive. It is not reduced.
#[derive(Clone)]
pub struct Ratio {
    numerator: BigInt,
    denominator: BigInt,
}

impl Ratio {
    pub fn new(numerator: impl Into<BigInt>, denominator: impl Into<BigInt>) -> Self {
        Self { numerator: numerator.into(), denominator: denominator.into() }
    }

    /// Reads a decimal such as `-1.5e3`. Gives `None` if the syntax is wrong.
    pub fn parse(text: &str) -> Outcome<Option<Self>> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let unsigned = mantissa.strip_prefix(['+', '-']).unwrap_or(mantissa);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let digits = format!("{whole}{fraction}");
        let exponent_digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
        let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        if !is_digits(&digits) || !is_digits(exponent_digits) {
            return Ok(None);
        }
        let exponent = i64::from(exponent.parse().unwrap_or(i32::MAX));
        limits::NUMBER_DIGITS.check(digits.len() as i64 + exponent.abs())?;
        let Ok(magnitude) = digits.parse::<BigInt>() else { return Ok(None) };
        let numerator = if mantissa.starts_with('-') { -magnitude } else { magnitude };
        Ok(Some(Self::new(numerator, 1).scale(10, exponent - fraction.len() as i64)))
    }

    /// Reads a number as OPA does before it computes.
    pub fn operand(value: &Value) -> Outcome<Self> {
        let Value::Number(number) = value else { return Err(error("operand must be a number")) };
        let quotient = super::as_float(value).and_then(Self::recover_quotient);
        let exact = match quotient {
            Some(quotient) => Some(quotient),
            None => Self::parse(&number.format_decimal())?,
        };
        exact.map(|exact| exact.rounded()).ok_or_else(|| error("operand must be finite"))
    }

    /// Finds the small fraction that a float with many digits stands for, by continued fractions.
    ///
    /// A `Value` holds 53 of the 64 bits that OPA has for `1 / 3`. Without the others, `1 / 3 * 3` would
    /// be less than 1.
    fn recover_quotient(float: f64) -> Option<Self> {
        let magnitude = float.abs();
        if is_short_decimal(float) {
            return None;
        }
        let mut numerators = [0.0, 1.0];
        let mut denominators = [1.0, 0.0];
        let mut rest = magnitude;
        loop {
            let numerator = rest.floor() * numerators[1] + numerators[0];
            let denominator = rest.floor() * denominators[1] + denominators[0];
            // Larger terms would match most floats by chance.
            if !(0.0..1e13).contains(&(numerator * denominator)) {
                return None;
            }
            if (numerator / denominator - magnitude).abs() <= magnitude * f64::EPSILON {
                let quotient = Self::new(numerator.copysign(float) as i64, denominator as i64);
                let is_terminating = 10_u64.pow(13).is_multiple_of(denominator as u64);
                if !is_terminating {
                    return Some(quotient);
                }
                // The float is next to a short decimal, as `decimal_to_value` leaves it. Undo that by
                // moving one step of the 64-bit mantissa, which is about 5 parts in 2^66.
                let step = if magnitude > numerator / denominator { 5 } else { -5 };
                return Some(quotient.rounded().multiply(&Self::new((1_i128 << 66) + step, 1_i128 << 66)));
            }
            numerators = [numerators[1], numerator];
            denominators = [denominators[1], denominator];
            rest = rest.fract().recip();
        }
    }

    pub fn add(&self, other: &Self) -> Self {
        let numerator = &self.numerator * &other.denominator + &other.numerator * &self.denominator;
        Self::new(numerator, &self.denominator * &other.denominator)
    }

    pub fn multiply(&self, other: &Self) -> Self {
        Self::new(&self.numerator * &other.numerator, &self.denominator * &other.denominator)
    }

    pub fn negated(&self) -> Self {
        Self::new(-&self.numerator, self.denominator.clone())
    }

    pub fn reciprocal(&self) -> Option<Self> {
        let numerator = &self.denominator * self.numerator.signum();
        (!self.numerator.is_zero()).then(|| Self::new(numerator, self.numerator.abs()))
    }

    pub fn is_negative(&self) -> bool {
        self.numerator.is_negative()
    }

    /// Rounds towards zero.
    pub fn truncated(&self) -> BigInt {
        &self.numerator / &self.denominator
    }

    /// Rounds to the nearest integer, and a half away from zero.
    pub fn nearest_integer(&self) -> BigInt {
        self.add(&Self::new(self.numerator.signum(), 2)).truncated()
    }

    pub fn to_integer(&self) -> Option<BigInt> {
        (&self.numerator % &self.denominator).is_zero().then(|| self.truncated())
    }

    /// Multiplies by a power of `base`.
    pub fn scale(&self, base: u8, exponent: i64) -> Self {
        let power: BigInt = Pow::pow(BigInt::from(base), exponent.unsigned_abs());
        let factor = if exponent < 0 { Self::new(1, power) } else { Self::new(power, 1) };
        self.multiply(&factor)
    }

    /// The binary logarithm of the magnitude, give or take 1.
    fn rough_log2(&self) -> i64 {
        self.numerator.bits() as i64 - self.denominator.bits() as i64
    }

    pub fn check_size(&self) -> Outcome<()> {
        limits::NUMBER_BITS.check(self.rough_log2().abs())
    }

    /// Rounds to a mantissa of 64 bits, and a tie to the even one.
    pub fn rounded(&self) -> Self {
        if self.numerator.is_zero() {
            return Self::new(0, 1);
        }
        let mut shift = MANTISSA_BITS - self.rough_log2();
        if self.scale(2, shift).truncated().bits() as i64 > MANTISSA_BITS {
            shift -= 1;
        }
        let scaled = self.scale(2, shift);
        let mut mantissa = scaled.truncated();
        let twice_remainder: BigInt = (&scaled.numerator % &scaled.denominator).abs() << 1;
        let is_odd = mantissa.magnitude().bit(0);
        if twice_remainder > scaled.denominator || (twice_remainder == scaled.denominator && is_odd) {
            mantissa += self.numerator.signum();
        }
        Self::new(mantissa, BigInt::one()).scale(2, -shift)
    }

    /// Rounds as OPA does, and gives the shortest decimal that rounds to the same.
    pub fn to_value(&self) -> Outcome {
        self.check_size()?;
        let rounded = self.rounded();
        if let Some(integer) = rounded.to_integer().filter(|integer| integer.bits() as i64 <= MANTISSA_BITS) {
            return Ok(super::from_big(integer));
        }
        let rough_log10 = (rounded.rough_log2() as f64 * std::f64::consts::LOG10_2) as i64;
        let mut places = F64_DIGITS as i64 - rough_log10;
        loop {
            let digits = rounded.scale(10, places).nearest_integer();
            let candidate = Self::new(digits.clone(), 1).scale(10, -places).rounded();
            if candidate.add(&rounded.negated()).numerator.is_zero() {
                return decimal_to_value(&format!("{digits}e{}", -places));
            }
            places += 1;
        }
    }
}

fn is_short_decimal(float: f64) -> bool {
    format!("{float:.*e}", F64_DIGITS - 1).parse() == Ok(float)
}

/// Stores a result so that it compares with any short decimal as it does in OPA.
///
/// OPA's `1.1 + 2.2` is 3.3000000000000000002. The nearest `f64` equals 3.3, so the next one is taken.
fn decimal_to_value(decimal: &str) -> Outcome {
    let value = super::from_text(decimal)?;
    let Some(float) = super::as_float(&value) else { return Ok(value) };
    if float.abs() >= MAX_FRACTIONAL {
        return Err(unsupported("a result above 2^52 has a fraction; keep to integers, or divide by more"));
    }
    let (Some(exact), Some(stored)) = (Ratio::parse(decimal)?, Ratio::parse(&format!("{float:e}"))?) else {
        return Ok(value);
    };
    let excess = exact.add(&stored.negated());
    if excess.numerator.is_zero() || !(is_short_decimal(float) || float.fract() == 0.0) {
        return Ok(value);
    }
    Ok(if excess.is_negative() { float.next_down() } else { float.next_up() }.into())
}
