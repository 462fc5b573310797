//! Works out what an import changes, in a table of its own. This writes nothing to the store, and holds up no write.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use attrium_authority::errors::{no_room, too_many_names};
use attrium_authority::{Author, Authority, Change, Commit, KeptChange, Right, within_rights};
use attrium_coherence::MAX_NAMES;
use attrium_model::json::quoted;
use attrium_model::{Attributes, EntityKey, Invalid, PARENTS, reserved};
use attrium_store::{BulkWrite, Duplicate, Effect, Names, Scratch, ScratchRow, Stored, Transaction};
use attrium_system::{DataFile, clock};
use attrium_transport::Error;
use axum::http::StatusCode;

use super::grants;
use super::options::{Counts, ImportOptions};
use super::refusal::ImportError;
use crate::files::chunks::Chunks;
use crate::files::entry::{Defaults, Entry};
use crate::scim::memberships::kept_parents;

/// An import that changes no more than this is made in one turn, with a notice for each entity.
const SMALL_CHANGES: u64 = 10_000;
const SMALL_BYTES: usize = 8 << 20;
/// How much of the store a chunk may load at once. Past it, its entities are loaded one by one.
const PRELOAD_BYTES: usize = 32 << 20;

/// One import's inputs.
pub struct Job {
    pub authority: Authority,
    pub author: Author,
    pub options: ImportOptions,
    pub file: DataFile,
    /// Other large writes that were made after this import began.
    pub bulk_writes: Vec<BulkWrite>,
}

pub struct Plan {
    /// A row for each entity that the file has, or that the import removes.
    pub scratch: Scratch,
    pub entities: u64,
    pub counts: Counts,
    /// The names that the file needs the authority to own.
    pub names: Names,
    /// For a small file: its entities, each with the names that its entry has.
    pub listed: Option<HashMap<EntityKey, Vec<String>>>,
    changed_bytes: usize,
}

fn row(stored: &Stored, new: Option<&Attributes>) -> ScratchRow {
    let effect = match (stored.attributes(), new) {
        (None, None) => Effect::Absent,
        (None, Some(_)) => Effect::Created,
        (Some(_), None) => Effect::Removed,
        (Some(old), Some(new)) if old == new => Effect::Unchanged,
        (Some(_), Some(_)) => Effect::Changed,
    };
    let properties = new.unwrap_or(&stored.entity.attributes).to_json();
    ScratchRow { key: stored.entity.key.clone(), effect, properties, merged_names: None }
}

/// The attributes that a row leaves its entity with, or `None` if it leaves none.
pub fn result_of(row: &ScratchRow) -> Result<Option<Attributes>, Invalid> {
    row.effect.leaves_entity().then(|| Attributes::from_json(&row.properties)).transpose()
}

/// The names that an entry has, with a value or without.
fn names_of(entry: &Entry) -> Vec<String> {
    entry.attributes.iter().map(|one| one.name.to_string()).chain(entry.absent.iter().cloned()).collect()
}

fn only_named(attributes: &Attributes, names: &[String]) -> Attributes {
    attributes.iter().filter(|one| names.iter().any(|name| *name == *one.name)).cloned().collect()
}

/// Takes from `new` the attributes that a merged entry names, and all others as they are stored now.
fn merged(stored: &Stored, new: &Attributes, merged_names: &str) -> Result<Attributes, Error> {
    let names: Vec<String> = serde_json::from_str(merged_names).map_err(Error::unavailable)?;
    Ok(stored.entity.attributes.with(&names, &only_named(new, &names))?)
}

