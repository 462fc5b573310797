//! A source's replication slot. Only one connection can use it at a time, and that decides which authority follows.

use std::convert::Infallible;
use std::time::Duration;

use attrium_model::Problem;
use postgres_protocol::escape::escape_literal;

use super::control::Control;
use super::error::SourceError;
use super::wire::{Connection, Lsn, TextRow};

/// How often the making of a slot is looked at.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub struct Slot {
    /// The process that uses it, if any does.
    pub user: Option<i32>,
    /// Whether the server has removed log that it needs.
    pub is_lost: bool,
    /// The position up to which changes have been confirmed, and cannot be had again.
    pub confirmed: Lsn,
    pub retained_bytes: u64,
    /// The end of the server's log.
    pub log_end: Lsn,
}

impl Slot {
    pub async fn read(control: &Control, name: &str) -> Result<Option<Self>, SourceError> {
        let sql = format!(
            "SELECT database IS NOT DISTINCT FROM current_database() AND plugin = 'pgoutput', coalesce(active_pid, 0),
                wal_status IS NOT DISTINCT FROM 'lost', coalesce(confirmed_flush_lsn, '0/0'),
                greatest(log_end - restart_lsn, 0), log_end
            FROM pg_replication_slots, LATERAL (
                SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END
            ) AS log (log_end)
            WHERE slot_name = {}",
            escape_literal(name)
        );
        let Some(row) = control.query(&sql).await? else { return Ok(None) };
        if row.get::<char>(0)? != 't' {
            let cause = format_args!("the slot {name} is another database's, or another program's");
            return Err(SourceError::Lacks(vec![
                Problem::new(cause).help("give this source another `name`"),
            ]));
        }
        Ok(Some(Self {
            user: Some(row.get(1)?).filter(|pid| *pid != 0),
            is_lost: row.get::<char>(2)? == 't',
            confirmed: row.get(3)?,
            retained_bytes: row.get(4)?,
            log_end: row.get(5)?,
        }))
    }

    /// Fails if the slot is in use.
    pub async fn remove(control: &Control, name: &str) -> Result<(), SourceError> {
        control.query(&format!("SELECT pg_drop_replication_slot({})", escape_literal(name))).await?;
        Ok(())
    }
}

/// Runs a command that makes a slot, and returns the position from which that slot streams.
///
/// The command waits for every transaction that has written and is still open. While it does, `watch` is called before
/// each look, and what it returns is called with the processes that were then found to be in the way.
pub async fn create<F: FnOnce(&str)>(
    connection: &mut Connection,
    control: &Control,
    command: &str,
    mut watch: impl FnMut() -> F,
) -> Result<Lsn, SourceError> {
    let blockers = format!(
        "SELECT coalesce(string_agg(
            CASE pid WHEN 0 THEN 'a prepared transaction (see pg_prepared_xacts)' ELSE 'process ' || pid END, ', '), '')
        FROM unnest(pg_blocking_pids({})) AS pid",
        connection.pid
    );
    let watching = async {
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let on_blocked = watch();
            let found =
                control.query(&blockers).await?.map(|row: TextRow| row.get::<String>(0)).transpose()?;
            if let Some(processes) = found.filter(|processes| !processes.is_empty()) {
                on_blocked(&processes);
            }
        }
    };
    let made = tokio::select! {
        made = connection.query_row(command) => made?,
        Err::<Infallible, SourceError>(error) = watching => return Err(error),
    };
    made.get(1)
}
