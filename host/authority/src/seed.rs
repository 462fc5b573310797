//! Loads a project's data folder into the store: all of it, or none.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use attrium_coherence::digest;
use attrium_model::{Problem, Source, text};
use attrium_store::{Seed, Store};
use sha2::{Digest, Sha256};

use crate::files::{self, Chunks, Defaults, Entry};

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

impl Data {
    /// A folder that is not there holds nothing. One that is there and cannot be read whole is an
    /// error: what is missing might be a block list.
    pub fn find(folder: &Path) -> Result<Self, Problem> {
        let mut files = if folder.symlink_metadata().is_ok() { text::files_in(folder)? } else { Vec::new() };
        files.retain(|file| !text::is_note(file));
        let mut digest = Sha256::new();
        for file in &files {
            if !files::is_known(file) {
                return Err(Problem::in_file(file, "only *.json, *.jsonl and *.csv files hold entities")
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
    /// changed is left alone, so a later revocation stands. Only replicas hear of it, so no authority may
    /// be running on SQLite. With `if_new`, a store that was ever written to is left alone.
    pub async fn seed(&self, store: &Store, if_new: bool) -> Result<Seeded, Problem> {
        let failed = |error| Problem::new(format_args!("cannot write to the store: {error}"));
        let sources = self.files.iter().map(|file| Source::new(file)).collect::<Result<Vec<_>, _>>()?;
        let mut transaction = store.begin().await.map_err(failed)?;
        let version = transaction.next_version().await.map_err(failed)?;
        if if_new && version > 1 {
            return Ok(Seeded { written: 0, removed: 0 });
        }
        let mut written = 0;
        for source in sources {
            source
                .guess
                .iter()
                .for_each(|guess| tracing::warn!("{guess}; if that is wrong, save it as UTF-8"));
            let mut chunks = Chunks::start(
                source,
                Defaults { type_name: None, names: transaction.names().await.map_err(failed)? },
            );
            while let Some(entries) = chunks.next(&mut transaction).await? {
                let seed = |Entry { key, attributes, .. }: &Entry| Seed {
                    digest: digest(attributes),
                    key: key.clone(),
                    attributes: attributes.clone(),
                };
                let seeded = transaction
                    .seed(version, &Vec::from_iter(entries.iter().map(seed)))
                    .await
                    .map_err(failed)?;
                written += seeded.map_err(|at| chunks.repeated(entries.get(at)))? as u64;
            }
        }
        let removed = transaction.finish_seed(version, &self.digest).await.map_err(failed)?;
        transaction.commit().await.map_err(failed)?;
        Ok(Seeded { written, removed })
    }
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