impl Job {
    /// Compares the file with the store. Writes may go on meanwhile, and [`Plan::apply_on_top`] makes up for them.
    pub async fn plan(&self) -> Result<Plan, ImportError> {
        let store = self.authority.store();
        let mut plan = Plan {
            scratch: Scratch::create(store.folder()).await.map_err(no_room)?,
            entities: 0,
            counts: Counts::default(),
            names: Names::new(),
            listed: Some(HashMap::new()),
            changed_bytes: 0,
        };
        let mut unseen_types = self.options.replace.clone();
        let defaults = Defaults { names: store.names().await?, ..Defaults::default() };
        let mut chunks = Chunks::start(self.file.clone(), defaults, Some(store.folder().into()));
        while let Some(mut entries) = chunks.next().await? {
            let mut rows = self.compare(&entries).await?;
            let added = plan.add(&mut entries, &mut rows).await?;
            added.map_err(|duplicate| chunks.describe_duplicate(&entries, duplicate))?;
            plan.count(&rows);
            plan.list(&entries);
            unseen_types.retain(|type_name| entries.iter().all(|entry| entry.key.type_name() != type_name));
        }
        if let Some(type_name) = unseen_types.first().filter(|_| plan.entities > 0) {
            let cause =
                format!("the file has no entity of the type {} that it is to replace", quoted(type_name));
            return Err(Error::from(Invalid(cause + "; to remove them all, import []")).into());
        }
        plan.names = chunks.names().clone();
        self.check_names(&plan.names).await?;
        for type_name in &self.options.replace {
            self.remove_unlisted(&mut plan, type_name).await?;
        }
        if plan.counts.removed > 0 && !self.options.force {
            grants::check_parents(store, &mut plan.scratch).await?;
        }
        if plan.has_grants() {
            plan.scratch.index_grants().await.map_err(no_room)?;
        }
        Ok(plan)
    }

    async fn compare(&self, entries: &[Entry]) -> Result<Vec<ScratchRow>, ImportError> {
        let mut snapshot = self.authority.store().snapshot().await?;
        snapshot.preload(&Vec::from_iter(entries.iter().map(|entry| &entry.key)), PRELOAD_BYTES).await?;
        let rules = self.authority.rules();
        let now = clock::unix_millis();
        let mut rows = Vec::with_capacity(entries.len());
        for entry in entries {
            let stored = snapshot.load(&entry.key).await?;
            let change = self.change_of(&mut snapshot, entry, &stored).await?;
            let at_line = |error| ImportError::on_line(entry.line, error);
            let new = rules.apply_for(&self.author, &entry.key, &change, stored.attributes(), now);
            let row = self.unless_overtaken(&stored, new.map_err(at_line)?.as_ref()).map_err(at_line)?;
            let merged_names = self.options.merge.then(|| serde_json::json!(names_of(entry)).to_string());
            rows.push(ScratchRow { merged_names, ..row });
        }
        Ok(rows)
    }

    async fn change_of(
        &self,
        snapshot: &mut Transaction,
        entry: &Entry,
        stored: &Stored,
    ) -> Result<Change, ImportError> {
        let Entry { attributes, absent, line, .. } = entry;
        if !self.options.merge {
            return Ok(Change::Put(attributes.clone()));
        }
        let old = &stored.entity.attributes;
        let names_parents = attributes.get(PARENTS).is_some() || absent.iter().any(|name| name == PARENTS);
        let mut kept = None;
        if names_parents && attributes.get(PARENTS) != old.get(PARENTS) {
            kept = kept_parents(snapshot, old, attributes).await?;
        }
        let attributes = attributes.with(&[], &kept.into_iter().collect());
        Ok(Change::Set {
            removed: absent.clone(),
            attributes: attributes.map_err(|cause| ImportError::on_line(*line, cause))?,
        })
    }

