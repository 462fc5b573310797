//! What a call does to a group's members. Each member's part depends on that member alone.

use std::collections::{BTreeMap, BTreeSet};

use attrium_authority::{Change, Commit};
use attrium_model::json::quoted;
use attrium_model::{Attributes, Elements, EntityKey, PARENTS, Patch};
use serde_json::{Value, json};

use super::error::Refusal;
use super::records::{Heading, Reference};
use super::schema::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Joins,
    Leaves,
    /// It stays a member, and the group's entity has another name.
    Follows,
}

pub struct MemberPlan {
    pub group: Reference,
    /// The entity that the group has had, if the call renames or deletes it.
    pub vacated: Option<EntityKey>,
    /// The group's entity, unless the call deletes it.
    pub entity: Option<EntityKey>,
    /// By member's id.
    pub moves: BTreeMap<String, Move>,
    /// The ids in `moves` that have turned out to be no user's or group's.
    pub unknown: BTreeSet<String>,
}

/// The two entries of the index for one membership.
pub fn links(group: &Reference, member: &Reference) -> Vec<EntityKey> {
    vec![Heading::MembersOf(&group.id).entry(member), Heading::GroupsOf(&member.id).entry(group)]
}

fn as_parents<'a>(groups: impl Iterator<Item = &'a EntityKey>) -> Elements {
    let parents = Vec::from_iter(groups.map(|key| json!({"type": key.type_name(), "id": key.id()})));
    (!parents.is_empty()).then(|| (PARENTS.into(), parents)).into_iter().collect()
}

impl MemberPlan {
    pub fn new(group: Reference) -> Self {
        Self { group, vacated: None, entity: None, moves: BTreeMap::new(), unknown: BTreeSet::new() }
    }

    /// Works out the changes for some members, each with its member's id, and loads the entities that they change.
    pub async fn changes(
        &mut self,
        commit: &mut Commit,
        ids: &[String],
    ) -> Result<Vec<(String, EntityKey, Change)>, Refusal> {
        let ids = Vec::from_iter(ids.iter().filter_map(|id| Some((id, *self.moves.get(id)?))));
        let mut changes = Vec::new();
        let mut unfound = ids;
        for kind in Kind::ALL {
            let keys = Vec::from_iter(unfound.iter().map(|(id, _)| Reference::new(kind, *id).key()));
            commit.try_preload(&Vec::from_iter(&keys)).await?;
            for (id, movement) in std::mem::take(&mut unfound) {
                let member = Reference::new(kind, id);
                let Some(record) = member.find(commit.transaction()).await? else {
                    unfound.push((id, movement));
                    continue;
                };
                self.unknown.remove(id);
                let own = self.changes_of(&member, record.entity, movement);
                changes.extend(own.map(|(key, change)| (id.clone(), key, change)));
            }
        }
        self.unknown.extend(unfound.into_iter().map(|(id, _)| id.clone()));
        commit.try_preload(&Vec::from_iter(changes.iter().map(|(_, key, _)| key))).await?;
        for (id, key, change) in &mut changes {
            if let Change::Patch(patch) = change
                && self.moves.get(id) == Some(&Move::Follows)
                && !self.is_in_vacated(&commit.load(key).await?.entity.attributes, commit.now())
            {
                patch.add.clear();
            }
        }
        Ok(changes)
    }

    /// Whether a member's `parents` has the group's old name. If that has expired or been removed, the new name must
    /// not bring the membership back.
    fn is_in_vacated(&self, member: &Attributes, now: i64) -> bool {
        let Some(vacated) = &self.vacated else { return false };
        let Some(parents) = member.get(PARENTS).filter(|parents| parents.is_live(now)) else { return false };
        let parents: Vec<Value> = serde_json::from_str(&parents.json).unwrap_or_default();
        let has =
            |parent: &Value, name: &str, text: &str| parent.get(name).is_some_and(|found| found == text);
        parents
            .iter()
            .any(|parent| has(parent, "type", vacated.type_name()) && has(parent, "id", vacated.id()))
    }

    /// A member's other parents stay, and so does their expiry.
    fn changes_of(
        &self,
        member: &Reference,
        entity: EntityKey,
        movement: Move,
    ) -> impl Iterator<Item = (EntityKey, Change)> + use<> {
        let left = self.entity.iter().filter(|_| movement == Move::Leaves);
        let joined = self.entity.iter().filter(|_| movement != Move::Leaves);
        let patch = Patch {
            merge: None,
            add: as_parents(joined),
            remove: as_parents(self.vacated.iter().chain(left)),
        };
        let link = match movement {
            Move::Joins => Some(Change::Put(Attributes::default())),
            Move::Leaves => Some(Change::Delete),
            Move::Follows => None,
        };
        let links = links(&self.group, member).into_iter().filter_map(move |key| Some((key, link.clone()?)));
        links.chain([(entity, Change::Patch(patch))])
    }

    /// Makes the changes for some members as ordinary writes.
    pub async fn write(&mut self, commit: &mut Commit, ids: &[String]) -> Result<(), Refusal> {
        for (_, key, change) in self.changes(commit, ids).await? {
            commit.write(&key, &change).await?;
        }
        Ok(())
    }

    /// Refuses a call that adds an unknown member, unless it also removes a known one. An id that is out of date at the
    /// provider must not hold up a revocation.
    pub fn check_unknown(&self) -> Result<(), Refusal> {
        let mut joining = self.unknown.iter().filter(|id| self.moves.get(*id) == Some(&Move::Joins));
        let Some(first) = joining.next() else { return Ok(()) };
        let removes =
            self.moves.iter().any(|(id, movement)| *movement == Move::Leaves && !self.unknown.contains(id));
        let Some(entity) = self.entity.as_ref().filter(|_| removes) else {
            return Err(Refusal::bad(
                "invalidValue",
                format_args!("the member {} is no user or group", quoted(first)),
            ));
        };
        tracing::warn!(
            others = joining.count(),
            "{entity} is not given the member {}, which is no user or group",
            quoted(first)
        );
        Ok(())
    }
}
