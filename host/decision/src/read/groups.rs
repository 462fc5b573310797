//! Follows `parents` from an entity to all its groups, and remembers them until a notice is about one of them.

use std::sync::{Arc, LazyLock};

use attrium_model::{EntityKey, Groups, PARENTS, parents_in};

use super::known_groups::{Walk, Walked};
use super::lookup::{Lookup, Resolved};
use super::trail::Trail;
use crate::decision::AttributeSource;

/// Following fewer groups than this costs no more than remembering them.
const FEWEST_REMEMBERED: usize = 4;

static NO_GROUPS: LazyLock<Arc<Groups>> = LazyLock::new(Arc::default);

/// Finds an entity's groups, as reading `parents` of it and of each of them would.
pub fn walk(lookup: &mut Lookup, trail: &mut Trail, member: &EntityKey) -> Walk {
    if let Some(walk) = lookup.walks().get(member) {
        return walk.clone();
    }
    let withheld_before = lookup.take_withheld();
    let mut walker =
        Walker { lookup, trail, is_lasting: true, expires: None, is_stale: false, is_masked: false };
    let mut walk = walker.walk(member).unwrap_or(Walk::Irregular);
    if lookup.take_withheld().is_some() {
        walk = Walk::Irregular;
    }
    if let Some(fault) = withheld_before {
        lookup.add_withheld(fault);
    }
    lookup.walks().insert(member.clone(), walk.clone());
    walk
}

struct Walker<'a> {
    lookup: &'a mut Lookup,
    trail: &'a mut Trail,
    /// Whether all that has been read stays so until a notice comes, or until `expires`.
    is_lasting: bool,
    expires: Option<i64>,
    is_stale: bool,
    is_masked: bool,
}

impl Walker<'_> {
    /// Gives `None` if the walk is irregular.
    fn walk(&mut self, member: &EntityKey) -> Option<Walk> {
        if !EntityKey::could_exist(member.type_name(), member.id()) {
            return None;
        }
        let Some(own) = self.read(member)? else { return Some(Walk::Pending(member.clone())) };
        let Some(own) = own.value else { return Some(self.done(NO_GROUPS.clone())) };
        if let Some(groups) = self.recall(member) {
            return Some(self.done(groups));
        }

        let mut groups = Groups::default();
        groups.add_parents(member, member, parents(&own)?);
        let mut first_pending = None;
        let mut visited = 0;
        // It reads on past a pending list, so that one fetch brings a whole level.
        while let Some(group) = groups.nearest_first().get(visited).cloned() {
            visited += 1;
            match self.read(&group)? {
                Some(Resolved { value: Some(json), .. }) => {
                    groups.add_parents(member, &group, parents(&json)?)
                }
                Some(_) => {}
                None => first_pending = first_pending.or(Some(group)),
            }
        }
        if let Some(group) = first_pending {
            return Some(Walk::Pending(group));
        }
        let groups = Arc::new(groups);
        self.remember(member, &groups);
        Some(self.done(groups))
    }

    fn done(&self, groups: Arc<Groups>) -> Walk {
        Walk::Done(Walked { groups, is_stale: self.is_stale, is_masked: self.is_masked })
    }

    /// Reads an entity's parents. The outer `None` is for an irregular read, and the inner one for a pending one.
    fn read(&mut self, key: &EntityKey) -> Option<Option<Resolved>> {
        if self.lookup.catalog().comes_from_proofs(key.type_name(), PARENTS) {
            return None;
        }
        let resolved = self.lookup.resolve(key, PARENTS).ok()?;
        if let Some(resolved) = &resolved {
            let is_masked = self.lookup.is_masked(key, PARENTS);
            self.trail.add_as(self.lookup, key, PARENTS, resolved, is_masked);
            self.is_masked |= is_masked && resolved.value.is_some();
            self.is_stale |= resolved.source == AttributeSource::Stale;
            self.is_lasting &= resolved.is_subscribed && !is_masked;
            self.expires = self.expires.into_iter().chain(resolved.expires).min();
        }
        Some(resolved)
    }

    /// The groups that an earlier decision found, if reading them again would find the same and have no other effect.
    fn recall(&mut self, member: &EntityKey) -> Option<Arc<Groups>> {
        if !self.is_lasting || self.trail.keeps(false) || !self.lookup.may_skip_reads() {
            return None;
        }
        let remembered = self.lookup.state().groups.get(member)?;
        let request = self.lookup.request();
        let has_own_parents = |key| request.has_property(key, PARENTS) && remembered.rests_on(member, key);
        let has_claim = request.claims.as_ref().is_some_and(|claims| claims.contains_key(PARENTS));
        if has_own_parents(&request.subject.key)
            || has_own_parents(&request.resource.key)
            || (has_claim && remembered.groups.contains(&request.subject.key))
            || !self.lookup.outlasts_round(remembered.expires)
        {
            return None;
        }
        remembered
            .is_current(member, self.lookup.view(), &self.lookup.state().local)
            .then(|| remembered.groups.clone())
    }

    fn remember(&self, member: &EntityKey, groups: &Arc<Groups>) {
        if self.is_lasting && groups.nearest_first().len() >= FEWEST_REMEMBERED && !self.trail.keeps(false) {
            self.lookup.state().groups.insert(
                member,
                groups.clone(),
                self.lookup.view().position(),
                self.expires,
            );
        }
    }
}

fn parents(json: &str) -> Option<Vec<EntityKey>> {
    parents_in(json).filter(|all| all.iter().all(|key| EntityKey::could_exist(key.type_name(), key.id())))
}
