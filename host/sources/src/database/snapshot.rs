//! Copies a source's tables as they were at one position in the log, and removes all that they no longer have.
//!
//! The source is unknown meanwhile, so no decision can use what any commit replaces. The stream is therefore read and
//! thrown away, and commits that wait for Attrium go on. It is read again from the snapshot's position afterwards.

use std::convert::Infallible;
use std::time::Duration;

use attrium_model::Moment;
use attrium_system::clock;
use pg_walstream::LogicalReplicationMessage as Message;
use tokio::sync::watch;

use super::applier::{BATCH_BYTES, BATCH_CHANGES};
use super::catalog::Catalog;
use super::draft::{Draft, RowChange};
use super::error::SourceError;
use super::progress::{Progress, Resume};
use super::record::Cell;
use super::shape::Shape;
use super::source::Source;
use super::stream::{Event, Events, Report, SILENCE_TIME, Stream};
use super::table::Table;
use super::wire::{Connection, Lsn, Mode};
use super::writer::Writer;
use super::{publication, requirements, slot};

/// How often a database that lacks something is looked at again, and how often one is asked whether it is still there.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// How often a long snapshot says how far it has come.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
/// How long the making of a slot may wait before that is reported.
const PATIENCE: Duration = Duration::from_secs(1);

/// Makes or completes the publication, and returns the tables. It fails if the database lacks anything else.
pub async fn prepare(source: &Source) -> Result<(Vec<Table>, Catalog), SourceError> {
    let database = &source.database;
    let mut has_published = false;
    loop {
        let catalog = database.catalog(source.authority.store()).await?;
        let lacks = requirements::of_snapshot(&database.mapping, &catalog);
        if !lacks.is_empty() {
            return Err(SourceError::Lacks(lacks));
        }
        let tables = Table::bind_all(&database.mapping, &catalog).map_err(SourceError::Lacks)?;
        match publication::steps(&database.mapping.follower_name(), &tables, &catalog).first() {
            None => return Ok((tables, catalog)),
            Some(step) if has_published => return Err(SourceError::Lacks(vec![step.to_problem()])),
            Some(step) => {
                database.control.query(&step.sql).await?;
                tracing::info!(source = source.name(), "ran: {}", step.sql);
                has_published = true;
            }
        }
    }
}

/// Says what the making of a slot has been waiting for since `began`, if that is long ago.
pub fn report_wait(source: &Source, began: Moment, processes: &str, deadlock: &str) {
    if clock::now() > began + PATIENCE {
        source.report_trouble(format_args!(
            "making a slot waits for the open transactions of {processes}{deadlock}"
        ));
    }
}

/// Takes a snapshot, once the database lacks nothing for it. `confirmed` is the position that the slot has.
pub async fn take(
    source: &Source,
    writer: &Writer,
    stream: Stream,
    confirmed: Lsn,
) -> Result<(), SourceError> {
    writer.suspend().await?;
    let Stream { events, reports, server } = stream;
    let (report, to_send) = watch::channel(Report { flushed: confirmed, applied: confirmed });
    let failed = tokio::select! {
        done = Box::pin(copy_when_ready(source, writer, server, &report)) => return done,
        failed = discard(events, &report) => failed,
        failed = reports.send_all(to_send) => failed,
        failed = watch_server(source) => failed,
    };
    failed.map(|never| match never {})
}

async fn discard(mut events: Events, report: &watch::Sender<Report>) -> Result<Infallible, SourceError> {
    loop {
        let event =
            tokio::time::timeout(SILENCE_TIME, events.next()).await.map_err(|_| SourceError::TimedOut)??;
        let position = match event {
            Event::Reached(position) => position,
            Event::Message(message) => match *message {
                Message::Commit { end_lsn, .. } => Lsn(end_lsn),
                _ => continue,
            },
        };
        report.send_if_modified(|report| {
            let is_new = position > report.applied;
            report.applied = report.applied.max(position);
            is_new
        });
    }
}

/// Fails when the server is shutting down, which would otherwise wait for the stream to be confirmed.
async fn watch_server(source: &Source) -> Result<Infallible, SourceError> {
    loop {
        tokio::time::sleep(LOOK_INTERVAL).await;
        source.database.control.query("").await?;
    }
}

/// Lets the slot drop the log before a position, and so lets go of the commits that wait for that.
fn confirm(report: &watch::Sender<Report>, position: Lsn) {
    report.send_modify(|report| report.flushed = report.flushed.max(position));
}

async fn copy_when_ready(
    source: &Source,
    writer: &Writer,
    server: i64,
    report: &watch::Sender<Report>,
) -> Result<(), SourceError> {
    let (tables, catalog) = loop {
        let seen = report.borrow().applied;
        confirm(report, seen);
        match prepare(source).await {
            Err(lacks @ SourceError::Lacks(_)) => source.report_trouble(lacks),
            prepared => break prepared?,
        }
        writer.check().await?;
        tokio::time::sleep(LOOK_INTERVAL).await;
    };
    let mut connection = source.database.control.open(Mode::Replication).await?;
    if connection.server != server || catalog.server != server {
        return Err(SourceError::Moved);
    }
    let position = begin_reading(source, &mut connection, report).await?;
    source.clear_trouble();
    let seen = report.borrow().applied;
    confirm(report, position.min(seen));

    hold_tables(&mut connection, &tables, &catalog).await?;
    let mut progress = ProgressLog::begin(source);
    let mut draft = Draft::of_snapshot(source.authority.store(), source.name());
    for table in &tables {
        copy_table(&mut connection, &tables, table, &mut draft, &mut progress).await?;
    }
    connection.close().await;
    draft.remove_the_rest(writer.scope()).await?;

    // The catalog was read before the snapshot, so any DDL since then shows as a change of shape.
    let resume =
        Resume { server, position, last: None, marker: Lsn::default(), shape: Shape::of(&tables, &catalog) };
    let advance = |stored: &mut Progress| {
        stored.scope = source.database.mapping.scope();
        stored.resume = Some(resume);
    };
    Box::pin(writer.publish(&tables, draft.finish().await?, advance, |count| progress.note_staged(count)))
        .await?;
    progress.end();
    Ok(())
}

