//! Cedar's operators, where one operand is open. Each gives `None` if no filter can say the same.

use attrium_sdk::policy::{Constant, Filter, Kind};
use cedar_policy_core::ast::{Value, ValueKind};
use cedar_policy_core::validator::ValidatorSchema;

use super::operand::{Place, constant};
use super::truth::Truth;

/// The items of a set, if a filter can test a list for each.
pub fn items(set: &Value) -> Option<Vec<Constant>> {
    let ValueKind::Set(items) = set.value_kind() else { return None };
    items.iter().map(|item| constant(item).filter(|item| !matches!(item, Constant::Time { .. }))).collect()
}

pub fn is_set(value: &Value) -> bool {
    matches!(value.value_kind(), ValueKind::Set(_))
}

/// `place == value`, for any of some values.
pub fn equals(place: &Place, values: Vec<Constant>) -> Option<Truth> {
    let path = place.path.clone();
    if let (Some(Kind::Time), [time @ Constant::Time { .. }]) = (place.kind, &values[..]) {
        return Some(!Truth::or(vec![less(place, time.clone(), false)?, !less(place, time.clone(), true)?]));
    }
    if place.kind == Some(Kind::Time) || values.iter().any(|value| matches!(value, Constant::Time { .. })) {
        return None;
    }
    let mut defined = vec![place.is_readable()];
    // Cedar cannot hold a fraction, and so cannot even find it unequal.
    if place.kind.is_none() && values.iter().any(|value| matches!(value, Constant::Integer(_))) {
        defined.push(!Filter::Is { path: path.clone(), kind: Kind::Fraction });
    }
    Some(Truth::test(Filter::all(defined), Filter::Equals { path, values }))
}

/// A place that is used as a condition.
pub fn is_true(place: &Place) -> Truth {
    let equals = |truth| Filter::Equals { path: place.path.clone(), values: vec![Constant::Boolean(truth)] };
    Truth::either(place.is(Kind::Boolean), equals(true), equals(false))
}

/// `place < bound`, or with `or_equal`, `place <= bound`.
pub fn less(place: &Place, bound: Constant, or_equal: bool) -> Option<Truth> {
    let step = i64::from(or_equal);
    let (kind, value) = match bound {
        Constant::Integer(number) => (Kind::Integer, number.checked_add(step).map(Constant::Integer)),
        Constant::Time { time } => (Kind::Time, time.checked_add(step).map(|time| Constant::Time { time })),
        _ => return Some(Truth::failure()),
    };
    let Some(value) = value else { return Some(Truth::test(place.is(kind), true.into())) };
    let less = Filter::Less { path: place.path.clone(), value: value.clone() };
    Some(Truth::either(place.is(kind), less, Filter::AtLeast { path: place.path.clone(), value }))
}

/// `place in groups`.
pub fn is_in(place: &Place, groups: &Value, schema: Option<&ValidatorSchema>) -> Truth {
    let entities = if is_set(groups) { items(groups) } else { constant(groups).map(|group| vec![group]) };
    let are_entities = |all: &Vec<Constant>| all.iter().all(|group| matches!(group, Constant::Entity { .. }));
    let Some(entities) = entities.filter(are_entities) else { return Truth::failure() };
    let path = place.path.clone();
    // A decision reads the entity's own groups only if there are groups to find, and it is none of them itself.
    let is_answered = Filter::any([
        entities.is_empty().into(),
        place.has_readable_groups(schema),
        Filter::Equals { path: path.clone(), values: entities.clone() },
    ]);
    Truth::test(Filter::all([place.is(Kind::Entity), is_answered]), Filter::Within { path, entities })
}

/// `member in place`. `groups` has the member, and all that it is in.
pub fn has_member(place: &Place, groups: Vec<Constant>) -> Truth {
    let path = place.path.clone();
    let as_entity = [place.is(Kind::Entity), Filter::Equals { path: path.clone(), values: groups.clone() }];
    let as_list = [place.is_list_of_entities(), Filter::Contains { path, values: groups }];
    let defined = Filter::any([place.is(Kind::Entity), place.is_list_of_entities()]);
    Truth::test(defined, Filter::any([as_entity, as_list].map(Filter::all)))
}

pub fn contains_any(place: &Place, values: Vec<Constant>) -> Truth {
    Truth::test(place.is(Kind::List), Filter::Contains { path: place.path.clone(), values })
}

pub fn contains_all(place: &Place, values: Vec<Constant>) -> Truth {
    let contains = |value| Filter::Contains { path: place.path.clone(), values: vec![value] };
    Truth::test(place.is(Kind::List), Filter::all(values.into_iter().map(contains)))
}

pub fn contains_only(place: &Place, values: Vec<Constant>) -> Truth {
    Truth::test(place.is(Kind::List), Filter::ContainsOnly { path: place.path.clone(), values })
}

/// Whether any of some tests holds, where all of them are evaluated first.
pub fn any_item(tests: Vec<Truth>) -> Truth {
    let defined = Filter::all(tests.iter().map(Truth::defined));
    let (yes, no): (Vec<_>, Vec<_>) = tests.into_iter().map(|test| (test.yes, test.no)).unzip();
    Truth::either(defined, Filter::any(yes), Filter::all(no))
}
