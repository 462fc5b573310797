//! Imports: many entities, all or none, in memory that does not grow with their number.
//!
//! An import is a [`LongWrite`] from the moment that its request arrives. It takes in the file, [plans](plan) what that
//! changes, and applies on top of the plan every write that is acknowledged meanwhile. Then it writes a few changes in
//! one turn, or stages many and switches.

mod grants;
pub(crate) mod options;
mod plan;
mod receive;
pub(crate) mod refusal;

use std::path::Path;

use attrium_authority::errors::{no_room, stopping};
use attrium_authority::{
    Author, Authority, Change, Commit, LongWrite, Provenance, Published, Right, comes_from_source,
};
use attrium_model::EntityKey;
use attrium_model::json::quoted;
use attrium_model::reserved::INACTIVE;
use attrium_store::{Effect, Scratch, ScratchRow, Staged};
use attrium_system::DataFile;
use attrium_transport::Error;
use axum::body::Body;
use axum::http::StatusCode;
use tokio::sync::Semaphore;

pub use self::options::{Counts, ImportOptions, ImportReport, ImportWarning};
use self::plan::{Job, Plan, result_of};
use self::refusal::{FILE_NAME, ImportError};
use crate::pages::Pages;
use crate::scim::{Mappings, complete_marks};
use crate::staged_log::log_staged;

/// Only so many files of more than this size are worked on at once, since each takes memory and a processor.
const LARGE_FILE_BYTES: u64 = 4 << 20;
const LARGE_FILES_AT_ONCE: usize = 2;

pub struct Importer {
    authority: Authority,
    mappings: Mappings,
    large_files: Semaphore,
}

impl Importer {
    pub fn new(authority: Authority, mappings: Mappings) -> Self {
        Self { authority, mappings, large_files: Semaphore::new(LARGE_FILES_AT_ONCE) }
    }

    pub async fn import(
        &self,
        author: Author,
        options: ImportOptions,
        body: Body,
    ) -> Result<ImportReport, ImportError> {
        if author.scope(Right::Write).is_some_and(|scope| scope.is_empty()) {
            return Err(author.refusal("import").into());
        }
        if let Some(type_name) =
            options.replace.iter().find(|name| !author.has_whole_type(Right::Write, name))
        {
            return Err(author.refusal(format_args!("replace the type {}", quoted(type_name))).into());
        }
        let sources = self.authority.rules().sources();
        for type_name in &options.replace {
            if let Some(source) = sources.feeder(&EntityKey::new(type_name, "")) {
                return Err(comes_from_source(format_args!("the type {}", quoted(type_name)), source).into());
            }
        }
        let long_write = if options.dry_run { None } else { Some(self.authority.begin_long_write().await?) };

        let received = receive::receive(body, self.authority.store().folder()).await?;
        let is_large = received.as_file().metadata().map_err(no_room)?.len() > LARGE_FILE_BYTES;
        let _permit = if is_large { self.large_files.acquire().await.ok() } else { None };
        let path = received.path().to_owned();
        let open = move || DataFile::named(&path, Path::new(FILE_NAME), None);
        let file = tokio::task::spawn_blocking(open).await.map_err(no_room)??;

        let has_counts = options.dry_run || !options.replace.is_empty();
        let job = Job {
            authority: self.authority.clone(),
            author,
            options,
            file: file.clone(),
            bulk_writes: Vec::new(),
        };
        let mut report = match long_write {
            Some(long_write) => run(job, long_write, &self.mappings).await?,
            None => report(&job.plan().await?),
        };
        report.counts.take_if(|_| !has_counts);
        for warning in file.take_warnings() {
            let line = warning.location().and_then(|location| location.line);
            report.warnings.push(ImportWarning { detail: warning.detail(), line });
        }
        Ok(report)
    }
}

fn report(plan: &Plan) -> ImportReport {
    ImportReport { entities: plan.entities, counts: Some(plan.counts), warnings: Vec::new() }
}