/// Begins a transaction that sees just what was committed before the position which this returns.
async fn begin_reading(
    source: &Source,
    connection: &mut Connection,
    report: &watch::Sender<Report>,
) -> Result<Lsn, SourceError> {
    connection.query("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ").await?;
    let command = format!(
        "CREATE_REPLICATION_SLOT attrium_snapshot_{} TEMPORARY LOGICAL pgoutput USE_SNAPSHOT",
        connection.pid
    );
    let began = clock::now();
    // While the command waits, its position lies ahead. So what the stream has had by then can be confirmed, and a
    // transaction that waits for that does not hold the command up.
    let watch = || {
        let seen = report.borrow().applied;
        move |processes: &str| {
            confirm(report, seen);
            report_wait(source, began, processes, "");
        }
    };
    slot::create(connection, &source.database.control, &command, watch).await
}

/// Keeps the tables from being rewritten until the transaction ends, and fails if one has been already. A snapshot from
/// before a rewrite finds the table empty.
async fn hold_tables(
    connection: &mut Connection,
    tables: &[Table],
    catalog: &Catalog,
) -> Result<(), SourceError> {
    for table in tables {
        // Unlike LOCK, this needs a right to no more than the columns.
        connection.query(&format!("SELECT {} FROM {} LIMIT 0", table.column_list(), table.name)).await?;
        for part in catalog.relation(table.place).into_iter().flat_map(|relation| &relation.parts) {
            let file = connection
                .query_row(&format!("SELECT coalesce(pg_relation_filenode({}), 0)", part.oid))
                .await?;
            if file.get::<u32>(0)? != part.file {
                return Err(SourceError::Outdated(format!(
                    "{} was rewritten as the snapshot began; trying again",
                    part.name
                )));
            }
        }
    }
    Ok(())
}

async fn copy_table(
    connection: &mut Connection,
    tables: &[Table],
    table: &Table,
    draft: &mut Draft,
    progress: &mut ProgressLog<'_>,
) -> Result<(), SourceError> {
    connection.send_query(&format!("SELECT {} FROM {}", table.column_list(), table.name)).await?;
    let mut is_at_end = false;
    while !is_at_end {
        let mut rows = Vec::new();
        let mut bytes = 0;
        while rows.len() < BATCH_CHANGES && bytes < BATCH_BYTES {
            let Some(row) = connection.next_row().await? else {
                is_at_end = true;
                break;
            };
            let cells = row.columns()?.into_iter().map(|column| Some(Cell::new(column))).collect();
            let row = RowChange::Write { table: table.place, old: None, new: Some(cells) };
            if row.has_unknown_label(tables) {
                return Err(SourceError::Outdated(format!(
                    "an enum of {} has changed; trying again",
                    table.name
                )));
            }
            bytes += row.size();
            rows.push(row);
        }
        progress.note_read(table, rows.len());
        Box::pin(draft.apply(tables, rows)).await?;
    }
    Ok(())
}

/// Says how far a snapshot has come.
struct ProgressLog<'a> {
    source: &'a Source,
    began: Moment,
    said: Moment,
    rows: usize,
    records: usize,
}

impl<'a> ProgressLog<'a> {
    fn begin(source: &'a Source) -> Self {
        tracing::info!(
            source = source.name(),
            "taking a snapshot; until it is whole, decisions that need it are denied"
        );
        source.metrics.snapshot_rows.set(0.0);
        Self { source, began: clock::now(), said: clock::now(), rows: 0, records: 0 }
    }

    fn is_due(&mut self) -> bool {
        let is_due = clock::now() > self.said + PROGRESS_INTERVAL;
        if is_due {
            self.said = clock::now();
        }
        is_due
    }

    fn note_read(&mut self, table: &Table, rows: usize) {
        self.rows += rows;
        self.source.metrics.snapshot_rows.set(self.rows as f64);
        if self.is_due() {
            tracing::info!(
                source = self.source.name(),
                rows = self.rows,
                "the snapshot is reading {}",
                table.name
            );
        }
    }

    fn note_staged(&mut self, records: usize) {
        self.records += records;
        if self.is_due() {
            tracing::info!(
                source = self.source.name(),
                rows = self.rows,
                stored = self.records,
                "the snapshot is being stored"
            );
        }
    }

    fn end(self) {
        let seconds = format!("{:.1}", clock::now().saturating_sub(self.began).as_secs_f64());
        tracing::info!(source = self.source.name(), rows = self.rows, seconds, "the snapshot is whole");
        self.source.metrics.snapshots.inc();
    }
}
