//! The object or the set that a rule's definitions add to.

use std::collections::{BTreeMap, BTreeSet};

use regorus::Value;

pub enum Collected {
    /// One definition has given it whole.
    Value(Value),
    Set(BTreeSet<Value>),
    Object(BTreeMap<Value, Collected>),
}

/// Two definitions give different values for one place.
pub struct Conflict;

impl Collected {
    /// Adds something at a path of keys.
    pub fn add(&mut self, path: &[Value], new: Self) -> Result<(), Conflict> {
        match (self, path.split_first(), new) {
            (Self::Object(members), Some((key, [])), new) if !members.contains_key(key) => {
                members.insert(key.clone(), new);
                Ok(())
            }
            (Self::Object(members), Some((key, rest)), new) => {
                members.entry(key.clone()).or_insert_with(|| Self::Object(BTreeMap::new())).add(rest, new)
            }
            (Self::Object(_), None, Self::Object(more)) if more.is_empty() => Ok(()),
            (Self::Set(members), None, Self::Set(more)) => {
                members.extend(more);
                Ok(())
            }
            (Self::Value(old), None, Self::Value(new)) if *old == new => Ok(()),
            _ => Err(Conflict),
        }
    }

    pub fn into_value(self) -> Value {
        match self {
            Self::Value(value) => value,
            Self::Set(members) => members.into(),
            Self::Object(members) => {
                BTreeMap::from_iter(members.into_iter().map(|(key, member)| (key, member.into_value())))
                    .into()
            }
        }
    }
}
