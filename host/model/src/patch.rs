//! Changes to some of an entity's attributes, which leave the others alone.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::entity::{Attribute, Attributes, PARENTS};
use crate::json::quoted;
use crate::problem::Invalid;
use crate::reserved::{CEDAR_ENTITY, EXPIRES};

/// Elements, by the name of their list.
pub type Elements = BTreeMap<String, Vec<Value>>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Patch {
    /// A JSON merge patch.
    pub merge: Option<Map<String, Value>>,
    /// What lists gain and lose. Each is taken for a set, so changes to different elements can come in any order.
    pub add: Elements,
    pub remove: Elements,
}

/// Why a patch does not fit an entity.
#[derive(Debug, PartialEq, Eq)]
pub enum PatchError {
    /// The attribute of this name has a value that is no list.
    NoList(String),
    Invalid(Invalid),
}

impl From<Invalid> for PatchError {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid)
    }
}

/// The type and id in a reference to an entity, in any of the forms that policies take for one.
fn reference(value: &Value) -> Option<(&str, &str)> {
    let members = value.get(CEDAR_ENTITY).unwrap_or(value).as_object()?;
    let is_reference = members.len() == 2 + usize::from(members.contains_key("properties"));
    members.get("type")?.as_str().zip(members.get("id")?.as_str()).filter(|_| is_reference)
}

/// A text that two elements share if they are the same. Otherwise a removal could miss one that is spelt another way.
fn identity(element: &Value) -> String {
    if let Some((type_name, id)) = reference(element) {
        return format!("{type_name:?}::{id:?}");
    }
    match element {
        Value::Number(number) => match number.as_f64().filter(|_| number.is_f64()) {
            Some(float) if float.fract() == 0.0 && float.abs() < 9e15 => (float as i64).to_string(),
            _ => number.to_string(),
        },
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(identity)).join(",")),
        Value::Object(members) => {
            let members = members.iter().map(|(name, member)| format!("{name:?}:{}", identity(member)));
            format!("{{{}}}", Vec::from_iter(members).join(","))
        }
        other => other.to_string(),
    }
}

/// As [`identity`], within one list. In `parents`, only the type and the id count, whatever else an element has.
fn identity_in(list: &str, element: &Value) -> String {
    let text = |name| element.get(name).and_then(Value::as_str);
    match text("type").zip(text("id")).filter(|_| list == PARENTS) {
        Some((type_name, id)) => format!("{type_name:?}::{id:?}"),
        None => identity(element),
    }
}

fn identities(list: &str, elements: Option<&Vec<Value>>) -> HashSet<String> {
    elements.into_iter().flatten().map(|element| identity_in(list, element)).collect()
}

impl Patch {
    pub fn merging(merge: Map<String, Value>) -> Self {
        Self { merge: Some(merge), ..Self::default() }
    }

    /// Refuses a patch whose result would depend on the order of its parts.
    pub fn check(&self) -> Result<(), Invalid> {
        for name in self.lists() {
            crate::entity_key::check_name(name, "the name of a list")?;
            if name == EXPIRES {
                return Err(Invalid(format!("`{EXPIRES}` is no list; give it in `patch`")));
            }
            if self.merge.as_ref().is_some_and(|merge| merge.contains_key(name)) {
                return Err(Invalid(format!("{} is in `patch`, and in `add` or `remove` too", quoted(name))));
            }
            if !identities(name, self.add.get(name)).is_disjoint(&identities(name, self.remove.get(name))) {
                return Err(Invalid(format!("an element of {} is in both `add` and `remove`", quoted(name))));
            }
        }
        Ok(())
    }

    /// The names of the lists that it changes.
    pub fn lists(&self) -> BTreeSet<&str> {
        self.add.keys().chain(self.remove.keys()).map(String::as_str).collect()
    }

    /// The names of all attributes whose values or expiries it sets.
    pub fn names(&self) -> BTreeSet<&str> {
        let merge = self.merge.iter().flatten();
        let expiries =
            self.merge.as_ref().and_then(|merge| merge.get(EXPIRES)?.as_object()).into_iter().flatten();
        let merged = merge.chain(expiries).map(|(name, _)| name.as_str()).filter(|name| *name != EXPIRES);
        merged.chain(self.lists()).collect()
    }

    /// Whether it takes the expiry off every attribute, whatever [names](Self::names) it has.
    pub fn removes_all_expiries(&self) -> bool {
        self.merge.as_ref().and_then(|merge| merge.get(EXPIRES)).is_some_and(Value::is_null)
    }

    /// Whether it can only take away, and so makes no entity where there is none.
    pub fn only_removes(&self) -> bool {
        self.merge.is_none() && self.add.is_empty()
    }

    /// Takes in the next patch of the same entity, if both only add or both only remove. Otherwise it gives that back.
    /// One pass over a long list then serves both.
    pub fn absorb(&mut self, next: Self) -> Option<Self> {
        let only_adds = |patch: &Self| patch.merge.is_none() && patch.remove.is_empty();
        if !((only_adds(self) && only_adds(&next)) || (self.only_removes() && next.only_removes())) {
            return Some(next);
        }
        for (own, theirs) in [(&mut self.add, next.add), (&mut self.remove, next.remove)] {
            for (name, elements) in theirs {
                own.entry(name).or_default().extend(elements);
            }
        }
        None
    }

