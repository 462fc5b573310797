//! Stores a draft: its records, the entities and grants that they give, and the source's progress, all in one commit.

use std::collections::BTreeSet;

use attrium_authority::errors::{no_room, stopping};
use attrium_authority::{Authority, Commit, LongWrite, Published};
use attrium_model::reserved::{self, GRANT_TYPE, GRANTS};
use attrium_model::source::SourceScope;
use attrium_model::{Attributes, EntityKey, Grant, Holder};
use attrium_store::{Effect, Names, Scratch, ScratchRow, Staged};
use attrium_transport::Error;

use super::draft::{Changes, from_scratch, scratch_key};
use super::error::SourceError;
use super::outcomes::SourcePart;
use super::progress::Progress;
use super::record::RecordId;
use super::registration::provenance;
use super::table::Table;
use crate::pages::Pages;
use crate::staged_log::log_staged;

/// One follower's right to store a source's changes.
pub struct Writer {
    authority: Authority,
    source: String,
    follower: u64,
    part: SourcePart,
}

/// What a large write has staged.
#[derive(Default)]
struct StagedSoFar {
    names: Names,
    /// The entities and grants that it changes, if those are to be logged.
    to_log: Option<Scratch>,
}

impl Writer {
    /// Takes over from any other follower. It fails unless the progress is still as it was `found`.
    pub async fn claim(authority: &Authority, source: &str, found: &Progress) -> Result<Self, SourceError> {
        let follower = getrandom::u64().map_err(Error::unavailable)?;
        let mut commit = authority.begin().await?;
        let progress = Progress::load(&mut commit, source).await?;
        let mut progress = progress.filter(|progress| progress == found).ok_or(SourceError::Replaced)?;
        progress.follower = Some(follower);
        progress.save(&mut commit, source).await?;
        commit.publish_unit(provenance(source)).await?;
        let part = SourcePart::new(source, progress.scope);
        Ok(Self { authority: authority.clone(), source: source.into(), follower, part })
    }

    pub fn scope(&self) -> &SourceScope {
        &self.part.scope
    }

    /// The stored progress, unless another follower has taken over.
    async fn progress(&self, commit: &mut Commit) -> Result<Progress, SourceError> {
        self.own(Progress::load(commit, &self.source).await?)
    }

    fn own(&self, progress: Option<Progress>) -> Result<Progress, SourceError> {
        progress.filter(|progress| progress.follower == Some(self.follower)).ok_or(SourceError::Replaced)
    }

    /// Fails if another follower has taken over.
    pub async fn check(&self) -> Result<(), SourceError> {
        let progress = Progress::read(self.authority.store(), &self.source).await?;
        self.own(progress).map(|_| ())
    }

    /// Returns when no decision can use the source, until a new snapshot is whole.
    pub async fn suspend(&self) -> Result<(), SourceError> {
        let mut commit = self.authority.begin().await?;
        let mut progress = self.progress(&mut commit).await?;
        progress.suspend(&mut commit);
        progress.save(&mut commit, &self.source).await?;
        Ok(commit.publish_unit(provenance(&self.source)).await?.wait().await?)
    }

    /// Commits changes, with the progress that `advance` leaves. `staged` hears how many records a large write has staged.
    pub async fn publish(
        &self,
        tables: &[Table],
        changes: Changes,
        advance: impl FnOnce(&mut Progress),
        staged: impl FnMut(usize),
    ) -> Result<Published, SourceError> {
        let records = match changes {
            Changes::Few(records) => records,
            Changes::Many(mut scratch) => {
                return Box::pin(self.publish_many(tables, &mut scratch, advance, staged)).await;
            }
        };
        let mut commit = self.authority.begin().await?;
        let mut progress = self.progress(&mut commit).await?;
        for (stored, new) in self.part.outcomes(&mut commit, tables, &records).await? {
            if !reserved::is_source_type(stored.entity.key.type_name()) && new.as_ref() != stored.attributes()
            {
                commit.keep_change(&stored.entity.key, self.part.change_to_keep(&stored, new.as_ref()));
            }
            commit.store(stored, new);
        }
        advance(&mut progress);
        progress.save(&mut commit, &self.source).await?;
        Ok(commit.publish_unit(provenance(&self.source)).await?)
    }
}

