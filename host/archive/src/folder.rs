//! The files of one log.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use attrium_model::Problem;
use attrium_system::disk::{self, Readers};

use crate::keys::{PrivateKey, PublicKey, read_note};

pub const KEY: &str = "key.pub";
pub const CHECKPOINT: &str = "checkpoint";
/// Which record is the oldest that must be there, signed by whoever keeps the folder.
pub const START: &str = "start";
/// In an archive, the archiver's key.
pub const ARCHIVER_KEY: &str = "archiver.pub";
/// At a sender, the archiver's last receipt.
pub const RECEIPT: &str = "countersigned";

#[derive(Clone, Debug)]
pub struct Folder(pub PathBuf);

pub struct Segment {
    /// The number of its first record.
    pub first: u64,
    pub path: PathBuf,
    pub bytes: u64,
    pub modified: SystemTime,
}

impl Folder {
    /// The logs in a folder, and in those directly below it.
    pub fn find(root: &Path) -> Result<Vec<Self>, Problem> {
        let entries = match root.read_dir() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries
                .and_then(Iterator::collect::<io::Result<Vec<_>>>)
                .map_err(|error| Problem::in_file(root, error))?,
        };
        let below = entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
        let mut folders: Vec<_> =
            below.map(fs::DirEntry::path).filter(|path| path.is_dir()).chain([root.into()]).collect();
        folders.sort();
        Ok(folders.into_iter().map(Self).filter(Self::is_log).collect())
    }

    /// Whether the folder holds a log. A folder that cannot be listed counts as one, so that its fault is reported.
    pub(crate) fn is_log(&self) -> bool {
        self.file(KEY).exists() || !self.segments().is_ok_and(|segments| segments.is_empty())
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub(crate) fn put(&self, name: &str, text: &str) -> io::Result<()> {
        disk::replace(&self.file(name), text, Readers::Anyone)
    }

    pub(crate) fn segment(&self, first: u64) -> PathBuf {
        self.file(&format!("{first:016}.jsonl"))
    }

    /// Oldest first.
    pub(crate) fn segments(&self) -> io::Result<Vec<Segment>> {
        let mut segments = Vec::new();
        for entry in self.0.read_dir()? {
            let path = entry?.path();
            let first = path
                .file_stem()
                .and_then(|stem| stem.to_str()?.parse().ok())
                .filter(|first| self.segment(*first) == path);
            // A segment may expire while the folder is being listed.
            if let Some((first, found)) = first.and_then(|first| Some((first, path.metadata().ok()?))) {
                segments.push(Segment { first, path, bytes: found.len(), modified: found.modified()? });
            }
        }
        segments.sort_by_key(|segment| segment.first);
        Ok(segments)
    }

    pub(crate) fn put_start(&self, keeper: &PrivateKey, log: &PublicKey, first: u64) -> io::Result<()> {
        self.put(START, &keeper.sign(&format!("{log}\nstart {first}\n")))
    }

    pub(crate) fn start(&self, keeper: &PublicKey, log: &PublicKey) -> Result<u64, Problem> {
        let path = self.file(START);
        let prefix = format!("{log}\nstart ");
        let first =
            keeper.open(&read_note(&path)?).and_then(|text| text.strip_prefix(&prefix)?.trim().parse().ok());
        first.ok_or_else(|| {
            Problem::in_file(&path, format_args!("the key `{}` has not signed this", keeper.name()))
        })
    }
}