    /// Applies the patch at the time `now`. A list keeps its expiry, and one that has ended is not there to add to.
    pub fn apply(&self, old: &Attributes, now: i64) -> Result<Attributes, PatchError> {
        let mut lists = Vec::new();
        for name in self.lists() {
            lists.extend(self.changed_list(name, old.get(name), now)?);
        }
        let listed = old.with(&[], &lists.into_iter().collect())?;
        Ok(match &self.merge {
            Some(merge) => listed.patched(merge.clone(), now)?,
            None => listed,
        })
    }

    /// The attribute as the patch leaves it, or `None` if it stays as it is.
    fn changed_list(
        &self,
        name: &str,
        old: Option<&Attribute>,
        now: i64,
    ) -> Result<Option<Attribute>, PatchError> {
        let added = self.add.get(name);
        let old = old.filter(|old| added.is_none() || old.is_live(now));
        let mut list: Vec<Value> = match old {
            Some(old) => serde_json::from_str(&old.json).map_err(|_| PatchError::NoList(name.into()))?,
            None if added.is_some() => Vec::new(),
            None => return Ok(None),
        };
        let removed = identities(name, self.remove.get(name));
        let mut present = HashSet::with_capacity(list.len());
        list.retain(|element| {
            let identity = identity_in(name, element);
            let stays = !removed.contains(&identity);
            present.insert(identity);
            stays
        });
        list.extend(
            added.into_iter().flatten().filter(|new| present.insert(identity_in(name, new))).cloned(),
        );
        let checked = Attributes::from_properties(Map::from_iter([(name.into(), list.into())]))?;
        Ok(checked.get(name).map(|new| Attribute { expires: old.and_then(|old| old.expires), ..new.clone() }))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn attributes(value: Value) -> Attributes {
        Attributes::from_properties(value.as_object().unwrap().clone()).unwrap()
    }

    fn patch(add: Value, remove: Value) -> Patch {
        serde_json::from_value(json!({"add": add, "remove": remove})).unwrap()
    }

    #[test]
    fn a_list_gains_each_element_once_and_loses_every_copy() {
        let old = attributes(json!({"v": ["a", "b", "a", "c"], "other": 1}));
        let changed =
            patch(json!({"v": ["c", "d", "d"], "new": [1]}), json!({"v": ["a", "z"], "absent": [1]}));
        assert_eq!(
            changed.apply(&old, 0),
            Ok(attributes(json!({"v": ["b", "c", "d"], "new": [1], "other": 1})))
        );
    }

    #[test]
    fn a_removal_finds_an_element_however_it_is_spelt() {
        let ann = json!({"type": "user", "id": "ann"});
        let old = attributes(json!({
            "v": [{"__entity": ann}, {"type": "user", "id": "ann", "properties": {}}, 3.0, {"n": [3.0]}, "3"],
            "parents": [{"type": "user", "id": "ann", "since": 2020}],
        }));
        let removal = patch(json!({}), json!({"v": [ann, 3, {"n": [3]}], "parents": [ann]}));
        assert_eq!(removal.apply(&old, 0), Ok(attributes(json!({"v": ["3"], "parents": []}))));
    }

    #[test]
    fn adding_neither_extends_nor_revives_a_list_that_expires() {
        let ends = json!({"v": "1970-01-01T00:00:01Z"});
        let old = attributes(json!({"v": ["a"], "__expires": ends}));
        let added = |now| patch(json!({"v": ["b"]}), json!({})).apply(&old, now);
        assert_eq!(added(999), Ok(attributes(json!({"v": ["a", "b"], "__expires": ends}))));
        assert_eq!(added(1000), Ok(attributes(json!({"v": ["b"]}))));
    }

    #[test]
    fn a_value_that_is_no_list_and_a_faulty_parent_are_refused() {
        let old = attributes(json!({"v": "ann"}));
        assert_eq!(
            patch(json!({}), json!({"v": ["ann"]})).apply(&old, 0),
            Err(PatchError::NoList("v".into()))
        );
        assert!(patch(json!({"parents": ["admins"]}), json!({})).apply(&old, 0).is_err());
        assert!(patch(json!({"v": [3]}), json!({"v": [3.0]})).check().is_err());
    }

    #[test]
    fn changes_to_different_elements_commute() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let old = attributes(json!({"v": Vec::from_iter((0..10).filter(|_| random.bool()))}));
            let change = |element| match random.bool() {
                true => patch(json!({"v": [element]}), json!({})),
                false => patch(json!({}), json!({"v": [element]})),
            };
            let mut patches: Vec<Patch> = (0..10).map(change).collect();
            let result = |patches: &[Patch]| {
                let new = patches.iter().fold(old.clone(), |old, patch| patch.apply(&old, 0).unwrap());
                serde_json::from_str::<BTreeSet<u8>>(&new.get("v").unwrap().json).unwrap()
            };
            let in_order = result(&patches);
            random.shuffle(&mut patches);
            assert_eq!(result(&patches), in_order, "seed {seed}");
        }
    }
}