/// Changes that are too many for one turn. They are staged step by step, and take effect together.
impl Writer {
    async fn publish_many(
        &self,
        tables: &[Table],
        records: &mut Scratch,
        advance: impl FnOnce(&mut Progress),
        mut staged: impl FnMut(usize),
    ) -> Result<Published, SourceError> {
        let mut long_write = self.authority.begin_long_write().await?;
        long_write.claim_stage().await?;
        let mut so_far = StagedSoFar::default();
        if long_write.is_logged() {
            so_far.to_log = Some(Scratch::create(self.authority.store().folder()).await.map_err(no_room)?);
        }
        let mut pages = Pages::of(records);
        while let Some(page) = pages.next().await? {
            let mut commit = long_write.step().await?;
            self.progress(&mut commit).await?;
            let rows = self.to_stage(&mut commit, tables, &page, &mut so_far).await?;
            long_write.stage_page(commit, &rows).await?;
            staged(page.len());
        }
        long_write.index_pages().await?;

        // Another writer's change to an entity removes what was staged for it.
        let mut commit = loop {
            let mut commit = long_write.step().await?;
            let meanwhile = long_write.read_meanwhile(&mut commit).await?;
            let written =
                meanwhile.changes.iter().map(|(key, _)| key).filter(|key| self.part.scope.has_entity(key));
            let keys = BTreeSet::from_iter(
                written.map(|key| scratch_key(&RecordId::of_entity(key.type_name(), key.id()))),
            );
            let again = records.find(&Vec::from_iter(&keys)).await.map_err(no_room)?;
            let rows = self.to_stage(&mut commit, tables, &again, &mut so_far).await?;
            long_write.stage(&mut commit, &rows).await?;
            if !meanwhile.has_more {
                break commit;
            }
            long_write.end_step(commit).await?;
        };
        let mut progress = self.progress(&mut commit).await?;
        advance(&mut progress);
        progress.save(&mut commit, &self.source).await?;
        for (type_name, names) in &so_far.names {
            for name in names {
                commit.own(type_name, name);
            }
        }
        // Once it is committed it must be logged, even if the follower is stopped.
        let switching = tokio::spawn(switch(long_write, commit, so_far.to_log, self.source.clone()));
        Ok(switching.await.map_err(|_| stopping())??)
    }

    /// The values that some records give, where those differ from the stored ones.
    async fn to_stage(
        &self,
        commit: &mut Commit,
        tables: &[Table],
        records: &[ScratchRow],
        so_far: &mut StagedSoFar,
    ) -> Result<Vec<(EntityKey, Staged)>, SourceError> {
        let records = records.iter().map(from_scratch).collect::<Result<Vec<_>, _>>()?;
        let mut rows = Vec::new();
        let mut to_log = Vec::new();
        for (stored, new) in self.part.outcomes(commit, tables, &records).await? {
            if new.as_ref() == stored.attributes() {
                continue;
            }
            let key = stored.entity.key;
            if let Some(new) = &new {
                so_far.note_names(&key, new);
            }
            if so_far.to_log.is_some() && !reserved::is_source_type(key.type_name()) {
                let effect = if new.is_some() { Effect::Changed } else { Effect::Removed };
                let properties = new.as_ref().unwrap_or(&stored.entity.attributes).to_json();
                to_log.push(ScratchRow { key: key.clone(), effect, properties, merged_names: None });
            }
            rows.push((key, new.map_or(Staged::Removal, |new| Staged::Value(new.to_json()))));
        }
        if let Some(scratch) = &mut so_far.to_log {
            scratch.replace(&to_log).await.map_err(no_room)?;
        }
        rows.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        Ok(rows)
    }
}

impl StagedSoFar {
    /// Notes the names that a grant needs owned. An entity's have been owned since the source was registered.
    fn note_names(&mut self, key: &EntityKey, attributes: &Attributes) {
        let Some(grant) = Grant::of(key, attributes) else { return };
        self.names
            .entry(GRANT_TYPE.into())
            .or_default()
            .extend(attributes.iter().map(|one| one.name.to_string()));
        self.names.extend(Holder::type_of(&grant).map(|holders| (holders, [GRANTS.into()].into())));
    }
}

/// Commits a large write, and logs what it had staged.
async fn switch(
    mut long_write: LongWrite,
    mut commit: Commit,
    to_log: Option<Scratch>,
    source: String,
) -> Result<Published, Error> {
    let version = commit.version();
    let published = long_write.publish(commit, provenance(&source)).await?;
    if let Some(mut scratch) = to_log {
        log_staged(long_write, provenance(&source), &mut scratch, version).await?;
    }
    Ok(published)
}
