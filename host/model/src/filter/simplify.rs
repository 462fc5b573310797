//! Makes a filter shorter, and leaves it true of the same entities.

use std::collections::HashMap;

use super::{Filter, Kind};

/// The tests whose values follow from the parts around the one that is being simplified.
#[derive(Default)]
struct Known {
    values: HashMap<Filter, bool>,
    /// The tests, in the order in which they became known.
    order: Vec<Filter>,
}

impl Filter {
    #[must_use]
    pub fn simplified(self) -> Self {
        let normal = self.map_tests(&mut |test| test);
        // The first pass can turn a part into a single test, which the second then uses on the part's neighbours.
        Known::default().simplify(Known::default().simplify(normal))
    }
}

impl Known {
    fn simplify(&mut self, filter: Filter) -> Filter {
        match filter {
            Filter::All(parts) => self.join(parts, true),
            Filter::Any(parts) => self.join(parts, false),
            Filter::Not(test) => !self.simplify(*test),
            test => self.value_of(&test).map_or(test, Filter::from),
        }
    }

    fn value_of(&self, test: &Filter) -> Option<bool> {
        let is_absent =
            |path: &Vec<String>| self.values.get(&Filter::Has { path: path.clone() }) == Some(&false);
        match test {
            Filter::Equals { values, .. } | Filter::Contains { values, .. } if values.is_empty() => {
                Some(false)
            }
            Filter::Within { entities, .. } if entities.is_empty() => Some(false),
            Filter::Has { path } if path.is_empty() => Some(true),
            _ if test.path().is_some_and(is_absent) => Some(false),
            _ => self.values.get(test).copied(),
        }
    }

    /// Simplifies the parts of an `All`, or else of an `Any`. A part matters only where the others have the value
    /// `is_all`, so each may take the single tests before it to have that value.
    fn join(&mut self, parts: Vec<Filter>, is_all: bool) -> Filter {
        let mut parts = flattened(parts, is_all);
        parts.sort_by_key(|part| rank(part, is_all));
        let known_before = self.order.len();
        let mut kept = Vec::new();
        for part in parts {
            let part = self.simplify(part);
            self.learn(&part, is_all);
            kept.push(part);
        }
        for test in self.order.drain(known_before..) {
            self.values.remove(&test);
        }

        let mut kept = flattened(kept, is_all);
        if kept.iter().any(|part| part.constant() == Some(!is_all)) {
            return (!is_all).into();
        }
        if !is_all {
            kept = merged(kept);
        }
        match <[Filter; 1]>::try_from(kept) {
            Ok([only]) => only,
            Err(kept) if is_all => Filter::All(kept),
            Err(kept) => Filter::Any(kept),
        }
    }

    fn learn(&mut self, part: &Filter, value: bool) {
        match part {
            Filter::All(_) | Filter::Any(_) | Filter::Unknown(_) => {}
            Filter::Not(test) => self.learn(test, !value),
            test => {
                self.add(test.clone(), value);
                for implied in implied_by(test).into_iter().filter(|_| value) {
                    self.add(implied, true);
                }
            }
        }
    }

    fn add(&mut self, test: Filter, value: bool) {
        if !self.values.contains_key(&test) {
            self.order.push(test.clone());
            self.values.insert(test, value);
        }
    }
}

/// Orders the parts so that a test comes before those that it can settle.
fn rank(part: &Filter, is_all: bool) -> u8 {
    let (test, is_negated) = if let Filter::Not(test) = part { (&**test, true) } else { (part, false) };
    match test {
        Filter::All(_) | Filter::Any(_) => 4,
        _ if is_negated == is_all => 3,
        Filter::Has { .. } => 2,
        Filter::Is { .. } => 1,
        _ => 0,
    }
}

fn implied_by(test: &Filter) -> Vec<Filter> {
    let Some(path) = test.path() else { return Vec::new() };
    let kind = match test {
        Filter::Equals { values, .. } => {
            let first = values.first().map(|value| value.kind());
            first.filter(|first| values.iter().all(|value| value.kind() == *first))
        }
        Filter::Less { value, .. } | Filter::AtLeast { value, .. } => Some(value.kind()),
        Filter::Contains { .. } | Filter::ContainsOnly { .. } => Some(Kind::List),
        Filter::Like { .. } => Some(Kind::Text),
        Filter::Within { .. } | Filter::OfType { .. } => Some(Kind::Entity),
        _ => None,
    };
    let mut implied = vec![Filter::Has { path: path.clone() }];
    implied.extend(kind.map(|kind| Filter::Is { path: path.clone(), kind }));
    implied
}