    /// The row for an entity. A large write keeps no changes to apply on top, so the import must not alter what one made,
    /// or bring back what one may have removed.
    fn unless_overtaken(&self, stored: &Stored, new: Option<&Attributes>) -> Result<ScratchRow, Error> {
        let row = row(stored, new);
        let type_name = row.key.type_name();
        // A later version hides whether the large write was among those that changed the entity.
        let may_have_changed = |write: &BulkWrite| {
            stored.entity.version >= write.version && write.types.written.contains(type_name)
        };
        let may_have_removed = |write: &BulkWrite| write.types.removed.contains(type_name);
        let fate = match row.effect {
            Effect::Changed | Effect::Removed if self.bulk_writes.iter().any(may_have_changed) => "changed",
            Effect::Created if self.bulk_writes.iter().any(may_have_removed) => "removed",
            _ => return Ok(row),
        };
        let cause = "by another large write after this import began; send it again if it is still right";
        Err(Error::new(StatusCode::CONFLICT, format_args!("{} may have been {fate} {cause}", row.key)))
    }

    async fn check_names(&self, names: &Names) -> Result<(), ImportError> {
        let mut all = self.authority.store().names().await?;
        for (type_name, names) in names {
            for name in names.iter().filter(|_| !reserved::is_holder_type(type_name)) {
                self.author.require(Right::Write, type_name, name)?;
            }
            all.entry(type_name.clone()).or_default().extend(names.iter().cloned());
        }
        if all.values().map(BTreeSet::len).sum::<usize>() > MAX_NAMES {
            return Err(too_many_names().into());
        }
        Ok(())
    }

    async fn remove_unlisted(&self, plan: &mut Plan, type_name: &str) -> Result<(), ImportError> {
        let mut after = EntityKey::new(type_name, "");
        loop {
            let mut page = self.authority.store().snapshot().await?.after(&after).await?;
            page.retain(|entity| entity.key.type_name() == type_name);
            let Some(last) = page.last() else { return Ok(()) };
            after = last.key.clone();
            let listed = plan
                .scratch
                .find(&Vec::from_iter(page.iter().map(|entity| &entity.key)))
                .await
                .map_err(no_room)?;
            let listed: HashSet<EntityKey> = listed.into_iter().map(|row| row.key).collect();
            page.retain(|entity| !listed.contains(&entity.key));
            let removed = Vec::from_iter(page.iter().map(|entity| &entity.key));
            let store = self.authority.store();
            let grants = grants::unlisted_grants(store, &mut plan.scratch, &self.author, &removed).await?;
            let sources = self.authority.rules().sources();
            let rows = page
                .into_iter()
                .chain(grants)
                .filter(|entity| sources.feeder(&entity.key).is_none())
                .map(|entity| self.unless_overtaken(&Stored { entity, exists: true }, None));
            let rows = rows.collect::<Result<Vec<_>, _>>()?;
            plan.scratch.replace(&rows).await.map_err(no_room)?;
            plan.count(&rows);
        }
    }

    /// What another import must apply on top of its own work, for an entity whose entry had `names`.
    pub fn change_to_keep(&self, key: &EntityKey, names: Vec<String>, new: Option<Attributes>) -> Change {
        match new {
            None => within_rights(&self.author, key, Change::Delete),
            Some(new) if self.options.merge => {
                let attributes = only_named(&new, &names);
                Change::Set { removed: names, attributes }
            }
            Some(new) => within_rights(&self.author, key, Change::Put(new)),
        }
    }
}

impl Plan {
    fn has_grants(&self) -> bool {
        self.names.contains_key(reserved::GRANT_TYPE)
    }

    pub fn is_small(&self) -> bool {
        self.counts.changes() <= SMALL_CHANGES && self.changed_bytes <= SMALL_BYTES
    }

