//! OPA's total order of values, and the operators that compare.
//!
//! `Value`'s own order puts sets before objects, and OPA's puts them after.

use std::cmp::Ordering;

use regorus::Value;
use regorus::value::{Object, Set};

use crate::Builtin;
use crate::call::Call;

pub const BUILTINS: &[Builtin] = &[
    Builtin::new("equal", 2, |call| Ok((call.value(0) == call.value(1)).into())),
    Builtin::new("neq", 2, |call| Ok((call.value(0) != call.value(1)).into())),
    Builtin::new("lt", 2, |call| Ok(compare_operands(call).is_lt().into())),
    Builtin::new("lte", 2, |call| Ok(compare_operands(call).is_le().into())),
    Builtin::new("gt", 2, |call| Ok(compare_operands(call).is_gt().into())),
    Builtin::new("gte", 2, |call| Ok(compare_operands(call).is_ge().into())),
];

fn compare_operands(call: &Call) -> Ordering {
    compare(call.value(0), call.value(1))
}

pub fn compare(left: &Value, right: &Value) -> Ordering {
    match (left, right) {
        (Value::Object(_), Value::Set(_)) => Ordering::Less,
        (Value::Set(_), Value::Object(_)) => Ordering::Greater,
        (Value::Array(left), Value::Array(right)) => compare_sequences(left.iter(), right.iter()),
        (Value::Set(left), Value::Set(right)) => compare_sequences(members(left), members(right)),
        (Value::Object(left), Value::Object(right)) => {
            let flatten = |object| entries(object).into_iter().flat_map(|(key, value)| [key, value]);
            compare_sequences(flatten(left), flatten(right))
        }
        _ => left.cmp(right),
    }
}

fn compare_sequences<'a, I: IntoIterator<Item = &'a Value>>(left: I, right: I) -> Ordering {
    let mut right = right.into_iter();
    for element in left {
        let ordering = right.next().map_or(Ordering::Greater, |other| compare(element, other));
        if ordering.is_ne() {
            return ordering;
        }
    }
    if right.next().is_some() { Ordering::Less } else { Ordering::Equal }
}

/// A set's members in OPA's order.
pub fn members(set: &Set) -> Vec<&Value> {
    let mut members: Vec<&Value> = set.iter_sorted().collect();
    members.sort_by(|left, right| compare(left, right));
    members
}

/// An object's entries in OPA's order.
pub fn entries(object: &Object) -> Vec<(&Value, &Value)> {
    let mut entries: Vec<(&Value, &Value)> = object.iter_sorted().collect();
    entries.sort_by(|left, right| compare(left.0, right.0));
    entries
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::call::array;

    #[test]
    fn objects_come_before_sets_at_any_depth() {
        assert!(compare(&Value::new_object(), &Value::new_set()).is_lt());
        assert!(compare(&array([Value::new_set()]), &array([Value::new_object()])).is_gt());
    }
}
