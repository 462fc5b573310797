//! The thread that writes a process's log: batches, rotation and expiry.

use std::fs::File;
use std::path::Path;
use std::sync::PoisonError;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{fs, io};

use attrium_model::Problem;
use attrium_system::clock;
use serde_json::json;

use crate::appender::Appender;
use crate::folder::{ARCHIVER_KEY, CHECKPOINT, Folder, KEY, RECEIPT};
use crate::keys::{Checkpoint, PrivateKey, PublicKey};
use crate::metrics;
use crate::queue::{LogError, Settings, Shared, body};
use crate::tree::Tree;

/// How long records gather before they are written, and so about how many a crash can lose.
const BATCH_TIME: Duration = Duration::from_millis(50);
/// How often old segments are looked for.
const TIDY_TIME: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(86_400);

pub struct LogWriter {
    appender: Appender,
    key: PrivateKey,
    /// Bodies that have left the queue, and are not yet on the disk.
    held: Vec<u8>,
    /// Whether the last segment holds any record besides its header.
    is_used: bool,
    /// The size of all segments.
    bytes: u64,
    tidy_at: Duration,
    _lock: File,
}

impl LogWriter {
    /// Opens or begins a log. Also returns the body of a `gap` record if the log was not closed, and else nothing.
    pub fn open(
        folder: Folder,
        key_file: &Path,
        label: &str,
        lock: File,
    ) -> Result<(Self, Vec<u8>), Problem> {
        let failed = |error| Problem::in_file(&folder.0, error);
        if !folder.is_log() {
            let key = PrivateKey::create(key_file, label)?;
            fs::remove_file(folder.file(RECEIPT)).ok();
            folder.put_start(&key, &key.public, 0).map_err(failed)?;
            folder.put(CHECKPOINT, &key.checkpoint(&Tree::default(), false).note).map_err(failed)?;
            folder.put(KEY, &format!("{}\n", key.public)).map_err(failed)?;
        }
        // Continuing a log that fails its checks would sign whatever was done to it.
        let refuse = |problem: Problem| {
            problem.help(format_args!(
                "the log cannot go on; move {} away to begin a new one",
                folder.0.display()
            ))
        };
        let key = PrivateKey::read(key_file).map_err(refuse)?;
        let (appender, unsigned) = Appender::open(folder.clone()).map_err(refuse)?;
        if key.public != appender.key || folder.file(ARCHIVER_KEY).exists() {
            return Err(refuse(Problem::in_file(key_file, "this is not the log's key")));
        }
        let aside = (!unsigned.is_empty())
            .then(|| format!("unsigned-{}-{}.txt", appender.head.size, clock::unix_millis()));
        if let Some(name) = &aside {
            fs::write(folder.file(name), &unsigned).map_err(failed)?;
        }
        let mut crash = Vec::new();
        if aside.is_some() || (appender.head.size > 0 && !ends_with_stop(&appender).map_err(failed)?) {
            tracing::warn!("the log was not closed, so its last records may be lost");
            crash = body(
                "gap",
                clock::unix_millis(),
                &json!({"cause": "the log was not closed", "unsigned": aside}),
            );
        }
        let writer = Self {
            appender,
            key,
            held: Vec::new(),
            is_used: true,
            bytes: 0,
            tidy_at: Duration::ZERO,
            _lock: lock,
        };
        Ok((writer, crash))
    }

    /// Writes the first records at once, whatever the log's size.
    pub fn begin(&mut self, bodies: Vec<u8>, settings: &Settings) -> io::Result<()> {
        self.held = bodies;
        while !self.held.is_empty() {
            self.commit(settings, false, clock::unix_millis())?;
        }
        Ok(())
    }

    pub fn key(&self) -> &PublicKey {
        &self.key.public
    }

    pub fn head(&self) -> &Checkpoint {
        &self.appender.head
    }

    pub fn run(mut self, shared: &Shared) {
        loop {
            let mut queue = shared.queue();
            if self.held.is_empty() {
                queue = shared
                    .wake
                    .wait_timeout_while(queue, TIDY_TIME, |queue| queue.is_idle())
                    .unwrap_or_else(PoisonError::into_inner)
                    .0;
            }
            if !queue.is_closed && (queue.trouble.is_some() || queue.bytes < shared.settings.buffer / 8) {
                drop(queue);
                std::thread::sleep(BATCH_TIME);
                queue = shared.queue();
            }
            let is_last = queue.is_closed;
            let records = if self.held.is_empty() || is_last { queue.take() } else { Vec::new() };
            drop(queue);
            for make in records {
                self.held.extend(make(&shared.settings.redactor));
            }
            self.is_used |= !self.held.is_empty();

            let trouble = self.write(shared, is_last).err().map(|error| LogError::Unwritable(error.into()));
            let earlier = std::mem::replace(&mut shared.queue().trouble, trouble.clone());
            match (earlier, &trouble) {
                (_, Some(cause)) if is_last => tracing::error!(
                    "{} records are lost: {cause}",
                    self.held.split(|byte| *byte == b'\n').count() - 1
                ),
                (None, Some(cause)) => tracing::error!("{cause}"),
                (Some(_), None) => tracing::info!("the log is being written again"),
                _ => {}
            }
            metrics::BLOCKED.set(trouble.is_some().into());
            if is_last {
                return;
            }
        }
    }

