//! Loads a project's data folder into the store: all of it, or none.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use attrium_coherence::{MAX_NAMES, digest};
use attrium_model::{Problem, text};
use attrium_store::{Seed, Store};
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;

use crate::entity_file;
use crate::writer::too_many_names;

/// A chunk goes to the store at this many entities, or this many bytes.
const CHUNK_ENTITIES: usize = 1000;
const CHUNK_BYTES: usize = 4 << 20;

/// The entity files of a data folder.
pub struct Data {
    files: Vec<PathBuf>,
    /// Of their names and bytes.
    pub digest: String,
}

pub struct Seeded {
    pub written: u64,
    /// Entities that an earlier seeding wrote, and that the files no longer list.
    pub removed: u64,
}

#[derive(Default)]
struct Chunk {
    entities: Vec<Seed>,
    lines: Vec<usize>,
    bytes: usize,
}

impl Data {
    /// A folder that is not there holds nothing. One that is there and cannot be read whole is an
    /// error: what is missing might be a block list.
    pub fn find(folder: &Path) -> Result<Self, Problem> {
        let mut files = if folder.symlink_metadata().is_ok() { text::files_in(folder)? } else { Vec::new() };
        files.retain(|file| !text::is_note(file));
        let mut digest = Sha256::new();
        for file in &files {
            if !text::has_extension(file, "json") {
                return Err(Problem::in_file(file, "only *.json files hold entities")
                    .help("convert it, or move it away"));
            }
            digest.update(file.strip_prefix(folder).unwrap_or(file).as_os_str().as_encoded_bytes());
            hash(file, &mut digest).map_err(|error| Problem::in_file(file, error))?;
        }
        Ok(Self { files, digest: hex::encode(digest.finalize()) })
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Applies what has changed in the files since they last seeded the store. An entry that has not
    /// changed is left alone, so a later revocation stands. No sidecar is told, so no authority may be
    /// running on the store.
    pub async fn seed(&self, store: &Store) -> Result<Seeded, Problem> {
        let failed = |error| Problem::new(format_args!("cannot write to the store: {error}"));
        let mut transaction = store.begin().await.map_err(failed)?;
        let version = transaction.next_version().await.map_err(failed)?;
        let mut written = 0;
        for file in &self.files {
            let (sender, mut chunks) = mpsc::channel(2);
            let path = file.clone();
            let reader = tokio::task::spawn_blocking(move || read_chunks(&path, &sender));
            while let Some(Chunk { entities, lines, .. }) = chunks.recv().await {
                let mut names = BTreeMap::<&str, BTreeSet<&str>>::new();
                for Seed { key, attributes, .. } in &entities {
                    names
                        .entry(key.type_name())
                        .or_default()
                        .extend(attributes.iter().map(|attribute| &*attribute.name));
                }
                for (type_name, names) in names {
                    if !transaction.own(type_name, &Vec::from_iter(names), MAX_NAMES).await.map_err(failed)? {
                        return Err(Problem::in_file(file, too_many_names()));
                    }
                }
                written += transaction.seed(version, &entities).await.map_err(failed)?.map_err(|at| {
                    let repeated = entities
                        .get(at)
                        .zip(lines.get(at))
                        .map(|(seed, line)| format!("{line}: {}", seed.key));
                    let message = format!(
                        "{}:{} is listed a second time",
                        file.display(),
                        repeated.unwrap_or_default()
                    );
                    Problem::new(message).help("merge the two entries")
                })? as u64;
            }
            reader.await.map_err(|error| Problem::in_file(file, error))??;
        }
        let removed = transaction.finish_seed(version, &self.digest).await.map_err(failed)?;
        transaction.commit().await.map_err(failed)?;
        Ok(Seeded { written, removed })
    }
}

fn read_chunks(path: &Path, sender: &mpsc::Sender<Chunk>) -> Result<(), Problem> {
    let mut chunk = Chunk::default();
    entity_file::read(path, |entry| {
        chunk.bytes += entry.attributes.size();
        chunk.entities.push(Seed {
            digest: digest(&entry.attributes),
            key: entry.key,
            attributes: entry.attributes,
        });
        chunk.lines.push(entry.line);
        let has_room = chunk.entities.len() < CHUNK_ENTITIES && chunk.bytes < CHUNK_BYTES;
        has_room || sender.blocking_send(std::mem::take(&mut chunk)).is_ok()
    })?;
    if !chunk.entities.is_empty() {
        sender.blocking_send(chunk).ok();
    }
    Ok(())
}

fn hash(path: &Path, digest: &mut Sha256) -> std::io::Result<()> {
    let mut file = BufReader::with_capacity(1 << 16, File::open(path)?);
    while let bytes @ [_, ..] = file.fill_buf()? {
        digest.update(bytes);
        let count = bytes.len();
        file.consume(count);
    }
    Ok(())
}
