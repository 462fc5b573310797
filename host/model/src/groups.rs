//! The groups that an entity is in through `parents`, at any depth.

use std::collections::{BTreeSet, HashMap};

use crate::entity_key::EntityKey;

#[derive(Debug, Default)]
pub struct Groups {
    nearest_first: Vec<EntityKey>,
    /// The place of each in that order.
    places: HashMap<EntityKey, usize>,
    links: BTreeSet<(String, String)>,
}

impl Groups {
    /// Takes the parents of `child`, which is the `member` that these are the groups of, or one of its groups.
    pub fn add_parents(&mut self, member: &EntityKey, child: &EntityKey, parents: Vec<EntityKey>) {
        for alike in parents.chunk_by(|one, other| one.type_name() == other.type_name()) {
            self.links
                .extend(alike.first().map(|parent| (child.type_name().into(), parent.type_name().into())));
        }
        for parent in parents {
            if parent != *member && !self.contains(&parent) {
                self.places.insert(parent.clone(), self.nearest_first.len());
                self.nearest_first.push(parent);
            }
        }
    }

    pub fn nearest_first(&self) -> &[EntityKey] {
        &self.nearest_first
    }

    pub fn contains(&self, group: &EntityKey) -> bool {
        self.places.contains_key(group)
    }

    /// Those of some entities that are among the groups, nearest first.
    pub fn in_order(&self, mut entities: Vec<EntityKey>) -> Vec<EntityKey> {
        entities.retain(|entity| self.contains(entity));
        entities.sort_by_cached_key(|group| self.places.get(group).copied());
        entities
    }

    /// Each type of child, with each type of parent that one of that type has.
    pub fn links(&self) -> impl Iterator<Item = &(String, String)> {
        self.links.iter()
    }

    /// About how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        let keys = self.nearest_first.iter().map(|key| key.size() + 5 * size_of::<EntityKey>());
        let links =
            self.links.iter().map(|(child, parent)| child.len() + parent.len() + 2 * size_of::<String>());
        size_of::<Self>() + keys.chain(links).sum::<usize>()
    }
}
