//! Bounds on results that can be far larger than their arguments.

use crate::NoValue;

/// A bound on a quantity. A call that would exceed it is unsupported.
pub struct Limit {
    maximum: usize,
    unit: &'static str,
}

pub const ELEMENTS: Limit = Limit { maximum: 1_000_000, unit: "elements in a result" };
pub const TEXT_BYTES: Limit = Limit { maximum: 16 << 20, unit: "bytes in a string" };
pub const ADDRESSES: Limit = Limit { maximum: 65_536, unit: "addresses in an expanded network" };
pub const NESTING: Limit = Limit { maximum: 200, unit: "levels of nesting" };
pub const NUMBER_BITS: Limit = Limit { maximum: 16_384, unit: "bits in a number" };
pub const NUMBER_DIGITS: Limit = Limit { maximum: 4_096, unit: "digits in a number" };
pub const FIELD_WIDTH: Limit = Limit { maximum: 10_000, unit: "characters of width or precision" };
pub const GLOB_PARTS: Limit = Limit { maximum: 200, unit: "wildcards and literals in a row in a glob" };

impl Limit {
    pub fn check(&self, amount: impl TryInto<usize>) -> Result<(), NoValue> {
        match amount.try_into() {
            Ok(amount) if amount <= self.maximum => Ok(()),
            _ => Err(NoValue::Unsupported(format!("the limit is {} {}", self.maximum, self.unit))),
        }
    }
}
