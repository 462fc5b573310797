//! A write that is too large for one turn: an import, or a SCIM call about many members.
//!
//! It works in short *steps*, between which other writes have their turns. Those keep their changes for it, so that it
//! can bring its own work up to date. If it changes many entities, it stages their values step by step, and its last
//! step only switches. Until then no reader sees any of it, and if it fails or its process dies, none ever will.

use std::collections::HashSet;
use std::io;
use std::time::Duration;

use attrium_model::{EntityKey, Invalid};
use attrium_store::{BulkWrite, LateTerm, LateTerms, LongWriteId, Staged, TouchedTypes};
use attrium_system::clock;
use attrium_transport::Error;
use tokio::task::AbortHandle;

use super::earlier::EarlierWrites;
use super::kept::KeptChange;
use super::pipeline::{Commit, Pipeline, Published};
use super::records::{Changed, Provenance};
use crate::errors::{no_room, store_failed};

/// A long write that gives no sign of life for this long is given up, and what it has staged is discarded.
const LIFE: Duration = Duration::from_secs(30);
/// How often it asks for the stage while another has it.
const STAGE_PAUSE: Duration = Duration::from_millis(200);
/// Past this many entities that others have written meanwhile, their staged terms stay in the index, to no harm.
const MAX_REPLACED: usize = 200_000;

/// Dropping it gives it up.
pub struct LongWrite {
    id: LongWriteId,
    pipeline: Pipeline,
    /// The point among other writes' changes at which it began, and the one up to which it has read them.
    began: u64,
    read: u64,
    earlier: EarlierWrites,
    has_stage: bool,
    staged_types: TouchedTypes,
    /// What the index lacks of the pages that have been staged.
    late_terms: Option<LateTerms>,
    has_ended: bool,
    heartbeat: AbortHandle,
}

/// What other writes have done while a long one ran.
pub struct Meanwhile {
    /// Their changes, in order.
    pub changes: Vec<(EntityKey, KeptChange)>,
    /// Those that were too large to keep their changes.
    pub bulk_writes: Vec<BulkWrite>,
    /// Whether a further step is needed to read the rest.
    pub has_more: bool,
}

fn expiry() -> i64 {
    clock::unix_millis() + LIFE.as_millis() as i64
}

/// Does work on a temporary file, on a thread that may block.
async fn on_file<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(no_room)?.map_err(no_room)
}

/// Takes the turn for a long write, and notes that it is alive.
async fn step(commit: Result<Commit, Error>, id: LongWriteId) -> Result<Commit, Error> {
    let mut commit = commit?;
    if commit.transaction().prolong_long_write(id, expiry()).await.map_err(store_failed)? {
        return Ok(commit);
    }
    Err(Error::unavailable("the store was out of reach for too long, and nothing was written; send it again"))
}

async fn keep_alive(pipeline: Pipeline, id: LongWriteId) {
    loop {
        tokio::time::sleep(LIFE / 6).await;
        if let Ok(commit) = step(pipeline.begin_unlogged().await, id).await {
            commit.publish().await.ok();
        }
    }
}

impl LongWrite {
    /// Every write that this process acknowledges after this is called is [passed to the long write](Self::read_meanwhile),
    /// and so is every write that another replica commits after this returns.
    pub(crate) async fn begin(pipeline: Pipeline) -> Result<Self, Error> {
        let id = LongWriteId(getrandom::u64().map_err(Error::unavailable)?.cast_signed());
        let unanswered = pipeline.unanswered.collect();
        let mut commit = pipeline.begin().await?;
        let earlier = EarlierWrites::new(&unanswered.finish(), &mut commit).await?;
        let began = commit.transaction().register_long_write(id, expiry()).await.map_err(store_failed)?;
        let heartbeat = tokio::spawn(keep_alive(pipeline.clone(), id)).abort_handle();
        let long_write = Self {
            id,
            pipeline,
            began,
            read: began,
            earlier,
            has_stage: false,
            staged_types: TouchedTypes::default(),
            late_terms: None,
            has_ended: false,
            heartbeat,
        };
        commit.publish().await?;
        Ok(long_write)
    }

    /// Begins a step. End it soon, by [`Self::end_step`] or [`Self::publish`], or by dropping it.
    pub async fn step(&self) -> Result<Commit, Error> {
        step(self.pipeline.begin().await, self.id).await
    }

    /// Ends a step that has only staged values.
    pub async fn end_step(&self, commit: Commit) -> Result<(), Error> {
        commit.publish().await
    }

    /// Waits until it is the one long write that may stage values.
    pub async fn claim_stage(&mut self) -> Result<(), Error> {
        while !self.has_stage {
            let mut commit = self.step().await?;
            if commit.transaction().claim_stage(self.id) {
                commit.publish().await?;
                self.has_stage = true;
            } else {
                drop(commit);
                tokio::time::sleep(STAGE_PAUSE).await;
            }
        }
        Ok(())
    }

    pub fn has_stage(&self) -> bool {
        self.has_stage
    }

