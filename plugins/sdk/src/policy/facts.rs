//! Attributes held in memory, for testing a policy without WebAssembly.

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::Value;

use super::{
    Attributes, Comparison, Entity, Grant, Grants, GroupSummary, Items, JsonOrList, Link, LongList, Request,
    Stop, groups,
};

/// A fixed set of entities and grants. Nothing in it is ever pending.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    entities: HashMap<Entity, Value>,
    grants: Vec<Grant>,
    outputs: LastOutputs,
}

/// The outputs that a policy last set. It has a lock so that tests on several threads can share one `Facts`.
#[derive(Debug, Default)]
struct LastOutputs(Mutex<Option<Value>>);

impl LastOutputs {
    fn lock(&self) -> MutexGuard<'_, Option<Value>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Clone for LastOutputs {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.lock().clone()))
    }
}

impl Facts {
    /// Adds an entity with its properties, a JSON object.
    #[must_use]
    pub fn with(mut self, entity: &Entity, properties: Value) -> Self {
        self.entities.insert(entity.clone(), properties);
        self
    }

    #[must_use]
    pub fn with_grant(mut self, grant: Grant) -> Self {
        self.grants.push(grant);
        self
    }

    /// The outputs that a policy has set since this was last called.
    pub fn take_outputs(&self) -> Option<Value> {
        self.outputs.lock().take()
    }

    /// An entity, and all that it is in through `parents`.
    fn with_groups(&self, entity: &Entity) -> HashSet<Entity> {
        let as_entity =
            |parent: &Value| Some(Entity::new(parent.get("type")?.as_str()?, parent.get("id")?.as_str()?));
        let mut found = HashSet::new();
        let mut unvisited = vec![entity.clone()];
        while let Some(next) = unvisited.pop() {
            let parents = self.value(&next, "parents").and_then(Value::as_array);
            if found.insert(next) {
                unvisited.extend(parents.into_iter().flatten().filter_map(as_entity));
            }
        }
        found
    }

    fn value(&self, entity: &Entity, name: &str) -> Option<&Value> {
        self.entities.get(entity)?.get(name).filter(|value| !value.is_null())
    }
}

impl Attributes for Facts {
    fn json(&self, entity: &Entity, name: &str) -> Result<Option<String>, Stop> {
        Ok(self.value(entity, name).map(Value::to_string))
    }

    /// It describes a list of any length, so that a test with little data meets that case.
    fn json_or_list(&self, entity: &Entity, name: &str) -> Result<Option<JsonOrList>, Stop> {
        let answer = |value: &Value| match value.as_array().and_then(|items| describe(items)) {
            Some(list) => JsonOrList::List(list),
            None => JsonOrList::Json(value.to_string()),
        };
        Ok(self.value(entity, name).map(answer))
    }

    fn group_summary(&self, member: &Entity) -> Result<Option<GroupSummary>, Stop> {
        let Ok(all) = self.groups(member) else { return Ok(None) };
        let mut links = BTreeSet::new();
        for child in all.iter().chain([member]) {
            let parents = groups::parents_of(self, child)?;
            links.extend(parents.into_iter().map(|parent| (child.type_.clone(), parent.type_)));
        }
        let links = links.into_iter().map(|(child, parent)| Link { child, parent }).collect();
        Ok(Some(GroupSummary { count: all.len() as u32, links }))
    }

    fn set_outputs(&self, outputs: &Value) {
        *self.outputs.lock() = Some(outputs.clone());
    }

    fn grants(&self, request: &Request) -> Grants {
        let subjects = self.with_groups(&request.subject);
        let resources = self.with_groups(&request.resource);
        let matches = |grant: &&Grant| {
            grant.principal.as_ref().is_none_or(|principal| subjects.contains(principal))
                && grant.resource.as_ref().is_none_or(|resource| resources.contains(resource))
        };
        Grants { grants: self.grants.iter().filter(matches).cloned().collect(), complete: true }
    }

    fn holds(
        &self,
        entity: &Entity,
        name: &str,
        is: Comparison,
        operand: &Value,
    ) -> Result<Option<bool>, Stop> {
        let equal = |a: &Value, b: &Value| order(a, b).map_or(a == b, Ordering::is_eq);
        Ok(self.value(entity, name).and_then(|value| match is {
            Comparison::Equal => Some(equal(value, operand)),
            Comparison::NotEqual => Some(!equal(value, operand)),
            Comparison::Less => order(value, operand).map(Ordering::is_lt),
            Comparison::AtMost => order(value, operand).map(Ordering::is_le),
            Comparison::Greater => order(value, operand).map(Ordering::is_gt),
            Comparison::AtLeast => order(value, operand).map(Ordering::is_ge),
            Comparison::Contains => {
                value.as_array().map(|items| items.iter().any(|item| equal(item, operand)))
            }
        }))
    }
}

/// Describes a list as the host does, if its items are all of one kind.
fn describe(list: &[Value]) -> Option<LongList> {
    fn type_of(item: &Value) -> Option<&str> {
        let members = item.as_object().filter(|members| members.len() == 2)?;
        members.get("id")?.as_str().and(members.get("type")?.as_str())
    }
    fn escaped_type_of(item: &Value) -> Option<&str> {
        type_of(item.as_object().filter(|members| members.len() == 1)?.get("__entity")?)
    }
    let types = |of: fn(&Value) -> Option<&str>| {
        let types: BTreeSet<&str> = list.iter().map(of).collect::<Option<_>>()?;
        Some(Vec::from_iter(types.into_iter().map(String::from)))
    };
    let items = match list {
        [] => return None,
        _ if list.iter().all(Value::is_string) => Items::Texts,
        _ if list.iter().all(Value::is_i64) => Items::Integers,
        _ => types(type_of)
            .map(Items::Entities)
            .or_else(|| types(escaped_type_of).map(Items::EscapedEntities))?,
    };
    Some(LongList { length: list.len() as u32, items })
}

/// Orders two values as the host does. An integer is never rounded to be compared with a float.
fn order(a: &Value, b: &Value) -> Option<Ordering> {
    let exact = |n: &serde_json::Number| Some((n.as_f64()?, n.as_i128().unwrap_or(n.as_f64()? as i128)));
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
    fn a_condition_on_an_absent_or_unlike_value_is_unknown() {
        let ann = Entity::new("user", "ann");
        let facts = Facts::default().with(&ann, json!({"age": 30, "name": "Ann", "gone": null}));
        let over_25 = |name| facts.holds(&ann, name, Comparison::Greater, &json!(25.5)).unwrap();
        assert_eq!([over_25("age"), over_25("name"), over_25("gone")], [Some(true), None, None]);
    }

    #[test]
    fn the_last_outputs_are_taken_once() {
        let facts = Facts::default();
        facts.set_outputs(&json!({"plan": "free"}));
        facts.set_outputs(&json!({"plan": "gold"}));
        assert_eq!(facts.take_outputs(), Some(json!({"plan": "gold"})));
        assert_eq!(facts.take_outputs(), None);
    }

    #[test]
    fn a_value_of_the_wrong_type_is_an_error_that_does_not_quote_it() {
        let ann = Entity::new("user", "ann");
        let facts = Facts::default().with(&ann, json!({"pin": "1234"}));
        let message = r#"`pin` of user::"ann" is not of the type that the policy reads"#;
        assert_eq!(facts.get::<bool>(&ann, "pin"), Err(Stop::Error(message.into())));
    }
}
