//! The members of a call that has too many for one turn. Their changes are staged, and kept up to date until the switch.

use std::collections::{BTreeSet, HashMap};

use attrium_authority::{Changed, Commit, LongWrite, Meanwhile};
use attrium_model::{Attributes, EntityKey, reserved};
use attrium_store::{Staged, Stored};

use super::error::Refusal;
use super::members::MemberPlan;
use super::schema::Kind;

pub struct StagedMembers {
    /// The plan that the staged values are for, apart from those of the `outdated` members.
    pub plan: MemberPlan,
    outdated: BTreeSet<String>,
    /// The entities that each member's changes are about, by the member's id.
    keys: HashMap<String, Vec<EntityKey>>,
    entities: HashMap<EntityKey, StagedEntity>,
}

struct StagedEntity {
    member: String,
    /// Its attributes before and after, if they differ and sidecars may see them.
    change: Option<(Attributes, Option<Attributes>)>,
}

impl StagedMembers {
    pub fn new(plan: MemberPlan) -> Self {
        let outdated = plan.moves.keys().cloned().collect();
        Self { plan, outdated, keys: HashMap::new(), entities: HashMap::new() }
    }

    /// How many members must still be staged.
    pub fn outdated(&self) -> usize {
        self.outdated.len()
    }

    /// Takes the plan that the call comes to now. Members for whom it differs are staged again.
    pub fn replan(&mut self, mut plan: MemberPlan) {
        let old = &mut self.plan;
        if (&plan.vacated, &plan.entity) != (&old.vacated, &old.entity) {
            self.outdated.extend(plan.moves.keys().chain(old.moves.keys()).cloned());
        } else if plan.moves != old.moves {
            let differs = |id: &&String| plan.moves.get(*id) != old.moves.get(*id);
            self.outdated.extend(plan.moves.keys().chain(old.moves.keys()).filter(differs).cloned());
        }
        plan.unknown = std::mem::take(&mut old.unknown);
        self.plan = plan;
    }

    /// Has each member staged again whose record or entities another write has touched.
    pub fn note(&mut self, meanwhile: &Meanwhile) {
        if !meanwhile.bulk_writes.is_empty() {
            self.outdated.extend(self.plan.moves.keys().cloned());
        }
        for (key, _) in &meanwhile.changes {
            let is_record = Kind::ALL.iter().any(|kind| kind.record_type() == key.type_name());
            if is_record && self.plan.moves.contains_key(key.id()) {
                self.outdated.insert(key.id().into());
            }
            self.outdated.extend(self.entities.get(key).map(|entity| entity.member.clone()));
        }
    }

    /// Stages up to `most` of the outdated members.
    pub async fn stage(
        &mut self,
        long_write: &mut LongWrite,
        commit: &mut Commit,
        most: usize,
    ) -> Result<(), Refusal> {
        let ids = Vec::from_iter(std::iter::from_fn(|| self.outdated.pop_first()).take(most));
        let mut rows = HashMap::new();
        for id in &ids {
            for key in self.keys.remove(id).unwrap_or_default() {
                // After renamings, the entity may be another member's by now.
                if self.entities.get(&key).is_some_and(|entity| entity.member == *id) {
                    self.entities.remove(&key);
                    rows.insert(key, Staged::Nothing);
                }
            }
        }
        for (member, key, change) in self.plan.changes(commit, &ids).await? {
            let stored = commit.load(&key).await?;
            let new = commit.rules().apply(&key, &change, stored.attributes(), commit.now())?;
            let differs = new.as_ref() != stored.attributes();
            if differs {
                rows.insert(
                    key.clone(),
                    new.as_ref().map_or(Staged::Removal, |new| Staged::Value(new.to_json())),
                );
            } else if self.entities.contains_key(&key) {
                rows.insert(key.clone(), Staged::Nothing);
            }
            let is_shown = differs && !reserved::is_private_type(key.type_name());
            self.keys.entry(member.clone()).or_default().push(key.clone());
            self.entities.insert(
                key,
                StagedEntity { member, change: is_shown.then_some((stored.entity.attributes, new)) },
            );
        }
        let mut rows = Vec::from_iter(rows);
        rows.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        Ok(long_write.stage(commit, &rows).await?)
    }

    /// Has the authority own the names that the staged entities gain.
    pub fn own_names(&self, commit: &mut Commit) {
        for (key, entity) in &self.entities {
            if entity.change.is_some() {
                commit.own(key.type_name(), attrium_model::PARENTS);
            }
        }
    }

    /// The staged changes, as the write numbered `version` makes them.
    pub fn into_changes(self, version: u64) -> impl Iterator<Item = Changed> {
        self.entities.into_iter().filter_map(move |(key, entity)| {
            let (before, after) = entity.change?;
            Some(Changed { before: Some(before), after: Stored::of(key, version, after) })
        })
    }
}
