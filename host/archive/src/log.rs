//! What the rest of the process sees of the log: a queue that never blocks.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use attrium_model::{Problem, clock, text};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::chain::begin_body;
use crate::folder::Folder;
use crate::keys::Checkpoint;
use crate::redaction::Redactor;
use crate::scribe::Scribe;
use crate::shipper::{Destination, Shipper};
use crate::{MAX_RECORD_BYTES, metrics};

/// How many processes may keep logs in one state folder.
const MAX_LOGS: u32 = 64;
/// Room in a line for its number and its link.
const MAX_BODY_BYTES: usize = MAX_RECORD_BYTES - 64;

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
    pub buffer: usize,
    pub segment_size: u64,
    pub size: u64,
    pub keep: Duration,
    pub archiver: Option<Destination>,
}

/// Something could not be recorded, and so must not be done.
#[derive(Debug, PartialEq, Eq)]
pub struct Full(pub String);

/// It is cheap to clone. The default one is off, and takes anything.
#[derive(Clone, Default)]
pub struct Log(Option<Arc<Shared>>);

pub(crate) struct Shared {
    pub settings: Settings,
    queue: Mutex<Queue>,
    pub wake: Condvar,
    pub head: watch::Sender<Checkpoint>,
    /// How many records may expire, since the archiver has them or there is none.
    pub shipped: AtomicU64,
    scribe: Mutex<Option<JoinHandle<()>>>,
}

type Later = dyn FnOnce(&Redactor) -> Vec<u8> + Send;

#[derive(Default)]
pub(crate) struct Queue {
    records: Vec<Box<Later>>,
    /// About how much memory they take.
    pub bytes: usize,
    /// Why nothing can be written at present.
    pub trouble: Option<String>,
    pub is_closed: bool,
    gap: Option<Gap>,
}

#[derive(Serialize)]
struct Gap {
    cause: String,
    /// What went ahead with no record, and what was refused for want of one.
    dropped: u64,
    denied: u64,
    since: String,
}

/// A record's body with its line end, from an object of at least one member.
pub fn body(kind: &str, millis: i64, members: &impl Serialize) -> Vec<u8> {
    let mut body = Vec::with_capacity(1024);
    begin_body(&mut body, kind, millis);
    let brace = body.len();
    serde_json::to_writer(&mut body, members).ok();
    body.get_mut(brace).into_iter().for_each(|brace| *brace = b',');
    if !body.is_ascii() || body.contains(&0x7f) {
        body = text::harmless(&String::from_utf8_lossy(&body)).into_bytes();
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

    pub fn take(&mut self) -> Vec<Box<Later>> {
        self.end_gap();
        self.bytes = 0;
        std::mem::take(&mut self.records)
    }

    pub fn is_idle(&self) -> bool {
        self.records.is_empty() && self.gap.is_none()
    }

    fn lose(&mut self, cause: &str, is_denied: bool) {
        let gap = self.gap.get_or_insert_with(|| {
            tracing::error!("records are being lost: {cause}");
            Gap {
                cause: cause.into(),
                dropped: 0,
                denied: 0,
                since: format!("{:.3}", jiff::Timestamp::now()),
            }
        });
        *if is_denied { &mut gap.denied } else { &mut gap.dropped } += 1;
        metrics::count_lost(is_denied);
    }
}

impl Shared {
    pub fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Why a record of this size cannot be taken.
    fn obstacle<'q>(&self, queue: &'q Queue, bytes: usize) -> Option<&'q str> {
        let is_over = queue.bytes > 0 && queue.bytes + bytes > self.settings.buffer;
        match &queue.trouble {
            _ if queue.is_closed => Some("the log is closed"),
            _ if bytes > MAX_BODY_BYTES => Some("a record is over the limit of 8 MiB"),
            Some(trouble) if is_over || self.settings.when_full == WhenFull::Deny => Some(trouble),
            _ => is_over.then_some("the log cannot keep up"),
        }
    }

    fn push(&self, queue: &mut Queue, bytes: usize, record: Box<Later>) {
        if queue.records.is_empty() {
            self.wake.notify_one();
        }
        queue.end_gap();
        queue.bytes += bytes;
        queue.records.push(record);
    }
}

/// The first of the state folder's logs that no other process has, with its key's file and its lock.
fn take_folder(state: &Path) -> Result<(Folder, PathBuf, File), Problem> {
    for number in 1..=MAX_LOGS {
        let (folder, key) = match number {
            1 => (state.join("log"), state.join("log-key")),
            _ => (state.join("log").join(number.to_string()), state.join(format!("log-key-{number}"))),
        };
        let failed = |error| Problem::in_file(&folder, error);
        let lock = fs::create_dir_all(&folder)
            .and_then(|()| File::create(key.with_extension("lock")))
            .map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => return Ok((Folder(folder), key, lock)),
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
    }
    Err(Problem::in_file(state, format_args!("the limit of {MAX_LOGS} processes already keep logs here")))
}