    /// Writes all that is held, expiring and rotating segments as needed. The last batch may go past `log.size`.
    fn write(&mut self, shared: &Shared, is_last: bool) -> io::Result<()> {
        let settings = &shared.settings;
        loop {
            let shipped = shared.shipped.load(Ordering::SeqCst);
            if !is_last && (self.bytes >= settings.size || self.tidy_at <= clock::now()) {
                self.expire(settings, shipped)?;
            }
            if self.bytes >= settings.size && shipped < self.appender.head.size && !is_last {
                return Err(io::Error::other(
                    "it has reached `log.size`, and the archiver has yet to take it",
                ));
            }
            let now = clock::unix_millis();
            let is_old =
                self.is_used && now - self.appender.opened > DAY.min(settings.keep / 4).as_millis() as i64;
            if self.held.is_empty() && (is_last || !is_old) {
                return Ok(());
            }
            self.commit(settings, is_old, now)?;
            shared.head.send_replace(self.appender.head.clone());
        }
    }

    /// Writes as much as goes into one segment.
    fn commit(&mut self, settings: &Settings, is_old: bool, now: i64) -> io::Result<()> {
        let segment_size = settings.segment_size.min(settings.size / 4);
        let length = self
            .appender
            .segment
            .as_ref()
            .map(|(_, length)| *length)
            .filter(|length| *length < segment_size && !is_old);
        let mut chain = self.appender.chain.clone();
        let mut lines = Vec::with_capacity(self.held.len() * 9 / 8);
        let mut taken = 0;
        if length.is_none() {
            chain.write_header(&self.key, now, &mut lines);
        }
        for end in memchr::memchr_iter(b'\n', &self.held) {
            chain.write(self.held.get(taken..end).unwrap_or_default(), &mut lines);
            taken = end + 1;
            if length.unwrap_or(0) + lines.len() as u64 >= segment_size {
                break;
            }
        }
        let head = self.key.checkpoint(&chain.tree, false);
        let before = self.appender.head.size;
        self.appender.append(length.is_none(), &lines, chain, head)?;
        if length.is_none() {
            self.appender.opened = now;
            self.is_used = taken > 0;
        }
        self.held.drain(..taken);
        self.bytes += lines.len() as u64;
        metrics::RECORDS.inc_by(self.appender.head.size - before);
        Ok(())
    }

    /// Removes the oldest segments that are past the log's age or size, once the archiver has them.
    fn expire(&mut self, settings: &Settings, shipped: u64) -> io::Result<()> {
        let mut segments = self.appender.folder.segments()?;
        segments.retain(|segment| segment.first < self.appender.head.size);
        let mut bytes = segments.iter().map(|segment| segment.bytes).sum::<u64>();
        let mut gone = 0;
        for (oldest, next) in segments.iter().zip(segments.iter().skip(1)) {
            let is_old = oldest.modified.elapsed().is_ok_and(|age| age > settings.keep);
            if next.first > shipped || !(is_old || bytes >= settings.size) {
                break;
            }
            bytes -= oldest.bytes;
            gone += 1;
        }
        if let Some(first) = segments.get(gone).map(|segment| segment.first).filter(|_| gone > 0) {
            self.appender.folder.put_start(&self.key, &self.key.public, first)?;
            segments.iter().take(gone).try_for_each(|segment| fs::remove_file(&segment.path))?;
            self.held.extend(body("expiry", clock::unix_millis(), &json!({"before": first})));
        }
        self.bytes = bytes;
        self.tidy_at = clock::now() + TIDY_TIME;
        metrics::BYTES.set(bytes.cast_signed());
        metrics::UNSHIPPED.set(self.appender.head.size.saturating_sub(shipped).cast_signed());
        Ok(())
    }
}

fn ends_with_stop(appender: &Appender) -> io::Result<bool> {
    use std::io::{Read, Seek, SeekFrom};
    const END: &[u8] = b"Z\",\"kind\":\"stop\",\"clean\":true}\n";
    let Some((path, length)) = &appender.segment else { return Ok(false) };
    let mut file = File::open(path)?;
    let mut end = [0; END.len()];
    file.seek(SeekFrom::Start(length.saturating_sub(END.len() as u64)))?;
    file.read_exact(&mut end).map(|()| end == END)
}
