//! Follows the stream: stores its transactions whole, passes markers, and reports what the sidecars have heard of.
//!
//! Transactions that arrive together are stored together, so that they share one sync of the disk.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use attrium_authority::Published;
use attrium_model::Moment;
use attrium_system::clock;
use futures_util::FutureExt;
use pg_walstream::LogicalReplicationMessage as Message;
use tokio::sync::{Notify, broadcast, mpsc, watch};

use super::catalog::{Catalog, Enlistment};
use super::draft::{Draft, RowChange};
use super::error::SourceError;
use super::markers::Marker;
use super::progress::{Committed, Progress, Resume};
use super::relations::{Relations, truncations};
use super::source::Source;
use super::stream::{Event, Events, Report, SILENCE_TIME, Stream};
use super::table::Table;
use super::upstream::is_beside;
use super::wire::Lsn;
use super::writer::Writer;

/// A batch of changes ends at this many, or at this many bytes.
pub const BATCH_CHANGES: usize = 2000;
pub const BATCH_BYTES: usize = 8 << 20;
/// The longest that a committed transaction waits for others, while more keep coming.
const BATCH_TIME: Duration = Duration::from_millis(100);
/// How many markers are sent within `max_lag`, and the longest and the shortest time between two.
const MARKERS_PER_LAG: u32 = 5;
const LONGEST_MARKER_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_MARKER_INTERVAL: Duration = Duration::from_millis(2);
/// Where the store is in the followed cluster, storing a position makes a new one. This is the pause between two such.
const ECHO_PAUSE: Duration = Duration::from_millis(50);
/// How many commits may be waiting for the sidecars.
const MAX_UNCOVERED: usize = 1024;

/// What a follower starts from.
pub struct Start {
    pub tables: Vec<Table>,
    pub resume: Resume,
    /// The transaction that the stream must begin with, to show that its history is the one that was stored.
    pub expected: Option<Committed>,
}

impl Start {
    /// Where the stream must begin.
    pub fn position(&self) -> Lsn {
        self.expected.map_or(self.resume.position, |expected| expected.begins)
    }
}

#[derive(Default)]
struct Batch {
    changes: Vec<RowChange>,
    bytes: usize,
}

impl Batch {
    fn extend(&mut self, changes: Vec<RowChange>) {
        self.bytes += changes.iter().map(RowChange::size).sum::<usize>();
        self.changes.extend(changes);
    }

    fn is_full(&self) -> bool {
        self.changes.len() >= BATCH_CHANGES || self.bytes >= BATCH_BYTES
    }
}

/// A transaction whose commit has not come yet.
#[derive(Default)]
struct OpenTransaction {
    batch: Batch,
    /// What its earlier batches have come to, if it is a large one.
    draft: Option<Draft>,
    drafted_changes: usize,
}

struct Applier<'a> {
    source: &'a Source,
    writer: &'a Writer,
    tables: Vec<Table>,
    relations: Relations,
    /// How far the stream has been read, up to the last whole transaction.
    resume: Resume,
    expected: Option<Committed>,
    open: Option<OpenTransaction>,
    /// The changes of whole transactions that are not stored yet.
    committed: Batch,
    /// The markers that the stream has yet to pass. Only those sent after `began` count.
    markers: VecDeque<Marker>,
    began: Moment,
    marker_wanted: &'a Notify,
    /// What will be reported once the sidecars are covered, or `None` before the first commit.
    report: Option<Report>,
    uncovered: mpsc::Sender<(Option<Published>, Report)>,
    last_store: Moment,
    /// Whether any commit may be waiting for the reports.
    is_enlisted: bool,
    /// If commits wait until a position is stored, the least time between two that bring no change.
    idle_pause: Option<Duration>,
}

