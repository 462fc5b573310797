//! Finds the entities that grants name, and those that are in them through `parents`.

use std::collections::{BTreeSet, HashSet};

use attrium_coherence::Obstacle;
use attrium_model::filter::{AllowedParents, Filter, Reach};
use attrium_model::json::quoted;
use attrium_model::question::MAX_VISITED;
use attrium_model::reserved::{GRANTS_ON, GRANTS_TO};
use attrium_model::source::unknown_parent;
use attrium_model::{EntityKey, Grant, PARENTS, Side};

use super::relations::live_parents;
use super::search::{Search, Stop, unanswered};
use super::terms::{Field, grants_naming, grants_naming_only};

/// How many entities are loaded at a time, to check their `parents`.
const CHECKED_AT_ONCE: usize = 256;

/// The entities of one type that pass a test.
pub enum Members {
    All,
    /// Those of that type among `roots`, and those that are directly in any of the `groups`.
    Some {
        roots: HashSet<EntityKey>,
        groups: HashSet<EntityKey>,
    },
}

impl Search<'_> {
    /// `test` is `Granted`, `Within` or `Misplaced`.
    pub async fn members(&mut self, type_name: &str, test: &Filter) -> Result<Members, Stop> {
        let (open_reach, known_reach) = match (test, self.question.open) {
            (Filter::Granted { subject, resource, .. }, Side::Subject) => (*subject, *resource),
            (Filter::Granted { subject, resource, .. }, Side::Resource) => (*resource, *subject),
            _ => (Reach::Nested, Reach::Nested),
        };
        let mut group_types = BTreeSet::new();
        if open_reach == Reach::Nested {
            group_types = self.group_types(type_name).await?;
        }
        let roots: HashSet<EntityKey> = match test {
            Filter::Granted { template, .. } => {
                let open_types = Vec::from_iter(group_types.iter().map(String::as_str).chain([type_name]));
                self.require_grants(&open_types)?;
                let Some(granted) = self.granted(template.as_deref(), known_reach, &open_types).await? else {
                    return Ok(Members::All);
                };
                granted
            }
            Filter::Within { entities, .. } => entities.iter().map(|entity| entity.key()).collect(),
            Filter::Misplaced { allowed, .. } => {
                let mut misplaced = HashSet::new();
                for (child_type, allowed) in allowed {
                    if child_type == type_name || group_types.contains(child_type) {
                        misplaced.extend(self.misplaced(child_type, allowed).await?);
                    }
                }
                misplaced
            }
            _ => return Err(unanswered(Obstacle::Unindexed, "the question names no set")),
        };
        let groups = self.groups_below(&roots, &group_types).await?;
        Ok(Members::Some { roots, groups })
    }

    /// Fails if a source could not map the parents of an entity of the type, or of a group that it can be in.
    pub async fn require_known_parents(&mut self, type_name: &str) -> Result<(), Stop> {
        if !self.catalog.has_sources() {
            return Ok(());
        }
        let unknown = unknown_parent();
        for type_name in self.group_types(type_name).await?.iter().map(String::as_str).chain([type_name]) {
            let suspects = self.all_ids(&[Field::new(type_name, &[PARENTS]).reference(&unknown)]).await?;
            if !self.with_parent(type_name, &suspects, |parent| *parent == unknown).await?.is_empty() {
                let cause = format_args!(
                    "a source cannot map `{PARENTS}` of an entity of the type {}",
                    quoted(type_name)
                );
                return Err(unanswered(Obstacle::Withheld, cause));
            }
        }
        Ok(())
    }

    /// The ids of the entities of a type that are directly in any of some groups.
    pub async fn children(
        &mut self,
        type_name: &str,
        groups: &HashSet<EntityKey>,
    ) -> Result<Vec<String>, Stop> {
        let terms = self.parent_terms(type_name, groups).await?;
        let ids = self.all_ids(&terms).await?;
        if self.exact_at.is_none() {
            return Ok(ids);
        }
        self.with_parent(type_name, &ids, |parent| groups.contains(parent)).await
    }

    /// The entities of a type that have a parent which is not allowed. Where there are none, no entity is read.
    async fn misplaced(&mut self, type_name: &str, allowed: &AllowedParents) -> Result<Vec<EntityKey>, Stop> {
        let field = Field::new(type_name, &[PARENTS]);
        let mut suspects = Vec::new();
        for parent_type in self.targets(type_name, PARENTS).await? {
            let Some(allowed_ids) = allowed.ids(&parent_type) else { continue };
            for terms in field.other_references(&parent_type, allowed_ids) {
                let ids = self.reader.ids_between(&terms, MAX_VISITED + 1).await?;
                self.visit(ids.len() + 1)?;
                suspects.extend(ids);
            }
        }
        let ids = self.with_parent(type_name, &suspects, |parent| !allowed.has(parent)).await?;
        Ok(ids.iter().map(|id| EntityKey::new(type_name, id)).collect())
    }

    /// Those of some ids whose entities now have a parent that passes a test.
    async fn with_parent(
        &mut self,
        type_name: &str,
        ids: &[String],
        passes: impl Fn(&EntityKey) -> bool,
    ) -> Result<Vec<String>, Stop> {
        let mut found = Vec::new();
        for ids in ids.chunks(CHECKED_AT_ONCE) {
            let keys = Vec::from_iter(ids.iter().map(|id| EntityKey::new(type_name, id)));
            for stored in self.reader.load(&keys, usize::MAX).await?.into_iter().flatten() {
                if live_parents(&stored.entity.attributes, self.exact_at).iter().any(&passes) {
                    found.push(stored.entity.key.id().to_owned());
                }
            }
        }
        Ok(found)
    }

    /// The terms of the entities of a type that are directly in any of some groups.
    pub async fn parent_terms(
        &mut self,
        type_name: &str,
        groups: &HashSet<EntityKey>,
    ) -> Result<Vec<Vec<u8>>, Stop> {
        let parent_types = self.targets(type_name, PARENTS).await?;
        let field = Field::new(type_name, &[PARENTS]);
        let parents = groups.iter().filter(|group| parent_types.iter().any(|name| name == group.type_name()));
        Ok(parents.map(|parent| field.reference(parent)).collect())
    }

    /// The types of the groups that an entity of a type can be in, at any depth.
    async fn group_types(&mut self, type_name: &str) -> Result<BTreeSet<String>, Stop> {
        let mut found = BTreeSet::new();
        let mut unvisited = vec![type_name.to_owned()];
        while let Some(next) = unvisited.pop() {
            self.require(&next, PARENTS)?;
            let parent_types = self.targets(&next, PARENTS).await?;
            unvisited.extend(parent_types.into_iter().filter(|name| found.insert(name.clone())));
            self.visit(1)?;
        }
        Ok(found)
    }

    /// The groups of some types that are among `roots`, or in one of them at any depth.
    async fn groups_below(
        &mut self,
        roots: &HashSet<EntityKey>,
        group_types: &BTreeSet<String>,
    ) -> Result<HashSet<EntityKey>, Stop> {
        let mut level =
            HashSet::from_iter(roots.iter().filter(|root| group_types.contains(root.type_name())).cloned());
        let mut groups = level.clone();
        while !level.is_empty() {
            let mut next = HashSet::new();
            for type_name in group_types {
                let children = self.children(type_name, &level).await?;
                let keys = children.iter().map(|id| EntityKey::new(type_name, id));
                next.extend(keys.filter(|key| groups.insert(key.clone())));
            }
            level = next;
        }
        Ok(groups)
    }

    /// Fails unless the asker may see every grant that can link the parties with an entity of these types.
    fn require_grants(&self, open_types: &[&str]) -> Result<(), Stop> {
        let (open_prefix, known_prefix) = match self.question.open {
            Side::Subject => (GRANTS_TO, GRANTS_ON),
            Side::Resource => (GRANTS_ON, GRANTS_TO),
        };
        let require = |prefix: &str, type_name: &str| {
            let holders = [prefix, type_name].concat();
            if !self.names.contains_key(&holders) || self.access.has_type(&holders) {
                return Ok(());
            }
            let cause = format_args!(
                "the grants of the type {} are outside this sidecar's credential",
                quoted(type_name)
            );
            Err(unanswered(Obstacle::Withheld, cause))
        };
        for type_name in open_types {
            require(open_prefix, type_name)?;
        }
        self.question.parties.iter().try_for_each(|party| require(known_prefix, party.type_name()))
    }

    /// The entities that the parties' grants of a template name on the open side, or with no template the grants that
    /// fit none. It gives `None` if one of those grants leaves that side open.
    async fn granted(
        &mut self,
        template: Option<&str>,
        reach: Reach,
        open_types: &[&str],
    ) -> Result<Option<HashSet<EntityKey>>, Stop> {
        let question = self.question;
        let known = question.open.other();
        let is_wanted = |name: &str| template.is_none_or(|wanted| wanted == name);
        let templates =
            Vec::from_iter(question.templates.iter().filter(|declared| is_wanted(&declared.name)));
        let mut granted = HashSet::new();
        for sole_type in [None].into_iter().chain(open_types.iter().copied().map(Some)) {
            let names_party = sole_type.is_none();
            if template.is_some() && templates.iter().all(|declared| declared.has_slot(known) != names_party)
            {
                continue;
            }
            let time = self.exact_at;
            for grant in self.grants(sole_type).await? {
                let fits = templates.iter().any(|declared| declared.fits(grant));
                let is_reached =
                    reach == Reach::Nested || !names_party || grant.party(known) == question.parties.first();
                if fits == template.is_some() && is_reached && time.is_none_or(|time| grant.is_live(time)) {
                    let Some(entity) = grant.party(question.open) else { return Ok(None) };
                    granted.insert(entity.clone());
                }
            }
        }
        Ok(Some(granted))
    }

    /// The grants that name one of the parties. With `sole_type`, those that name only an entity of that type on the open side.
    async fn grants(&mut self, sole_type: Option<&str>) -> Result<&[Grant], Stop> {
        let key = sole_type.map(String::from);
        if !self.grants.contains_key(&key) {
            let question = self.question;
            let known = question.open.other();
            let (terms, parties): (Vec<_>, HashSet<_>) = match sole_type {
                Some(type_name) => (vec![grants_naming_only(question.open, type_name)], [None].into()),
                None => {
                    question.parties.iter().map(|party| (grants_naming(known, party), Some(party))).unzip()
                }
            };
            let ids = self.all_ids(&terms).await?;
            let grants = self.reader.load_grants(&ids).await?.into_iter().map(|(_, grant)| grant);
            self.grants
                .insert(key.clone(), grants.filter(|grant| parties.contains(&grant.party(known))).collect());
        }
        Ok(self.grants.get(&key).map_or(&[], Vec::as_slice))
    }
}
