//! Loads a project's data folder into the store: all of it, or none.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use attrium_authority::errors::too_many_names;
use attrium_coherence::{MAX_NAMES, digest};
use attrium_model::Problem;
use attrium_store::{Names, Seed, Store};
use attrium_system::{DataFile, text};
use sha2::{Digest, Sha256};

use crate::files;
use crate::files::chunks::Chunks;
use crate::files::entry::{Defaults, Entry, KindSource};
use crate::files::opa;

/// How often the transaction is kept alive while a file is slow to read.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);

/// The entity files of a data folder.
pub struct SeedFiles {
    folders: Vec<PathBuf>,
    files: Vec<PathBuf>,
    digest: String,
    kinds: KindSource,
}

/// Which stores a seeding applies to.
#[derive(Clone, Copy, PartialEq)]
pub enum SeedMode {
    /// Only one that has never been written to.
    IfNew,
    Always,
}

#[derive(Default)]
pub struct SeedReport {
    pub written: u64,
    /// Entities that an earlier seeding wrote, and that the files no longer list.
    pub removed: u64,
    /// What was doubtful in the files.
    pub warnings: Vec<Problem>,
}

impl SeedFiles {
    /// Lists the files of some folders. One that is not there holds nothing. One that cannot be read whole is an error,
    /// since the missing part might be a block list.
    pub fn find(folders: &[PathBuf], kinds: KindSource) -> Result<Self, Problem> {
        let mut files = Vec::new();
        let mut digest = Sha256::new();
        for folder in folders.iter().filter(|folder| folder.symlink_metadata().is_ok()) {
            for file in text::files_in(folder)?.into_iter().filter(|file| !text::is_note(file)) {
                if !files::is_known(&file) {
                    return Err(Problem::in_file(
                        &file,
                        "only *.json, *.jsonl and *.csv files hold entities",
                    )
                    .help("convert it, or move it away"));
                }
                digest.update(file.strip_prefix(folder).unwrap_or(&file).as_os_str().as_encoded_bytes());
                hash(&file, &mut digest).map_err(|error| Problem::in_file(&file, error))?;
                files.push(file);
            }
        }
        let known = OnceLock::new();
        let kinds = Arc::new(move || known.get_or_init(&*kinds).clone());
        Ok(Self { folders: folders.into(), files, digest: hex::encode(digest.finalize()), kinds })
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// The digest of the files' names and bytes.
    pub fn digest(&self) -> &str {
        &self.digest
    }

    /// Applies what has changed in the files since they last seeded the store. An entry that has not changed is left
    /// alone, so a later revocation stands.
    ///
    /// This runs before an authority starts, or in a process that has none, and so not through a commit pipeline.
    /// Replicas hear of it through PostgreSQL, and the lock on a SQLite store keeps any authority out.
    pub async fn seed(&self, store: &Store, mode: SeedMode) -> Result<SeedReport, Problem> {
        let failed = |error| Problem::new(format_args!("cannot write to the store: {error}"));
        let data_files = self.files.iter().map(|file| DataFile::new(file)).collect::<Result<Vec<_>, _>>()?;
        let mut transaction = store.begin().await.map_err(failed)?;
        let version = transaction.next_version();
        if mode == SeedMode::IfNew && version > 1 {
            return Ok(SeedReport::default());
        }
        let mut written = 0;
        let mut warnings = Vec::new();
        for file in data_files {
            let guess = file.guess.as_ref().map(Problem::new);
            warnings.extend(guess.map(|guess| guess.help("if that is wrong, save it as UTF-8").warning()));
            let defaults = self.defaults(&file.name, transaction.names().await.map_err(failed)?);
            let mut chunks = Chunks::start(file.clone(), defaults, None);
            loop {
                transaction.keep_alive().await.map_err(failed)?;
                let Ok(chunk) = tokio::time::timeout(KEEP_ALIVE_INTERVAL, chunks.next()).await else {
                    continue;
                };
                let Some(entries) = chunk? else { break };
                let seed = |Entry { key, attributes, .. }: &Entry| Seed {
                    digest: digest(attributes),
                    key: key.clone(),
                    attributes: attributes.clone(),
                };
                let seeded = transaction
                    .seed(version, &Vec::from_iter(entries.iter().map(seed)))
                    .await
                    .map_err(failed)?;
                written += seeded.map_err(|duplicate| chunks.describe_duplicate(&entries, duplicate))? as u64;
            }
            let owned = transaction.own(chunks.names(), MAX_NAMES).await.map_err(failed)?;
            owned.ok_or_else(|| Problem::in_file(&file.name, too_many_names()))?;
            warnings.extend(file.take_warnings());
        }
        let removed = transaction.finish_seed(version, &self.digest).await.map_err(failed)?;
        transaction.commit().await.map_err(failed)?;
        Ok(SeedReport { written, removed, warnings })
    }

    /// Passes on each entity as a seeding would read it, with its file. This blocks.
    pub fn read_each(&self, mut take: impl FnMut(&Path, &Entry)) -> Result<(), Problem> {
        let mut names = Names::new();
        for path in &self.files {
            files::read(&DataFile::new(path)?, &self.defaults(path, names.clone()), |entry| {
                if entry.note_names(&mut names).is_ok() && entry.is_entity() {
                    take(path, &entry);
                }
                ControlFlow::Continue(())
            })?;
        }
        Ok(())
    }

    /// As in an OPA bundle, `data.json` has all types, and `TYPE/data.json` has one. No other file is such a document,
    /// since nothing would say whether its first names are types or ids.
    fn defaults(&self, file: &Path, names: Names) -> Defaults {
        let defaults =
            Defaults { names, kinds: self.kinds.clone(), may_be_document: false, ..Defaults::default() };
        let within = self.folders.iter().find_map(|folder| file.strip_prefix(folder).ok()).unwrap_or(file);
        let is_document = || DataFile::new(file).is_ok_and(|file| opa::is_document(&file));
        match Vec::from_iter(within.iter().filter_map(|part| part.to_str()))[..] {
            [opa::FILE_NAME] => Defaults { may_be_document: true, ..defaults },
            [type_name, opa::FILE_NAME] if is_document() => {
                Defaults { may_be_document: true, type_name: Some(type_name.into()), ..defaults }
            }
            _ => defaults,
        }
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