/// Follows a stream until something fails.
pub async fn follow(
    source: &Source,
    writer: &Writer,
    stream: Stream,
    start: Start,
) -> Result<Infallible, SourceError> {
    let Stream { events, reports, server } = stream;
    let marker_wanted = Notify::new();
    let (uncovered, waiting) = mpsc::channel(MAX_UNCOVERED);
    let (covered, to_send) = watch::channel(Report::default());
    let applier = Applier {
        source,
        writer,
        tables: start.tables,
        relations: Relations::default(),
        resume: start.resume,
        expected: start.expected,
        open: None,
        committed: Batch::default(),
        markers: VecDeque::new(),
        began: clock::now(),
        marker_wanted: &marker_wanted,
        report: None,
        uncovered,
        last_store: clock::now(),
        is_enlisted: true,
        idle_pause: None,
    };
    let markers = source.markers.subscribe();
    tokio::select! {
        failed = Box::pin(applier.run(events, markers)) => failed,
        failed = send_markers(source, server, &marker_wanted) => failed,
        failed = await_sidecars(waiting, &covered) => failed,
        failed = reports.send_all(to_send) => failed,
    }
}

/// A marker that fails also ends the stream, which a server that is shutting down would otherwise wait for.
async fn send_markers(source: &Source, server: i64, wanted: &Notify) -> Result<Infallible, SourceError> {
    let interval = (source.database.mapping.max_lag / MARKERS_PER_LAG).min(LONGEST_MARKER_INTERVAL);
    loop {
        if source.send_marker().await?.server != server {
            return Err(SourceError::Moved);
        }
        tokio::time::sleep(SHORTEST_MARKER_INTERVAL).await;
        tokio::time::timeout(interval, wanted.notified()).await.ok();
    }
}

/// Lets each report go once the sidecars have heard of all before it.
async fn await_sidecars(
    mut waiting: mpsc::Receiver<(Option<Published>, Report)>,
    covered: &watch::Sender<Report>,
) -> Result<Infallible, SourceError> {
    while let Some((published, report)) = waiting.recv().await {
        if let Some(published) = published {
            published.wait().await?;
        }
        covered.send_replace(report);
    }
    std::future::pending().await
}

fn restored() -> SourceError {
    SourceError::Outdated("the server lacks a transaction that was stored, so it has been restored".into())
}

