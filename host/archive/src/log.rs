//! What the rest of the process sees of the log: a queue that never blocks.

use std::fs;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use attrium_model::Problem;
use attrium_system::clock;
use attrium_system::sync::lock;
use serde::Serialize;

use crate::folder::Folder;
use crate::metrics;
use crate::queue::{LogError, MAX_BODY_BYTES, MakeBody, Settings, Shared, WhenFull, body};
use crate::redaction::Redactor;
use crate::shipper::{Destination, Shipper};
use crate::writer::LogWriter;

/// How many processes may keep logs in one state folder.
const MAX_LOGS: u32 = 64;

/// A handle on the log, which is cheap to clone. The default one is turned off, and discards every record.
#[derive(Clone, Default)]
pub struct Log {
    shared: Option<Arc<Shared>>,
    thread: Arc<Mutex<Option<JoinHandle<()>>>>,
}

/// A log's folder that this process has to itself.
struct Claimed {
    folder: Folder,
    key_file: PathBuf,
    lock: File,
}

/// Claims the first of the state folder's logs that no other process has.
fn claim_folder(state: &Path) -> Result<Claimed, Problem> {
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
            Ok(()) => return Ok(Claimed { folder: Folder(folder), key_file: key, lock }),
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
    }
    Err(Problem::in_file(state, format_args!("the limit of {MAX_LOGS} processes already keep logs here")))
}

impl Log {
    /// Continues the log in the state folder, or begins one. `start` holds the members of its first record.
    pub fn open(
        settings: Settings,
        archiver: Option<Destination>,
        start: &impl Serialize,
    ) -> Result<Self, Problem> {
        let Claimed { folder, key_file, lock } = claim_folder(&settings.state)?;
        let (mut writer, crash) = LogWriter::open(folder.clone(), &key_file, &settings.label, lock)?;
        tracing::info!(name = writer.key().name(), folder = %folder.0.display(), "keeping a decision log");
        // The start is written at once. Until it is on the disk, a crash would pass for the last clean stop.
        writer
            .begin([crash, body("start", clock::unix_millis(), start)].concat(), &settings)
            .map_err(|error| Problem::in_file(&folder.0, error))?;
        let shipped = if archiver.is_some() { 0 } else { u64::MAX };
        let shared = Arc::new(Shared::new(settings, writer.head().clone(), shipped));
        metrics::register();
        if let Some(archiver) = archiver {
            tokio::spawn(Shipper::new(archiver, folder, writer.key().clone(), shared.clone()).run());
        }
        let writing = shared.clone();
        let thread = std::thread::Builder::new()
            .name("log".into())
            .spawn(move || writer.run(&writing))
            .map_err(Problem::new)?;
        Ok(Self { shared: Some(shared), thread: Arc::new(Mutex::new(Some(thread))) })
    }

    pub fn is_enabled(&self) -> bool {
        self.shared.is_some()
    }

    /// What keeps secrets out of records, or `None` if the log is off.
    pub fn redactor(&self) -> Option<&Redactor> {
        self.shared.as_ref().map(|shared| &shared.settings.redactor)
    }

    /// Records something that is about to be done. If this fails, the caller must not do it.
    pub fn try_append(&self, kind: &str, members: &impl Serialize) -> Result<(), LogError> {
        if !self.is_enabled() {
            return Ok(());
        }
        let body = body(kind, clock::unix_millis(), members);
        self.offer(body.len(), Box::new(|_| body))
    }

    /// As [`Self::try_append`], for a record of about `bytes` whose [`body`] is made on the log's thread, where
    /// many are made faster in a row. One that might be over the limit is made here, so that it can be refused.
    pub fn try_append_with(
        &self,
        bytes: usize,
        make: impl FnOnce(&Redactor) -> Vec<u8> + Send + 'static,
    ) -> Result<(), LogError> {
        match self.redactor().filter(|_| bytes > MAX_BODY_BYTES / 128) {
            Some(redactor) => {
                let body = make(redactor);
                self.offer(body.len(), Box::new(|_| body))
            }
            None => self.offer(bytes, Box::new(make)),
        }
    }

    fn offer(&self, bytes: usize, record: Box<MakeBody>) -> Result<(), LogError> {
        let Some(shared) = &self.shared else { return Ok(()) };
        let mut queue = shared.queue();
        let Err(cause) = shared.check_room(&queue, bytes) else {
            shared.push(&mut queue, bytes, record);
            return Ok(());
        };
        queue.lose(&cause, shared.settings.when_full);
        match shared.settings.when_full {
            WhenFull::Deny => Err(cause),
            WhenFull::Drop => Ok(()),
        }
    }

    /// Checks that an action may go ahead whose record can only be made afterwards. A refusal is counted in the gap.
    pub fn admit(&self) -> Result<(), LogError> {
        let readiness = self.readiness();
        if let (Err(cause), Some(shared)) = (&readiness, &self.shared) {
            shared.queue().lose(cause, WhenFull::Deny);
        }
        readiness
    }

    /// Records something that has been done. Since it cannot be undone, the record may fill the buffer twice over.
    pub fn append(&self, kind: &str, members: &impl Serialize) {
        let Some(shared) = &self.shared else { return };
        let body = body(kind, clock::unix_millis(), members);
        let mut queue = shared.queue();
        let has_room = body.len() <= MAX_BODY_BYTES && queue.bytes < 2 * shared.settings.buffer;
        match shared.check_room(&queue, body.len()) {
            Err(cause) if !has_room => queue.lose(&cause, WhenFull::Drop),
            _ => shared.push(&mut queue, body.len(), Box::new(|_| body)),
        }
    }

    /// Records something that anyone can cause, unless the buffer is half full. So a flood of these denies no action.
    pub fn append_if_idle(&self, kind: &str, members: &impl Serialize) {
        let Some(shared) = &self.shared else { return };
        let body = body(kind, clock::unix_millis(), members);
        let mut queue = shared.queue();
        match shared.check_room(&queue, body.len()) {
            Err(cause) => queue.lose(&cause, WhenFull::Drop),
            Ok(()) if queue.bytes > shared.settings.buffer / 2 => queue.lose(&LogError::Full, WhenFull::Drop),
            Ok(()) => shared.push(&mut queue, body.len(), Box::new(|_| body)),
        }
    }

    /// Blocks while the buffer of a working log is over half full. Call it between the records of a large write.
    pub fn wait_for_room(&self) {
        let is_busy = |shared: &Arc<Shared>| {
            let queue = shared.queue();
            queue.trouble.is_none() && !queue.is_closed && queue.bytes > shared.settings.buffer / 2
        };
        while self.shared.as_ref().is_some_and(is_busy) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Fails if the log would deny an action now.
    pub fn readiness(&self) -> Result<(), LogError> {
        match &self.shared {
            Some(shared) if shared.settings.when_full == WhenFull::Deny => {
                shared.check_room(&shared.queue(), 0)
            }
            _ => Ok(()),
        }
    }

    /// Writes what is queued, and gives the archiver a moment to take it.
    pub async fn close(&self) {
        let Some(shared) = &self.shared else { return };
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
        let thread = lock(&self.thread).take();
        tokio::task::spawn_blocking(|| thread.map(JoinHandle::join)).await.ok();
        for _ in 0..100 {
            if shared.shipped.load(std::sync::atomic::Ordering::SeqCst) < shared.head.borrow().size {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }
}
