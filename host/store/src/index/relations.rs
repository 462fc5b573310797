//! What writers ask of the index: the grants that name an entity, and the entities that are in one.

use std::collections::HashSet;

use attrium_model::reserved::GRANT_TYPE;
use attrium_model::{Attributes, Entity, EntityKey, Grant, Holder, PARENTS, Side, parents_in};

use super::reader::Reader;
use super::terms::{Field, grants_held_by, grants_naming, grants_of_template};
use crate::error::Error;
use crate::transaction::Transaction;

/// How many ids are read at a time.
const PAGE: usize = 1000;

/// What a list of grants is narrowed to. Each part that is `None` lets every grant through.
#[derive(Default)]
pub struct GrantFilter {
    pub principal: Option<EntityKey>,
    pub resource: Option<EntityKey>,
    pub template: Option<String>,
}

impl GrantFilter {
    fn passes(&self, grant: &Grant) -> bool {
        self.template.as_ref().is_none_or(|template| *template == grant.template)
            && (self.principal.is_none() || self.principal == grant.principal)
            && (self.resource.is_none() || self.resource == grant.resource)
    }
}

/// The groups that attributes put their entity in at `now`, or with `None` at any time.
pub fn live_parents(attributes: &Attributes, now: Option<i64>) -> Vec<EntityKey> {
    let parents = attributes.get(PARENTS).filter(|parents| now.is_none_or(|now| parents.is_live(now)));
    parents.and_then(|parents| parents_in(&parents.json)).unwrap_or_default()
}

impl Transaction {
    /// The reader of the index, with this transaction's writes in it.
    async fn index(&mut self) -> Result<Reader<'_>, Error> {
        self.flush().await?;
        Ok(Reader::of(&mut self.open))
    }

    /// The grants that name any of some entities, or `None` if there are more than `limit`.
    pub async fn grants_naming(
        &mut self,
        entities: &[&EntityKey],
        limit: usize,
    ) -> Result<Option<Vec<(String, Grant)>>, Error> {
        let of_entity = |key| [Side::Subject, Side::Resource].map(|side| grants_naming(side, key));
        let terms = Vec::from_iter(entities.iter().copied().flat_map(of_entity));
        let mut index = self.index().await?;
        let ids = index.ids_under(&terms, "", limit + 1).await?;
        if ids.len() > limit {
            return Ok(None);
        }
        let entities = HashSet::<&EntityKey>::from_iter(entities.iter().copied());
        let mut grants = index.load_grants(&ids).await?;
        grants.retain(|(_, grant)| grant.parties().any(|party| entities.contains(party)));
        Ok(Some(grants))
    }

    /// Those of the next grants past the id `after` that pass a filter, and the id to go on after if there may be more.
    pub async fn grants_after(
        &mut self,
        filter: &GrantFilter,
        after: &str,
    ) -> Result<(Vec<(String, Grant)>, Option<String>), Error> {
        let terms = match filter {
            GrantFilter { resource: Some(resource), principal: Some(principal), .. } => {
                vec![grants_held_by(&Holder::bucket(resource, Some(principal)))]
            }
            GrantFilter { resource: Some(resource), .. } => {
                vec![grants_naming(Side::Resource, resource)]
            }
            GrantFilter { principal: Some(principal), .. } => {
                vec![grants_naming(Side::Subject, principal)]
            }
            GrantFilter { template: Some(template), .. } => vec![grants_of_template(template)],
            _ => Vec::new(),
        };
        let ids = if terms.is_empty() {
            self.ids_after(GRANT_TYPE, after, PAGE).await?
        } else {
            self.index().await?.ids_under(&terms, after, PAGE).await?
        };
        let mut grants = self.index().await?.load_grants(&ids).await?;
        grants.retain(|(_, grant)| filter.passes(grant));
        Ok((grants, ids.last().filter(|_| ids.len() == PAGE).cloned()))
    }

    /// The next entities past `after` that are directly in any of some groups at `now`, by type and then by id. The
    /// result is empty only when there are no more.
    pub async fn children_after(
        &mut self,
        groups: &HashSet<EntityKey>,
        after: &EntityKey,
        now: i64,
    ) -> Result<Vec<Entity>, Error> {
        let mut index = self.index().await?;
        let mut edges = index.references(PARENTS).await?;
        edges.retain(|(child_type, _)| **child_type >= *after.type_name());
        edges.sort_unstable();
        for of_type in edges.chunk_by(|one, next| one.0 == next.0) {
            let Some((type_name, _)) = of_type.first() else { continue };
            let field = Field::new(type_name, &[PARENTS]);
            let can_be_parent = |group: &&EntityKey| of_type.iter().any(|edge| edge.1 == group.type_name());
            let terms =
                Vec::from_iter(groups.iter().filter(can_be_parent).map(|group| field.reference(group)));
            let mut last = if type_name == after.type_name() { after.id().to_owned() } else { String::new() };
            loop {
                let mut ids = index.ids_under(&terms, &last, PAGE / 4).await?;
                let keys = Vec::from_iter(ids.iter().map(|id| EntityKey::new(type_name, id)));
                let Some(end) = ids.pop() else { break };
                last = end;
                let loaded = index.load(&keys, usize::MAX).await?.into_iter().flatten();
                let mut children = Vec::from_iter(loaded.map(|stored| stored.entity));
                children.retain(|child| {
                    live_parents(&child.attributes, Some(now)).iter().any(|parent| groups.contains(parent))
                });
                if !children.is_empty() {
                    children.sort_unstable_by(|one, other| one.key.cmp(&other.key));
                    return Ok(children);
                }
            }
        }
        Ok(Vec::new())
    }
}
