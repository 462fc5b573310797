//! The frames that wait for a connection's writer.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use attrium_system::sync::lock;
use tokio::sync::Notify;
use tokio_util::bytes::Bytes;

pub enum Entry {
    Frame {
        bytes: Bytes,
        may_be_overtaken: bool,
    },
    /// The writer notifies this when it gets here.
    Mark(Arc<Notify>),
    /// The writer closes the connection when it gets here.
    End,
}

impl Entry {
    fn bytes(&self) -> usize {
        if let Self::Frame { bytes, .. } = self { bytes.len() } else { 0 }
    }

    fn may_be_overtaken(&self) -> bool {
        matches!(self, Self::Frame { may_be_overtaken: true, .. } | Self::Mark(_))
    }
}

#[derive(Default)]
pub struct SendQueue {
    waiting: Mutex<Waiting>,
    pushed: Notify,
}

#[derive(Default)]
struct Waiting {
    entries: VecDeque<Entry>,
    bytes: usize,
}

impl SendQueue {
    pub fn bytes(&self) -> usize {
        lock(&self.waiting).bytes
    }

    pub fn push(&self, entry: Entry) {
        self.insert(entry, VecDeque::len);
    }

    /// Puts an entry just after the last one that may not be overtaken.
    pub fn push_early(&self, entry: Entry) {
        self.insert(entry, |entries| {
            entries.iter().rposition(|other| !other.may_be_overtaken()).map_or(0, |at| at + 1)
        });
    }

    fn insert(&self, entry: Entry, place: impl FnOnce(&VecDeque<Entry>) -> usize) {
        let mut waiting = lock(&self.waiting);
        waiting.bytes += entry.bytes();
        let at = place(&waiting.entries);
        waiting.entries.insert(at, entry);
        drop(waiting);
        self.pushed.notify_one();
    }

    pub fn pop(&self) -> Option<Entry> {
        let mut waiting = lock(&self.waiting);
        let entry = waiting.entries.pop_front()?;
        waiting.bytes -= entry.bytes();
        Some(entry)
    }

    /// Returns once something has been pushed since the last call.
    pub async fn until_pushed(&self) {
        self.pushed.notified().await;
    }
}
