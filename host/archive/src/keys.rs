//! Ed25519 keys and checkpoints, in the forms of C2SP's signed-note and tlog-checkpoint.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use attrium_model::{Invalid, Problem};
use attrium_system::disk::Readers;
use attrium_system::{disk, text};
use signed_note::{Note, Signer, StandardSigner, StandardVerifier, Verifier, VerifierList};
use tlog_tiles::Hash;

use crate::tree::{MAX_SIZE, Tree};

const MAX_NOTE_BYTES: u64 = 16 << 10;
/// Marks the checkpoint that ends a segment, so that it cannot pass for the end of the log.
const CONTINUED: &str = "continued\n";

/// Reads a key or a signed note, and undoes what an editor may have done to its spaces and line ends.
pub fn read_note(path: &Path) -> Result<String, Problem> {
    let text = text::read(path, MAX_NOTE_BYTES).map_err(Problem::without_excerpt)?;
    Ok(text.trim().lines().flat_map(|line| [line.trim_end(), "\n"]).collect())
}

#[derive(Clone)]
pub struct PublicKey {
    text: String,
    verifier: StandardVerifier,
}

impl PublicKey {
    /// Parses a key, whose name must be safe to use as a folder's.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let is_fit = |verifier: &StandardVerifier| {
            let name = verifier.name();
            name.len() <= 100 && !name.starts_with('.') && name.chars().all(is_name_character)
        };
        let verifier = StandardVerifier::new(text.trim()).ok().filter(is_fit);
        let verifier =
            verifier.ok_or_else(|| Invalid("this is no public key, as in a log's key.pub".into()))?;
        Ok(Self { text: text.trim().into(), verifier })
    }

    /// Reads a file with one key on each line.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, Problem> {
        let text = text::read(path, 16 << 20).map_err(Problem::without_excerpt)?;
        let lines = text
            .lines()
            .zip(1..)
            .filter(|(line, _)| !line.trim().is_empty() && !line.trim().starts_with('#'));
        lines
            .map(|(line, number)| Self::parse(line).map_err(|cause| Problem::at_line(path, number, 1, cause)))
            .collect()
    }

    pub fn read(path: &Path) -> Result<Self, Problem> {
        Self::parse(&read_note(path)?).map_err(|cause| Problem::in_file(path, cause))
    }

    pub fn name(&self) -> &str {
        self.verifier.name()
    }

    /// The text of a note, if this key has signed it.
    pub(crate) fn open(&self, note: &str) -> Option<String> {
        let note = Note::from_bytes(note.as_bytes()).ok()?;
        note.verify(&VerifierList::new(vec![Box::new(self.verifier.clone())])).ok()?;
        String::from_utf8(note.text().into()).ok()
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

#[derive(Clone)]
pub struct PrivateKey {
    signer: Arc<StandardSigner>,
    pub public: PublicKey,
}

impl PrivateKey {
    /// Makes a key whose name begins with `label`, and saves both halves in a file that only its owner can read.
    pub fn create(path: &Path, label: &str) -> Result<Self, Problem> {
        let label: String =
            label.chars().map(|c| if is_name_character(c) { c } else { '-' }).take(80).collect();
        let mut random = rand_core::OsRng;
        let name = format!(
            "{}-{:012x}",
            label.trim_start_matches('.'),
            rand_core::RngCore::next_u64(&mut random) >> 16
        );
        let (private, public) = signed_note::generate_key(&mut random, &name);
        disk::replace(path, format!("{private}\n{public}\n"), Readers::Owner)
            .map_err(|error| Problem::in_file(path, error))?;
        Self::read(path)
    }

    pub fn read(path: &Path) -> Result<Self, Problem> {
        let parse = |text: &str| {
            let (private, public) = text.split_once('\n')?;
            Some(Self {
                signer: StandardSigner::new(private).ok()?.into(),
                public: PublicKey::parse(public).ok()?,
            })
        };
        let key = parse(&read_note(path)?).filter(|key| key.public.open(&key.sign("test\n")).is_some());
        key.ok_or_else(|| Problem::in_file(path, "this key is damaged"))
    }

    /// Signs lines that this crate wrote, which a note can always hold.
    pub fn sign(&self, text: &str) -> String {
        Note::new(text.as_bytes(), &[]).ok().and_then(|note| self.add_to(note)).unwrap_or_default()
    }

    pub fn countersign(&self, note: &str) -> Option<String> {
        self.add_to(Note::from_bytes(note.as_bytes()).ok()?)
    }

    fn add_to(&self, mut note: Note) -> Option<String> {
        note.add_sigs(&[&*self.signer as &dyn Signer]).ok()?;
        String::from_utf8(note.to_bytes()).ok()
    }

    pub fn checkpoint(&self, tree: &Tree, is_continued: bool) -> Checkpoint {
        let size = tree.size();
        let root = tree.root();
        let text =
            format!("{}\n{size}\n{root}\n{}", self.public.name(), if is_continued { CONTINUED } else { "" });
        Checkpoint { size, root, is_continued, note: self.sign(&text) }
    }
}

/// A signed statement that a log's first `size` records have this root.
#[derive(Clone)]
pub struct Checkpoint {
    pub size: u64,
    pub(crate) root: Hash,
    pub(crate) is_continued: bool,
    pub note: String,
}

impl Checkpoint {
    /// Parses a checkpoint, if it is of this key's log and signed by it.
    pub fn open(note: &str, key: &PublicKey) -> Option<Self> {
        let said = tlog_tiles::Checkpoint::from_reader(&mut key.open(note)?.as_bytes(), false).ok()?;
        let is_continued = said.extension() == CONTINUED;
        (said.origin() == key.name() && said.size() < MAX_SIZE).then(|| Self {
            size: said.size(),
            root: *said.hash(),
            is_continued,
            note: note.into(),
        })
    }

    pub fn read(path: &Path, key: &PublicKey) -> Result<Self, Problem> {
        Self::open(&read_note(path)?, key).ok_or_else(|| {
            Problem::in_file(
                path,
                format_args!("this is no checkpoint that the key `{}` has signed", key.name()),
            )
        })
    }

    /// The name of the log that a file claims to be a checkpoint of.
    pub fn origin(path: &Path) -> Result<String, Problem> {
        Ok(read_note(path)?.lines().next().unwrap_or_default().into())
    }

    /// Whether this is a checkpoint of exactly this tree.
    pub(crate) fn fits(&self, tree: &Tree) -> bool {
        self.size == tree.size() && self.root == tree.root()
    }
}
