//! Records the reads and writes that the authority is told of, as a trace for `attrium simulate`.
//!
//! Ids and set names are hashed under a key that is never kept. A trace has no gaps: if the disk
//! cannot keep up, or the file is full, recording ends.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use attrium_coherence::{Item, SessionId};
use sha2::{Digest, Sha256};

/// The most rows that a trace may have, which is as many as `attrium simulate` reads.
pub const MAX_TRACE_ROWS: u64 = 20_000_000;
/// How many events may wait for the file.
const QUEUE: usize = 1 << 16;

pub enum Event {
    Reads {
        sidecar: SessionId,
        count: u32,
    },
    Write {
        subscribers: Vec<SessionId>,
    },
    /// Reads that came before a write which is already in the queue.
    Ack {
        sidecar: SessionId,
        count: u32,
    },
}

/// An item, with its names hashed.
struct HashedItem {
    key: u64,
    set: u64,
    size: usize,
}

pub struct TraceRecorder {
    secret: [u8; 32],
    events: SyncSender<(HashedItem, Event)>,
    writer: JoinHandle<()>,
}

impl TraceRecorder {
    /// Starts a new file. A write's row waits up to `lease` for the reads that came before it.
    pub fn create(path: &Path, lease: Duration) -> io::Result<Self> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(io::Error::other)?;
        let file = File::create_new(path)?;
        let (events, queue) = sync_channel(QUEUE);
        let rows = Rows { file: BufWriter::new(file), written: 0, held: VecDeque::new() };
        let write = move || {
            if let Err(error) = rows.run(&queue, lease) {
                tracing::warn!("the trace ends here: {error}");
            }
        };
        Ok(Self { secret, events, writer: std::thread::Builder::new().name("trace".into()).spawn(write)? })
    }

    /// Returns false once recording has ended.
    pub(crate) fn record(&self, item: Item<'_>, event: Event) -> bool {
        let hash = |text: &str| {
            let digest = Sha256::new()
                .chain_update(self.secret)
                .chain_update(item.set)
                .chain_update([0xff])
                .chain_update(text);
            u64::from_le_bytes(digest.finalize().first_chunk().copied().unwrap_or_default())
        };
        let sent = self
            .events
            .try_send((HashedItem { key: hash(item.key.id()), set: hash(""), size: item.size }, event));
        if matches!(sent, Err(std::sync::mpsc::TrySendError::Full(_))) {
            tracing::warn!("the trace ends here: the disk is not keeping up");
        }
        sent.is_ok()
    }

    /// Blocks until all is in the file.
    pub(crate) fn finish(self) {
        drop(self.events);
        self.writer.join().ok();
    }
}

/// Rows that are not yet written: some reads, and perhaps a write after them.
struct PendingRows {
    item: HashedItem,
    reads: Vec<(SessionId, u32)>,
    /// For a write: when it was, and the subscribers who have yet to report.
    write: Option<(Instant, BTreeSet<SessionId>)>,
}

struct Rows {
    file: BufWriter<File>,
    written: u64,
    held: VecDeque<PendingRows>,
}

impl Rows {
    fn run(mut self, queue: &Receiver<(HashedItem, Event)>, lease: Duration) -> io::Result<()> {
        writeln!(self.file, "op,key,reader,size,set")?;
        loop {
            match queue.recv_timeout(Duration::from_millis(100)) {
                Ok((item, event)) => self.hold(item, event),
                Err(RecvTimeoutError::Timeout) => self.file.flush()?,
                Err(RecvTimeoutError::Disconnected) => {
                    return self.release(Duration::ZERO).and_then(|()| self.file.flush());
                }
            }
            self.release(lease)?;
        }
    }

    fn hold(&mut self, item: HashedItem, event: Event) {
        let (reads, write) = match event {
            Event::Reads { sidecar, count } => (vec![(sidecar, count)], None),
            Event::Write { subscribers } => {
                (Vec::new(), Some((Instant::now(), subscribers.into_iter().collect())))
            }
            Event::Ack { sidecar, count } => {
                let writes = self.held.iter_mut().filter(|held| held.item.key == item.key);
                let mut awaiting =
                    writes.filter_map(|held| held.write.as_mut()?.1.remove(&sidecar).then_some(held));
                if let Some(held) = awaiting.next() {
                    held.reads.push((sidecar, count));
                }
                return;
            }
        };
        self.held.push_back(PendingRows { item, reads, write });
    }

    /// Writes the oldest rows, up to a write that has waited for its subscribers for less than `patience`.
    fn release(&mut self, patience: Duration) -> io::Result<()> {
        let complete = |held: &mut PendingRows| {
            held.write.as_ref().is_none_or(|(at, awaited)| awaited.is_empty() || at.elapsed() >= patience)
        };
        while let Some(PendingRows { item: HashedItem { key, set, size }, reads, write }) =
            self.held.pop_front_if(complete)
        {
            let readers = reads
                .into_iter()
                .flat_map(|(sidecar, count)| std::iter::repeat_n(Some(sidecar), count as usize));
            for reader in readers.chain(write.map(|_| None)) {
                self.written += 1;
                match reader {
                    _ if self.written > MAX_TRACE_ROWS => {
                        return Err(io::Error::other(format!("it has {MAX_TRACE_ROWS} rows")));
                    }
                    Some(sidecar) => writeln!(self.file, "read,k{key:016x},s{sidecar},{size},t{set:016x}")?,
                    None => writeln!(self.file, "write,k{key:016x},,{size},t{set:016x}")?,
                }
            }
        }
        Ok(())
    }
}