/// Reading the stream.
impl Applier<'_> {
    async fn run(
        mut self,
        mut events: Events,
        mut markers: broadcast::Receiver<Marker>,
    ) -> Result<Infallible, SourceError> {
        let mut heard = clock::now();
        let mut flushed = heard;
        loop {
            let mut event = events.next().now_or_never().transpose()?;
            if event.is_none() || self.committed.is_full() || clock::now() > flushed + BATCH_TIME {
                while !markers.is_empty() {
                    self.markers.extend(markers.try_recv().ok());
                }
                self.flush(None).await?;
                flushed = clock::now();
            }
            if event.is_none() {
                heard = heard.max(self.last_store);
                let pause =
                    self.idle_pause.filter(|_| self.has_unstored_position()).unwrap_or(SILENCE_TIME / 10);
                tokio::select! {
                    next = events.next() => event = Some(next?),
                    Ok(marker) = markers.recv() => self.markers.push_back(marker),
                    () = tokio::time::sleep(pause) => {}
                }
                flushed = clock::now();
            }
            match event {
                Some(event) => {
                    self.take(event).await?;
                    heard = clock::now();
                }
                None if clock::now() > heard + SILENCE_TIME => return Err(SourceError::TimedOut),
                None => {}
            }
        }
    }

    async fn take(&mut self, event: Event) -> Result<(), SourceError> {
        let message = match event {
            Event::Message(message) => *message,
            Event::Reached(_) if self.open.is_some() => return Ok(()),
            Event::Reached(position) => {
                if self.expected.is_some_and(|expected| position >= expected.ends) {
                    return Err(restored());
                }
                self.resume.position = self.resume.position.max(position);
                return Ok(());
            }
        };
        let Self { relations, tables, .. } = self;
        let changes = match message {
            Message::Begin { .. } => {
                self.open = Some(OpenTransaction::default());
                return Ok(());
            }
            Message::Commit { commit_lsn, end_lsn, timestamp, .. } => {
                return self
                    .commit(Committed { begins: Lsn(commit_lsn), ends: Lsn(end_lsn), time: timestamp })
                    .await;
            }
            Message::Relation { relation_id, columns, .. } => {
                relations.describe(relation_id, columns);
                return self.identify(relation_id).await;
            }
            Message::Message { prefix, content, .. }
                if self.source.markers.is_anothers(&prefix, &content) =>
            {
                self.marker_wanted.notify_one();
                return Ok(());
            }
            Message::Message { .. } | Message::Type { .. } | Message::Origin { .. } => return Ok(()),
            // The expected transaction has been stored before.
            _ if self.expected.is_some() => return Ok(()),
            Message::Insert { relation_id, tuple } => {
                relations.changes(tables, relation_id, None, Some(&tuple))?
            }
            Message::Update { relation_id, old_tuple, new_tuple, .. } => relations.changes(
                tables,
                relation_id,
                old_tuple.as_ref().or(Some(&new_tuple)),
                Some(&new_tuple),
            )?,
            Message::Delete { relation_id, old_tuple, .. } => {
                relations.changes(tables, relation_id, Some(&old_tuple), None)?
            }
            Message::Truncate { relation_ids, .. } => truncations(tables, &relation_ids)?,
            _ => return Err(SourceError::Protocol("the stream has a message that was not asked for")),
        };
        self.add(changes).await
    }

    /// Finds out whether a relation is a partition that has been made since the catalog was read.
    async fn identify(&mut self, relation: u32) -> Result<(), SourceError> {
        // A commit reaches the stream a moment before others see it, and long before if it waits for Attrium.
        for pause in [0, 10, 100].map(Duration::from_millis) {
            if !self.relations.may_be_new_partition(&self.tables, relation) {
                return Ok(());
            }
            tokio::time::sleep(pause).await;
            let sql = format!("SELECT FROM pg_class WHERE oid = {relation}");
            if self.source.database.control.query(&sql).await?.is_some() {
                return self.read_catalog().await;
            }
        }
        Err(SourceError::Outdated("rows have come for what may be a new partition".into()))
    }

    async fn add(&mut self, changes: Vec<RowChange>) -> Result<(), SourceError> {
        let has_unknown_label =
            |tables: &[Table]| changes.iter().any(|change| change.has_unknown_label(tables));
        if has_unknown_label(&self.tables) {
            self.read_catalog().await?;
            if has_unknown_label(&self.tables) {
                return Err(SourceError::Outdated("an enum's label has been renamed".into()));
            }
        }
        let outside = || SourceError::Protocol("a change came outside any transaction");
        let open = self.open.as_mut().ok_or_else(outside)?;
        open.batch.extend(changes);
        if !open.batch.is_full() {
            return Ok(());
        }
        // A draft builds on what is stored, so the transactions before a large one are stored first.
        self.flush(None).await?;
        let open = self.open.as_mut().ok_or_else(outside)?;
        let changes = std::mem::take(&mut open.batch).changes;
        open.drafted_changes += changes.len();
        let draft = open
            .draft
            .get_or_insert_with(|| Draft::of_changes(self.source.authority.store(), self.source.name()));
        Box::pin(draft.apply(&self.tables, changes)).await
    }

    async fn commit(&mut self, committed: Committed) -> Result<(), SourceError> {
        let open = self.open.take().ok_or(SourceError::Protocol("a commit came outside any transaction"))?;
        if self.expected.take().is_some_and(|expected| expected != committed) {
            return Err(restored());
        }
        self.resume.position = self.resume.position.max(committed.ends);
        self.resume.last = Some(committed);
        self.committed.extend(open.batch.changes);
        if open.draft.is_some() {
            self.flush(open.draft).await?;
            self.source.metrics.changes.inc_by(open.drafted_changes as u64);
        }
        Ok(())
    }
}

