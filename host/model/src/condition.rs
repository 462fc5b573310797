//! Conditions that a policy may ask about an attribute, such as `age > 25`.

use std::cmp::Ordering;

use serde_json::{Number, Value};

/// How a value relates to an operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Contains,
}

impl Comparison {
    /// Whether the condition holds, or `None` if the two cannot be compared so.
    pub fn holds(self, value: &Value, operand: &Value) -> Option<bool> {
        let equal = |item: &Value| order(item, operand).map_or(item == operand, Ordering::is_eq);
        let accepts: fn(Ordering) -> bool = match self {
            Self::Equal => return Some(equal(value)),
            Self::NotEqual => return Some(!equal(value)),
            Self::Contains => return Some(value.as_array()?.iter().any(equal)),
            Self::Less => Ordering::is_lt,
            Self::AtMost => Ordering::is_le,
            Self::Greater => Ordering::is_gt,
            Self::AtLeast => Ordering::is_ge,
        };
        order(value, operand).map(accepts)
    }

    /// The comparison that holds of comparable values exactly when this one does not.
    pub(crate) fn opposite(self) -> Option<Self> {
        match self {
            Self::Equal => Some(Self::NotEqual),
            Self::NotEqual => Some(Self::Equal),
            Self::Less => Some(Self::AtLeast),
            Self::AtLeast => Some(Self::Less),
            Self::Greater => Some(Self::AtMost),
            Self::AtMost => Some(Self::Greater),
            Self::Contains => None,
        }
    }
}

/// Orders two numbers or two strings. Other pairs have no order.
pub(crate) fn order(a: &Value, b: &Value) -> Option<Ordering> {
    // Two numbers that round to one float are told apart by their whole parts, which are exact.
    let exact = |n: &Number| Some((n.as_f64()?, n.as_i128().unwrap_or(n.as_f64()? as i128)));
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => exact(a)?.partial_cmp(&exact(b)?),
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_integer_is_never_rounded_into_a_match() {
        let odd = json!(9_007_199_254_740_993_u64);
        let float = json!(9_007_199_254_740_992.0);
        assert_eq!(Comparison::Equal.holds(&odd, &float), Some(false));
        assert_eq!(Comparison::Greater.holds(&odd, &float), Some(true));
        assert_eq!(Comparison::Contains.holds(&json!([25.0]), &json!(25)), Some(true));
    }

    #[test]
    fn unlike_values_have_no_order() {
        assert_eq!(Comparison::AtLeast.holds(&json!("30"), &json!(25)), None);
        assert_eq!(Comparison::Contains.holds(&json!("admin"), &json!("admin")), None);
    }
}