fn flattened(parts: Vec<Filter>, is_all: bool) -> Vec<Filter> {
    let mut flat = Vec::new();
    for part in parts {
        match (part, is_all) {
            (Filter::All(inner), true) | (Filter::Any(inner), false) => flat.extend(flattened(inner, is_all)),
            (other, _) => flat.push(other),
        }
    }
    flat
}

/// Joins the alternatives that differ only in their lists of values.
fn merged(alternatives: Vec<Filter>) -> Vec<Filter> {
    let mut kept: Vec<Filter> = Vec::new();
    let mut places = HashMap::new();
    for alternative in alternatives {
        let shape = (std::mem::discriminant(&alternative), alternative.path().cloned());
        let place = *places.entry(shape).or_insert(kept.len());
        match (kept.get_mut(place), alternative) {
            (Some(Filter::Equals { values, .. }), Filter::Equals { values: more, .. })
            | (Some(Filter::Contains { values, .. }), Filter::Contains { values: more, .. }) => {
                values.extend(more)
            }
            (Some(Filter::Within { entities, .. }), Filter::Within { entities: more, .. }) => {
                entities.extend(more)
            }
            (_, other) => kept.push(other),
        }
    }
    for alternative in &mut kept {
        if let Filter::Equals { values, .. } | Filter::Contains { values, .. } = alternative {
            values.sort_unstable();
            values.dedup();
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::filter::Constant;

    const NAMES: [&str; 2] = ["a", "b"];

    fn generate(random: &mut fastrand::Rng, depth: u32) -> Filter {
        let path = vec![NAMES[random.usize(..2)].to_owned()];
        let mut parts = |count| (0..count).map(|_| generate(&mut random.fork(), depth - 1)).collect();
        match (depth > 0).then(|| parts(3)).zip(Some(random.u8(..4))) {
            Some((parts, 0 | 1)) => Filter::All(parts),
            Some((parts, 2)) => Filter::Any(parts),
            Some((parts, _)) => Filter::Not(Filter::All(parts).into()),
            None => {
                let test = match random.u8(..4) {
                    0 => Filter::Has { path },
                    1 => Filter::Is { path, kind: Kind::Integer },
                    2 => Filter::Less { path, value: Constant::Integer(1) },
                    _ => Filter::Equals { path, values: vec![values()[random.usize(1..4)].clone().unwrap()] },
                };
                if random.bool() { test } else { !test }
            }
        }
    }

    fn values() -> [Option<Constant>; 4] {
        [None, Some(Constant::Integer(0)), Some(Constant::Integer(1)), Some(Constant::Text("x".into()))]
    }

    fn holds(filter: &Filter, entity: [&Option<Constant>; 2]) -> bool {
        let value = filter.path().and_then(|path| entity[usize::from(path[0] == "b")].as_ref());
        match filter {
            Filter::All(parts) => parts.iter().all(|part| holds(part, entity)),
            Filter::Any(parts) => parts.iter().any(|part| holds(part, entity)),
            Filter::Not(inner) => !holds(inner, entity),
            Filter::Has { .. } => value.is_some(),
            Filter::Is { kind, .. } => value.is_some_and(|value| value.kind() == *kind),
            Filter::Less { .. } => value == Some(&Constant::Integer(0)),
            Filter::Equals { values, .. } => value.is_some_and(|value| values.contains(value)),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_simplified_filter_is_true_of_the_same_entities() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut varied = 0;
        for case in 0..3000 {
            let filter = generate(&mut random, 1 + case % 3);
            let simple = filter.clone().simplified();
            for (a, b) in values().iter().flat_map(|a| values().map(|b| (a, b))) {
                assert_eq!(holds(&simple, [a, &b]), holds(&filter, [a, &b]), "{filter:?}");
                assert!(holds(&simple.for_index(), [a, &b]) || !holds(&filter, [a, &b]), "{filter:?}");
            }
            varied += u32::from(simple.constant().is_none());
        }
        assert!(varied > 1000, "{varied}");
    }

    #[test]
    fn two_unknown_parts_do_not_cancel_out() {
        let unknown = || Filter::Unknown("why".into());
        let either = Filter::Any(vec![unknown(), Filter::Not(unknown().into())]);
        assert_eq!(either.simplified().first_unknown(), Some("why"));
    }
}