    /// Adds the rows of some entries. An entry that repeats an earlier chunk's is taken out of both lists.
    async fn add(
        &mut self,
        entries: &mut Vec<Entry>,
        rows: &mut Vec<ScratchRow>,
    ) -> Result<Result<(), Duplicate>, Error> {
        let Err(Duplicate(added)) = self.scratch.add(rows).await.map_err(no_room)? else { return Ok(Ok(())) };
        let rest = entries.split_off(added).into_iter().zip(rows.split_off(added)).collect::<Vec<_>>();
        let earlier = self
            .scratch
            .find(&Vec::from_iter(rest.iter().map(|(_, row)| &row.key)))
            .await
            .map_err(no_room)?;
        let earlier: HashMap<_, _> = earlier.iter().map(|row| (&row.key, row)).collect();
        for (entry, row) in rest.into_iter().filter(|(_, row)| earlier.get(&row.key) != Some(&row)) {
            entries.push(entry);
            rows.push(row);
        }
        let outcome = self.scratch.add(rows.get(added..).unwrap_or_default()).await.map_err(no_room)?;
        Ok(outcome.map_err(|Duplicate(at)| Duplicate(added + at)))
    }

    fn count(&mut self, rows: &[ScratchRow]) {
        for row in rows {
            self.counts.add(row.effect, 1);
            self.changed_bytes += if row.effect.is_change() { row.properties.len() } else { 0 };
        }
    }

    fn list(&mut self, entries: &[Entry]) {
        self.entities += entries.len() as u64;
        self.listed.take_if(|_| self.entities > SMALL_CHANGES);
        if let Some(listed) = &mut self.listed {
            listed.extend(entries.iter().map(|entry| (entry.key.clone(), names_of(entry))));
        }
    }

    /// Applies other writes' changes on top of what the import brings, and returns the rows that they touched. The
    /// comparison may have seen some of them already. That does no harm, since only the file's own values are built on.
    pub async fn apply_on_top(
        &mut self,
        commit: &mut Commit,
        options: &ImportOptions,
        changes: Vec<(EntityKey, KeptChange)>,
    ) -> Result<Vec<ScratchRow>, ImportError> {
        let mut by_entity = BTreeMap::<EntityKey, Vec<KeptChange>>::new();
        if self.has_grants() {
            grants::check_deletions(&mut self.scratch, &changes).await?;
        }
        for (key, change) in changes {
            by_entity.entry(key).or_default().push(change);
        }
        let found = self.scratch.find(&Vec::from_iter(by_entity.keys())).await.map_err(no_room)?;
        let mut found: HashMap<_, _> = found.into_iter().map(|row| (row.key.clone(), row)).collect();
        by_entity.retain(|key, _| found.contains_key(key) || options.replace.contains(key.type_name()));
        commit.try_preload(&Vec::from_iter(by_entity.keys())).await?;

        let mut rows = Vec::new();
        for (key, changes) in by_entity {
            let mut new = None;
            let mut merged_names = None;
            if let Some(old_row) = found.remove(&key) {
                self.counts.add(old_row.effect, -1);
                new = result_of(&old_row).map_err(Error::from)?;
                merged_names = old_row.merged_names;
            }
            let misfit = |error: Error| {
                let cause = format_args!(
                    "a write to {key} that was made meanwhile does not fit on top of the import: {error}"
                );
                Error::new(StatusCode::CONFLICT, cause)
            };
            for change in &changes {
                new = change.apply(&key, new).map_err(misfit)?;
            }
            let stored = commit.load(&key).await?;
            if let Some((attributes, names)) = new.as_mut().zip(merged_names.as_ref()) {
                *attributes = merged(&stored, attributes, names).map_err(misfit)?;
            }
            let is_overtaken = changes.iter().any(|change| matches!(change, KeptChange::Overtaken));
            if is_overtaken && new.as_ref() != stored.attributes() {
                let cause = "was being written as this import began; send it again if it is still right";
                return Err(Error::new(StatusCode::CONFLICT, format_args!("{key} {cause}")).into());
            }
            commit.rules().check_result(&key, stored.attributes(), new.as_ref()).map_err(misfit)?;
            rows.push(ScratchRow { merged_names, ..row(&stored, new.as_ref()) });
        }
        self.scratch.replace(&rows).await.map_err(no_room)?;
        self.count(&rows);
        Ok(rows)
    }
}