/// Storing and reporting.
impl Applier<'_> {
    fn has_unstored_position(&self) -> bool {
        self.report.is_none_or(|report| report.flushed < self.resume.position)
    }

    /// The latest marker that the stream has passed since the last call.
    fn take_passed_marker(&mut self) -> Option<Marker> {
        self.markers.retain(|marker| marker.server == self.resume.server && marker.sent >= self.began);
        let position = self.resume.position;
        std::iter::from_fn(|| self.markers.pop_front_if(|marker| marker.position <= position)).last()
    }

    /// Fails if DDL may have changed rows unseen.
    async fn read_catalog(&mut self) -> Result<(), SourceError> {
        let Source { database, authority, .. } = self.source;
        let catalog: Catalog = database.catalog(authority.store()).await?;
        if catalog.server != self.resume.server {
            return Err(SourceError::Moved);
        }
        (self.tables, self.resume.shape) = self.resume.shape.next(database, &catalog).await?;
        self.is_enlisted = database.enlistment(&catalog) != Enlistment::Absent;
        let pause = if is_beside(authority.store(), &catalog) { ECHO_PAUSE } else { Duration::ZERO };
        self.idle_pause = (self.is_enlisted && catalog.usually_waits_for_flush()).then_some(pause);
        Ok(())
    }

    /// Stores the whole transactions that have been read, on top of a large one's `draft`, and has the position reported.
    async fn flush(&mut self, draft: Option<Draft>) -> Result<(), SourceError> {
        if self.expected.is_some() {
            return Ok(());
        }
        let position = self.resume.position;
        let marker = self.take_passed_marker();
        let is_awaited = self.idle_pause.is_some_and(|pause| clock::now() >= self.last_store + pause);
        let has_news = draft.is_some() || marker.is_some() || !self.committed.changes.is_empty();
        let must_store = has_news || (is_awaited && self.has_unstored_position());
        let unchanged = self.report.filter(|_| !must_store);
        if unchanged.is_some_and(|report| report.applied == position || !self.is_enlisted) {
            return Ok(());
        }
        // A marker or a report says that nothing before it is missing, and DDL may have hidden something.
        if marker.is_some() || self.is_enlisted {
            self.read_catalog().await?;
        }
        let (published, flushed) = match unchanged {
            Some(report) => (None, report.flushed),
            None => (Some(Box::pin(self.store(draft, marker)).await?), position),
        };
        let report = Report { flushed, applied: position };
        self.report = Some(report);
        self.uncovered.send((published, report)).await.map_err(|_| SourceError::Replaced)
    }

    async fn store(
        &mut self,
        draft: Option<Draft>,
        marker: Option<Marker>,
    ) -> Result<Published, SourceError> {
        let source = self.source;
        let changes = std::mem::take(&mut self.committed).changes;
        let count = changes.len();
        let mut draft = draft.unwrap_or_else(|| Draft::of_changes(source.authority.store(), source.name()));
        Box::pin(draft.apply(&self.tables, changes)).await?;
        if let Some(marker) = marker {
            self.resume.marker = marker.position;
        }
        let advance = |progress: &mut Progress| {
            progress.resume = Some(self.resume.clone());
            if let Some(Marker { time, .. }) = marker {
                progress.checked = Some(time);
                progress.fresh_until = time + source.database.mapping.max_lag.as_millis() as i64;
            }
        };
        let published =
            Box::pin(self.writer.publish(&self.tables, draft.finish().await?, advance, |_| {})).await?;
        self.last_store = clock::now();
        source.metrics.changes.inc_by(count as u64);
        if marker.is_some() {
            source.clear_trouble();
            source.stored_marker.notify_waiters();
        }
        Ok(published)
    }
}
