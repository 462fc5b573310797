//! Follows `parents` from an entity to the groups that it is in.

use std::collections::{HashSet, VecDeque};

use serde_json::Value;

use super::{Attributes, Entity, Stop};

pub fn is_in<A: Attributes + ?Sized>(attributes: &A, member: &Entity, group: &Entity) -> Result<bool, Stop> {
    Ok(member == group || walk(attributes, member, Some(group))?.last() == Some(group))
}

/// The groups that `member` is in, nearest first. The walk ends early if it finds `sought`.
///
/// It reads on past a pending answer, so that one fetch brings a whole level.
pub fn walk<A: Attributes + ?Sized>(
    attributes: &A,
    member: &Entity,
    sought: Option<&Entity>,
) -> Result<Vec<Entity>, Stop> {
    let mut groups = Vec::new();
    let mut seen = HashSet::from([member.clone()]);
    let mut unread = VecDeque::from([member.clone()]);
    let mut is_pending = false;
    while let Some(next) = unread.pop_front() {
        let parents = match parents_of(attributes, &next) {
            Err(Stop::Pending) => {
                is_pending = true;
                continue;
            }
            parents => parents?,
        };
        for parent in parents {
            if !seen.insert(parent.clone()) {
                continue;
            }
            groups.push(parent.clone());
            if sought == Some(&parent) {
                return Ok(groups);
            }
            unread.push_back(parent);
        }
    }
    if is_pending { Err(Stop::Pending) } else { Ok(groups) }
}

pub fn parents_of<A: Attributes + ?Sized>(attributes: &A, member: &Entity) -> Result<Vec<Entity>, Stop> {
    let parents: Vec<Value> = attributes.get(member, "parents")?.unwrap_or_default();
    let parents: Option<Vec<Entity>> = parents.iter().map(as_entity).collect();
    parents.ok_or_else(|| Stop::Error(format!("`parents` of {member} is no list of entities")))
}

fn as_entity(parent: &Value) -> Option<Entity> {
    let reference = parent.get("__entity").unwrap_or(parent);
    Some(Entity::new(reference.get("type")?.as_str()?, reference.get("id")?.as_str()?))
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use serde_json::json;

    use super::super::{Comparison, Facts};
    use super::*;

    fn group(id: &str) -> Entity {
        Entity::new("group", id)
    }

    /// `a` is in `b` and `c`. `c` is in `d`, which is in `a` again.
    fn ring() -> Facts {
        let within = |ids: &[&str]| json!({"parents": Vec::from_iter(ids.iter().map(|id| json!({"type": "group", "id": id})))});
        Facts::default()
            .with(&group("a"), within(&["b", "c"]))
            .with(&group("c"), within(&["d"]))
            .with(&group("d"), within(&["a"]))
    }

    /// The ring, with the parents of `b` pending. It notes the ids that are read.
    #[derive(Default)]
    struct PartlyPending(RefCell<String>);

    impl Attributes for PartlyPending {
        fn json(&self, entity: &Entity, name: &str) -> Result<Option<String>, Stop> {
            self.0.borrow_mut().push_str(&entity.id);
            if entity.id == "b" { Err(Stop::Pending) } else { ring().json(entity, name) }
        }

        fn holds(&self, _: &Entity, _: &str, _: Comparison, _: &Value) -> Result<Option<bool>, Stop> {
            Ok(None)
        }
    }

    #[test]
    fn groups_are_found_to_any_depth_and_a_cycle_ends() {
        assert_eq!(ring().groups(&group("a")), Ok(["b", "c", "d"].map(group).into()));
        let is_in = |id| ring().is_in(&group("a"), &group(id));
        assert_eq!(["a", "d", "other"].map(is_in), [Ok(true), Ok(true), Ok(false)]);
    }

    #[test]
    fn a_pending_read_is_passed_over_and_never_taken_for_no() {
        let attributes = PartlyPending::default();
        assert_eq!(attributes.is_in(&group("a"), &group("other")), Err(Stop::Pending));
        assert_eq!(attributes.0.take(), "abcd");
        assert_eq!(attributes.is_in(&group("a"), &group("d")), Ok(true));
        assert_eq!(attributes.groups(&group("a")), Err(Stop::Pending));
    }

    #[test]
    fn parents_that_are_no_entities_are_an_error() {
        let facts = Facts::default().with(&group("a"), json!({"parents": ["b"]}));
        assert!(matches!(facts.is_in(&group("a"), &group("b")), Err(Stop::Error(_))));
    }
}