impl Log {
    /// Goes on with the log in the state folder, or begins one. `start` is what its first record says.
    pub fn open(mut settings: Settings, start: &impl Serialize) -> Result<Self, Problem> {
        let (folder, key, lock) = take_folder(&settings.state)?;
        let (mut scribe, crash) = Scribe::open(folder.clone(), &key, &settings.label, lock)?;
        tracing::info!(name = scribe.key().name(), folder = %folder.0.display(), "keeping a decision log");
        // Until this is on the disk, a crash would pass for the last clean stop.
        scribe
            .begin([crash, body("start", clock::unix_millis(), start)].concat(), &settings)
            .map_err(|error| Problem::in_file(&folder.0, error))?;
        let archiver = settings.archiver.take();
        let shared = Arc::new(Shared {
            queue: Mutex::default(),
            wake: Condvar::new(),
            head: watch::Sender::new(scribe.head().clone()),
            shipped: AtomicU64::new(if archiver.is_some() { 0 } else { u64::MAX }),
            scribe: Mutex::default(),
            settings,
        });
        metrics::register();
        archiver.map(|archiver| {
            tokio::spawn(Shipper::new(archiver, folder, scribe.key().clone(), shared.clone()).run())
        });
        let writing = shared.clone();
        let thread = std::thread::Builder::new()
            .name("log".into())
            .spawn(move || scribe.run(&writing))
            .map_err(Problem::new)?;
        *shared.scribe.lock().unwrap_or_else(PoisonError::into_inner) = Some(thread);
        Ok(Self(Some(shared)))
    }

    /// It is there only if the log is on.
    pub fn redactor(&self) -> Option<&Redactor> {
        self.0.as_ref().map(|shared| &shared.settings.redactor)
    }

    /// Records what is about to be done. After an error, it must not be.
    pub fn ask(&self, kind: &str, millis: i64, members: &impl Serialize) -> Result<(), Full> {
        let body = self.0.as_ref().map(|_| body(kind, millis, members));
        body.map_or(Ok(()), |body| self.offer(body.len(), Box::new(|_| body)))
    }

    /// The same for a record of about `bytes`, whose [`body`] is made on the log's own thread unless
    /// it may be too large. Many are much quicker to make in a row than each between two requests.
    pub fn ask_later(
        &self,
        bytes: usize,
        make: impl FnOnce(&Redactor) -> Vec<u8> + Send + 'static,
    ) -> Result<(), Full> {
        match self.redactor().filter(|_| bytes > MAX_BODY_BYTES / 128) {
            Some(redactor) => {
                let body = make(redactor);
                self.offer(body.len(), Box::new(|_| body))
            }
            None => self.offer(bytes, Box::new(make)),
        }
    }

    fn offer(&self, bytes: usize, record: Box<Later>) -> Result<(), Full> {
        let Some(shared) = &self.0 else { return Ok(()) };
        let mut queue = shared.queue();
        let Some(cause) = shared.obstacle(&queue, bytes).map(String::from) else {
            shared.push(&mut queue, bytes, record);
            return Ok(());
        };
        let is_denied = shared.settings.when_full == WhenFull::Deny;
        queue.lose(&cause, is_denied);
        if is_denied { Err(Full(cause)) } else { Ok(()) }
    }

    /// Whether something may be done whose record can only be made afterwards.
    pub fn admit(&self) -> Result<(), Full> {
        self.readiness()
            .inspect_err(|Full(cause)| self.0.iter().for_each(|shared| shared.queue().lose(cause, true)))
    }

    /// Records what has been done. It may fill the buffer twice over.
    pub fn tell(&self, kind: &str, members: &impl Serialize) {
        let Some(shared) = &self.0 else { return };
        let body = body(kind, clock::unix_millis(), members);
        let mut queue = shared.queue();
        let has_room = body.len() <= MAX_BODY_BYTES && queue.bytes < 2 * shared.settings.buffer;
        match shared.obstacle(&queue, body.len()).map(String::from).filter(|_| !has_room) {
            Some(cause) => queue.lose(&cause, false),
            None => shared.push(&mut queue, body.len(), Box::new(|_| body)),
        }
    }

    /// Blocks while a working log is half full, for one who has many records to tell.
    pub fn pace(&self) {
        let is_busy = |shared: &Arc<Shared>| {
            let queue = shared.queue();
            queue.trouble.is_none() && !queue.is_closed && queue.bytes > shared.settings.buffer / 2
        };
        while self.0.as_ref().is_some_and(is_busy) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// An error if it would deny.
    pub fn readiness(&self) -> Result<(), Full> {
        let Some(shared) = self.0.as_ref().filter(|shared| shared.settings.when_full == WhenFull::Deny)
        else {
            return Ok(());
        };
        shared.obstacle(&shared.queue(), 0).map_or(Ok(()), |cause| Err(Full(cause.into())))
    }

    /// Writes what is queued, and gives the archiver a moment to take it.
    pub async fn close(&self) {
        let Some(shared) = &self.0 else { return };
        {
            let mut queue = shared.queue();
            shared.push(
                &mut queue,
                0,
                Box::new(|_| body("stop", clock::unix_millis(), &serde_json::json!({"clean": true}))),
            );
            queue.is_closed = true;
            shared.wake.notify_one();
        }
        let scribe = shared.scribe.lock().unwrap_or_else(PoisonError::into_inner).take();
        tokio::task::spawn_blocking(|| scribe.map(JoinHandle::join)).await.ok();
        for _ in 0..100 {
            if shared.shipped.load(std::sync::atomic::Ordering::SeqCst) < shared.head.borrow().size {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }
}