    /// Stages values within a step. A later write to one of these entities removes what is staged for it.
    pub async fn stage(&mut self, commit: &mut Commit, rows: &[(EntityKey, Staged)]) -> Result<(), Error> {
        let terms = self.stage_values(commit, rows).await?;
        commit.transaction().add_terms(terms).await.map_err(store_failed)
    }

    /// Stages one of many pages of values, and ends the step. Call [`Self::index_pages`] after the last.
    pub async fn stage_page(
        &mut self,
        mut commit: Commit,
        rows: &[(EntityKey, Staged)],
    ) -> Result<(), Error> {
        let terms = self.stage_values(&mut commit, rows).await?;
        self.end_step(commit).await?;
        let mut late =
            self.late_terms.take().unwrap_or_else(|| LateTerms::new(self.pipeline.store().folder()));
        self.late_terms = Some(on_file(move || late.add(terms).map(|()| late)).await?);
        Ok(())
    }

    async fn stage_values(
        &mut self,
        commit: &mut Commit,
        rows: &[(EntityKey, Staged)],
    ) -> Result<Vec<LateTerm>, Error> {
        for (key, staged) in rows {
            self.staged_types.note(key, staged);
        }
        commit.transaction().stage(rows).await.map_err(store_failed)
    }

    /// Adds the terms of all staged pages to the index, in steps.
    pub async fn index_pages(&mut self) -> Result<(), Error> {
        let Some(late) = self.late_terms.take() else { return Ok(()) };
        let mut sorted = on_file(move || late.sorted()).await?;
        // The entities whose staged values other writes have removed.
        let mut replaced = HashSet::new();
        let mut point = self.read;
        loop {
            let (mut terms, rest) = on_file(move || Ok((sorted.next_page()?, sorted))).await?;
            if terms.is_empty() {
                return Ok(());
            }
            sorted = rest;
            let mut commit = self.step().await?;
            let transaction = commit.transaction();
            let found = transaction.edits_after(point).await.map_err(store_failed)?;
            point = found.until;
            if replaced.len() < MAX_REPLACED {
                let written = found.edits.into_iter().map(|(key, _)| key).collect();
                replaced.extend(transaction.without_staged(written).await.map_err(store_failed)?);
            }
            terms.retain(|term| !replaced.contains(&term.key));
            transaction.add_terms(terms).await.map_err(store_failed)?;
            self.end_step(commit).await?;
        }
    }

    /// The large writes that were committed before this one began, and had not been answered.
    pub fn earlier_bulk_writes(&self) -> &[BulkWrite] {
        self.earlier.bulk_writes()
    }

    /// The next changes of other writes.
    pub async fn read_meanwhile(&mut self, commit: &mut Commit) -> Result<Meanwhile, Error> {
        let changes = self.earlier.read_changes();
        if !changes.is_empty() {
            return Ok(Meanwhile { changes, bulk_writes: Vec::new(), has_more: true });
        }
        let found = commit.transaction().edits_after(self.read).await.map_err(store_failed)?;
        let damaged = |_| store_failed(Invalid("a kept edit is damaged".into()).into());
        let parse =
            |(key, edit): (EntityKey, String)| Ok((key, serde_json::from_str(&edit).map_err(damaged)?));
        let changes = found.edits.into_iter().map(parse).collect::<Result<_, Error>>()?;
        self.read = found.until;
        Ok(Meanwhile { changes, bulk_writes: found.bulk_writes, has_more: found.has_more })
    }

    /// Has [`Self::read_meanwhile`] start over.
    pub fn rewind(&mut self) {
        self.read = self.began;
        self.earlier.rewind();
    }

    /// Commits the last step, and with it all that is staged.
    pub async fn publish(&mut self, mut commit: Commit, provenance: Provenance) -> Result<Published, Error> {
        if self.late_terms.is_some() {
            return Err(Error::unavailable("staged values are not in the index, and nothing was written"));
        }
        commit.transaction().end_long_write(self.id).await.map_err(store_failed)?;
        if self.has_stage {
            commit.switch(std::mem::take(&mut self.staged_types));
        }
        let published = commit.publish_unit(provenance).await?;
        self.has_ended = true;
        self.pipeline.untidy.notify_one();
        Ok(published)
    }

    /// Logs changes that were staged, and have been published. This blocks.
    pub fn log(&self, provenance: &Provenance, changed: &Changed) {
        self.pipeline.log_paced(provenance, changed);
    }

    pub fn is_logged(&self) -> bool {
        self.pipeline.is_logging()
    }
}

impl Drop for LongWrite {
    fn drop(&mut self) {
        self.heartbeat.abort();
        // With no runtime the process is ending, and the registration expires by itself.
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !self.has_ended
        {
            runtime.spawn(give_up(self.pipeline.clone(), self.id));
        }
    }
}

async fn give_up(pipeline: Pipeline, id: LongWriteId) -> Result<(), Error> {
    let mut commit = pipeline.begin_unlogged().await?;
    commit.transaction().end_long_write(id).await.map_err(store_failed)?;
    commit.publish().await?;
    pipeline.untidy.notify_one();
    Ok(())
}
