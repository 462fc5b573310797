//! The records that wait for the log's thread, and the rules for when no more can be taken.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use attrium_system::sync::lock;
use attrium_system::{clock, text};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::chain::begin_body;
use crate::format::MAX_RECORD_BYTES;
use crate::keys::Checkpoint;
use crate::metrics;
use crate::redaction::Redactor;

/// The limit for a record's body, which leaves room in the line for its number and its link.
pub const MAX_BODY_BYTES: usize = MAX_RECORD_BYTES - 64;

/// What happens to an action that cannot be recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    Deny,
    Drop,
}

pub struct Settings {
    /// The state folder.
    pub state: PathBuf,
    /// What a new log's name begins with.
    pub label: String,
    pub redactor: Redactor,
    pub when_full: WhenFull,
    /// How many bytes of records may wait to be written.
    pub buffer: usize,
    pub segment_size: u64,
    /// Past this size, or the age `keep`, the oldest segments expire.
    pub size: u64,
    pub keep: Duration,
}

/// Why a record cannot be taken. Whatever it was to record must not be done.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LogError {
    #[error("the log is closed")]
    Closed,
    #[error("a record is over the limit of 8 MiB")]
    TooLarge,
    #[error("the log cannot be written: {0}")]
    Unwritable(Arc<std::io::Error>),
    #[error("the log cannot keep up")]
    Full,
}

/// What the log's users, its thread and its shipper share.
pub(crate) struct Shared {
    pub settings: Settings,
    queue: Mutex<Queue>,
    /// Wakes the log's thread.
    pub wake: Condvar,
    /// The latest checkpoint.
    pub head: watch::Sender<Checkpoint>,
    /// How many records may expire, since the archiver has them or there is none.
    pub shipped: AtomicU64,
}

/// Makes a record's body, on the log's thread.
pub(crate) type MakeBody = dyn FnOnce(&Redactor) -> Vec<u8> + Send;

#[derive(Default)]
pub(crate) struct Queue {
    records: Vec<Box<MakeBody>>,
    /// About how much memory they take.
    pub bytes: usize,
    /// Why nothing can be written at present.
    pub trouble: Option<LogError>,
    pub is_closed: bool,
    gap: Option<Gap>,
}

/// A record of records that were lost.
#[derive(Serialize)]
struct Gap {
    cause: String,
    /// How many actions went ahead with no record.
    dropped: u64,
    /// How many were refused for want of one.
    denied: u64,
    since: String,
}

/// A record's body with its line end, from an object of at least one member.
pub fn body(kind: &str, millis: i64, members: &impl Serialize) -> Vec<u8> {
    let mut body = Vec::with_capacity(1024);
    begin_body(&mut body, kind, millis);
    let brace = body.len();
    serde_json::to_writer(&mut body, members).ok();
    if let Some(brace) = body.get_mut(brace) {
        *brace = b',';
    }
    if !body.is_ascii() || body.contains(&0x7f) {
        body = text::escape_controls(&String::from_utf8_lossy(&body)).into_bytes();
    }
    body.push(b'\n');
    body
}

impl Queue {
    /// Records the gap, if one is open.
    fn end_gap(&mut self) {
        if let Some(gap) = self.gap.take() {
            let now = clock::unix_millis();
            self.records.push(Box::new(move |_| body("gap", now, &gap)));
        }
    }

    pub fn take(&mut self) -> Vec<Box<MakeBody>> {
        self.end_gap();
        self.bytes = 0;
        std::mem::take(&mut self.records)
    }

    pub fn is_idle(&self) -> bool {
        self.records.is_empty() && self.gap.is_none()
    }

    /// Counts a record that could not be taken, and whether its action was denied or went ahead.
    pub fn lose(&mut self, cause: &LogError, outcome: WhenFull) {
        let gap = self.gap.get_or_insert_with(|| {
            static LOG: clock::Pace = clock::Pace::new();
            if LOG.is_due() {
                tracing::error!("records are being lost: {cause}");
            }
            Gap {
                cause: cause.to_string(),
                dropped: 0,
                denied: 0,
                since: format!("{:.3}", jiff::Timestamp::now()),
            }
        });
        match outcome {
            WhenFull::Deny => gap.denied += 1,
            WhenFull::Drop => gap.dropped += 1,
        }
        metrics::count_lost(outcome == WhenFull::Deny);
    }
}

impl Shared {
    pub fn new(settings: Settings, head: Checkpoint, shipped: u64) -> Self {
        Self {
            settings,
            queue: Mutex::default(),
            wake: Condvar::new(),
            head: watch::Sender::new(head),
            shipped: shipped.into(),
        }
    }

    pub fn queue(&self) -> MutexGuard<'_, Queue> {
        lock(&self.queue)
    }

    /// Checks that a record of this size can be taken.
    pub fn check_room(&self, queue: &Queue, bytes: usize) -> Result<(), LogError> {
        let is_over = queue.bytes > 0 && queue.bytes + bytes > self.settings.buffer;
        match &queue.trouble {
            _ if queue.is_closed => Err(LogError::Closed),
            _ if bytes > MAX_BODY_BYTES => Err(LogError::TooLarge),
            Some(trouble) if is_over || self.settings.when_full == WhenFull::Deny => Err(trouble.clone()),
            _ if is_over => Err(LogError::Full),
            _ => Ok(()),
        }
    }

    pub fn push(&self, queue: &mut Queue, bytes: usize, record: Box<MakeBody>) {
        if queue.records.is_empty() {
            self.wake.notify_one();
        }
        queue.end_gap();
        queue.bytes += bytes;
        queue.records.push(record);
    }
}