async fn run(
    mut job: Job,
    mut long_write: LongWrite,
    mappings: &Mappings,
) -> Result<ImportReport, ImportError> {
    job.bulk_writes.extend_from_slice(long_write.earlier_bulk_writes());
    let (mut plan, mut commit) = loop {
        let mut plan = job.plan().await?;
        if !plan.is_small() {
            long_write.claim_stage().await?;
        }
        if let Some(commit) = catch_up(&mut job, &mut long_write, &mut plan, Staging::NotYet).await? {
            break (plan, commit);
        }
        // Another large write has been made, and the plan may not have seen it.
        long_write.rewind();
    };

    if long_write.has_stage() {
        drop(commit);
        stage_all(&mut long_write, &mut plan.scratch).await?;
        let seeded =
            || Error::new(StatusCode::CONFLICT, "the store was seeded meanwhile; send the import again");
        commit = catch_up(&mut job, &mut long_write, &mut plan, Staging::Begun).await?.ok_or_else(seeded)?;
    } else {
        write_all(&job, &mut plan, &mut commit).await?;
    }
    for (type_name, names) in &plan.names {
        for name in names {
            commit.own(type_name, name);
        }
    }

    let report = report(&plan);
    let provenance = Provenance { via: "import", by: job.author.name().clone() };
    // Once it is committed it must be logged, even if the caller hangs up.
    let publishing = tokio::spawn(publish(long_write, commit, plan.scratch, provenance));
    publishing.await.map_err(|_| stopping())??.wait().await?;
    if plan.names.contains_key(INACTIVE.type_name) {
        complete_marks(&job.authority, mappings).await?;
    }
    Ok(report)
}

#[derive(Clone, Copy, PartialEq)]
enum Staging {
    NotYet,
    Begun,
}

/// Brings the plan up to date with other writes. Returns the step in which it is so, or `None` if it cannot be.
async fn catch_up(
    job: &mut Job,
    long_write: &mut LongWrite,
    plan: &mut Plan,
    staging: Staging,
) -> Result<Option<Commit>, ImportError> {
    loop {
        let mut commit = long_write.step().await?;
        let meanwhile = long_write.read_meanwhile(&mut commit).await?;
        if !meanwhile.bulk_writes.iter().all(|write| job.bulk_writes.contains(write)) {
            job.bulk_writes.extend(meanwhile.bulk_writes);
            return Ok(None);
        }
        let rows = plan.apply_on_top(&mut commit, &job.options, meanwhile.changes).await?;
        if staging == Staging::Begun {
            long_write.stage(&mut commit, &Vec::from_iter(rows.into_iter().map(staged))).await?;
        }
        if !meanwhile.has_more {
            return Ok(Some(commit));
        }
        long_write.end_step(commit).await?;
    }
}

fn staged(ScratchRow { key, effect, properties, .. }: ScratchRow) -> (EntityKey, Staged) {
    match effect {
        Effect::Created | Effect::Changed => (key, Staged::Value(properties)),
        Effect::Removed => (key, Staged::Removal),
        Effect::Unchanged | Effect::Absent => (key, Staged::Nothing),
    }
}

async fn stage_all(long_write: &mut LongWrite, scratch: &mut Scratch) -> Result<(), Error> {
    let mut pages = Pages::of(scratch);
    while let Some(page) = pages.next().await? {
        let rows = Vec::from_iter(page.into_iter().map(staged));
        let commit = long_write.step().await?;
        long_write.stage_page(commit, &rows).await?;
    }
    long_write.index_pages().await
}

/// Makes a small import's changes as ordinary writes.
async fn write_all(job: &Job, plan: &mut Plan, commit: &mut Commit) -> Result<(), Error> {
    let mut pages = Pages::of(&mut plan.scratch);
    while let Some(page) = pages.next().await? {
        commit.try_preload(&Vec::from_iter(page.iter().map(|row| &row.key))).await?;
        for row in page {
            let stored = commit.load(&row.key).await?;
            let new = result_of(&row)?;
            let change =
                new.as_ref().map_or(Change::Delete, |new| Change::between(&stored.entity.attributes, new));
            commit.keep_change(&row.key, change);
            commit.store(stored, new);
        }
    }
    // What a small file says counts for another import even where it has changed nothing.
    if let Some(mut listed) = plan.listed.take() {
        for row in plan.scratch.find(&Vec::from_iter(listed.keys())).await.map_err(no_room)? {
            let names = listed.remove(&row.key).unwrap_or_default();
            commit.keep_change(&row.key, job.change_to_keep(&row.key, names, result_of(&row)?));
        }
    }
    Ok(())
}

/// Commits, and logs what was staged.
async fn publish(
    mut long_write: LongWrite,
    mut commit: Commit,
    mut scratch: Scratch,
    provenance: Provenance,
) -> Result<Published, Error> {
    // Even an import of nothing takes a version, so that the store no longer counts as new, and is not seeded.
    let version = commit.version();
    let published = long_write.publish(commit, provenance.clone()).await?;
    if long_write.has_stage() && long_write.is_logged() {
        log_staged(long_write, provenance, &mut scratch, version).await?;
    }
    Ok(published)
}
