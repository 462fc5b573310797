//! Feeds a file of any size into a transaction, a chunk at a time.

use std::ops::ControlFlow;
use std::time::Duration;

use attrium_authority::errors::too_many_names;
use attrium_coherence::MAX_NAMES;
use attrium_model::Problem;
use attrium_store::{Duplicate, Names, Transaction};
use attrium_system::DataFile;
use tokio::sync::mpsc;

use super::entry::{Defaults, Entry};
use super::reading::read;

/// A chunk is full at this many entities, or this many bytes.
const CHUNK_ENTITIES: usize = 1000;
const CHUNK_BYTES: usize = 4 << 20;
/// How often the transaction is kept alive while the reader is slow.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);

/// A chunk, or `None` at the end of the file.
type Chunk = Result<Option<Vec<Entry>>, Problem>;

/// A file on its way into a transaction. Another thread reads ahead.
pub struct Chunks {
    source: DataFile,
    chunks: mpsc::Receiver<Chunk>,
    /// The names in the chunks so far.
    names: Names,
}

fn send_chunks(file: &DataFile, defaults: &Defaults, sender: &mpsc::Sender<Chunk>) {
    let mut chunk = Vec::new();
    let mut bytes = 0;
    let outcome = read(file, defaults, |entry| {
        bytes += entry.attributes.size();
        chunk.push(entry);
        if chunk.len() >= CHUNK_ENTITIES || bytes >= CHUNK_BYTES {
            bytes = 0;
            if sender.blocking_send(Ok(Some(std::mem::take(&mut chunk)))).is_err() {
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    });
    if sender.blocking_send(outcome.map(|()| Some(chunk))).is_ok() {
        sender.blocking_send(Ok(None)).ok();
    }
}

impl Chunks {
    pub fn start(source: DataFile, defaults: Defaults) -> Self {
        let (sender, chunks) = mpsc::channel(2);
        let file = source.clone();
        tokio::task::spawn_blocking(move || send_chunks(&file, &defaults, &sender));
        Self { source, chunks, names: Names::new() }
    }

    /// The next entities, whose names the transaction now owns. A chunk is never empty.
    pub async fn next(&mut self, transaction: &mut Transaction) -> Result<Option<Vec<Entry>>, Problem> {
        let failed = |cause: &dyn std::fmt::Display| Problem::in_file(&self.source.name, cause);
        loop {
            transaction.keep_alive().await.map_err(|error| failed(&error))?;
            let Ok(chunk) = tokio::time::timeout(KEEP_ALIVE_INTERVAL, self.chunks.recv()).await else {
                continue;
            };
            let Some(mut entries) = chunk.ok_or_else(|| failed(&"reading it failed"))?? else {
                return Ok(None);
            };
            let mut names = Names::new();
            for entry in &entries {
                entry.note_names(&mut names).map_err(|cause| self.source.problem(entry.line, cause))?;
            }
            for (type_name, names) in names {
                let known = self.names.entry(type_name.clone()).or_default();
                let new: Vec<&str> = names.difference(known).map(String::as_str).collect();
                if !transaction.own(&type_name, &new, MAX_NAMES).await.map_err(|error| failed(&error))? {
                    return Err(failed(&too_many_names()));
                }
                known.extend(names);
            }
            entries.retain(Entry::is_entity);
            if !entries.is_empty() {
                return Ok(Some(entries));
            }
        }
    }

    /// The fault in the file when the store finds that one of `entries` has come before.
    pub fn describe_duplicate(&self, entries: &[Entry], duplicate: Duplicate) -> Problem {
        let entry = entries.get(duplicate.0);
        let (line, key) = entry.map(|entry| (entry.line, entry.key.to_string())).unwrap_or_default();
        self.source.problem(line, format_args!("{key} is listed a second time")).help("merge the two entries")
    }
}
