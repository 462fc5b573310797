//! Files of entities: JSON, JSON Lines, Cedar's JSON and CSV, read and written an entity at a time.

mod cells;
mod json;
mod table;
mod writing;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use attrium_coherence::MAX_NAMES;
use attrium_model::{Attributes, EntityKey, Invalid, Problem, Source, check_name, text};
use attrium_store::Transaction;
use serde_json::{Map, Value};
use tokio::sync::mpsc;

use crate::writer::too_many_names;
pub use writing::{Format, write};

/// The type of an entry that is no entity: its id is a type, and its `names` are owned for that type.
const NAMES: &str = "__names";
const JSON: [&str; 3] = ["json", "jsonl", "ndjson"];
const TABLES: [&str; 2] = ["csv", "tsv"];
/// A chunk goes to the store at this many entities, or this many bytes.
const CHUNK: (usize, usize) = (1000, 4 << 20);

/// Attribute names, by type.
pub type Names = BTreeMap<String, BTreeSet<String>>;

pub struct Entry {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// The names that it gives as null or leaves empty.
    pub absent: Vec<String>,
    /// The line on which it starts.
    pub line: u64,
}

/// What a file may leave unsaid.
#[derive(Clone, Default)]
pub struct Defaults {
    /// For entities that have none.
    pub type_name: Option<String>,
    /// Names that are in use, whose spelling a header in another case takes.
    pub names: Names,
}

impl Entry {
    fn new(key: EntityKey, properties: Map<String, Value>, line: u64) -> Result<Self, Invalid> {
        let absent =
            properties.iter().filter(|(_, value)| value.is_null()).map(|(name, _)| name.clone()).collect();
        let attributes =
            Attributes::from_properties(properties).map_err(|error| Invalid(format!("in {key}, {error}")))?;
        Ok(Self { key, attributes, absent, line })
    }

    /// Entries that have names owned though no entity has a value for them.
    pub fn owning(type_name: &str, names: &[&String]) -> Result<Vec<Self>, Invalid> {
        let entry = |names: &[&String]| {
            let names = Value::from_iter(names.iter().map(|name| name.as_str()));
            Self::new(EntityKey::new(NAMES, type_name), Map::from_iter([("names".into(), names)]), 0)
        };
        names.chunks(500).map(entry).collect()
    }

    pub fn is_entity(&self) -> bool {
        self.key.type_name() != NAMES
    }

    /// One line of JSON in AuthZEN's form.
    pub fn to_json(&self) -> String {
        let [type_name, id] = [self.key.type_name(), self.key.id()].map(Value::from);
        format!(r#"{{"type":{type_name},"id":{id},"properties":{}}}"#, self.attributes.to_json())
    }

    /// The same for an authority, which needs the nulls for a merge and the line for an error.
    pub fn to_request(&self) -> String {
        let (json, separator) = (self.to_json(), if self.attributes.iter().len() > 0 { "," } else { "" });
        let nulls: Vec<_> =
            self.absent.iter().map(|name| format!("{}:null", Value::from(name.as_str()))).collect();
        let (open, separator) =
            (json.strip_suffix("}}").unwrap_or_default(), if nulls.is_empty() { "" } else { separator });
        format!(r#"{open}{separator}{}}},"{}":{}}}"#, nulls.join(","), json::LINE, self.line)
    }

    /// Adds the names that storing it makes the authority own.
    fn note_names(&self, all: &mut Names) -> Result<(), Invalid> {
        if self.is_entity() {
            note_names(&self.key, &self.attributes, all);
            return Ok(());
        }
        let names = self
            .attributes
            .get("names")
            .and_then(|names| serde_json::from_str::<Vec<String>>(&names.json).ok());
        let names = names.ok_or_else(|| Invalid(format!("{} needs `names`, a list of texts", self.key)))?;
        names
            .iter()
            .map(String::as_str)
            .chain([self.key.id()])
            .try_for_each(|name| check_name(name, format_args!("a name in {}", self.key)))?;
        all.entry(self.key.id().into()).or_default().extend(names);
        Ok(())
    }
}

pub fn note_names(key: &EntityKey, attributes: &Attributes, all: &mut Names) {
    for attribute in attributes.iter() {
        if !all.get(key.type_name()).is_some_and(|names| names.contains(&*attribute.name)) {
            all.entry(key.type_name().into()).or_default().insert(attribute.name.to_string());
        }
    }
}

/// Whether a file's name says that it holds entities.
pub fn is_known(path: &std::path::Path) -> bool {
    JSON.iter().chain(&TABLES).any(|extension| text::has_extension(path, extension))
}

/// Passes each entry to `take`, until that returns false.
pub fn read(source: &Source, defaults: &Defaults, take: impl FnMut(Entry) -> bool) -> Result<(), Problem> {
    let text = source.open().map_err(|error| Problem::in_file(&source.name, error))?;
    let first = text.bytes().map_while(Result::ok).find(|byte| !byte.is_ascii_whitespace());
    let is =
        |extensions: &[&str]| extensions.iter().any(|extension| text::has_extension(&source.name, extension));
    if is(&JSON) || (!is(&TABLES) && matches!(first, Some(b'[' | b'{'))) {
        json::read(source, first == Some(b'{'), defaults, take)
    } else {
        table::read(source, defaults, take)
    }
}

/// A file on its way into a transaction. Another thread reads ahead.
pub struct Chunks {
    source: Source,
    chunks: mpsc::Receiver<Result<Option<Vec<Entry>>, Problem>>,
    /// Those of the chunks so far.
    pub names: Names,
}

impl Chunks {
    pub fn start(source: Source, defaults: Defaults) -> Self {
        let ((sender, chunks), file) = (mpsc::channel(2), source.clone());
        tokio::task::spawn_blocking(move || {
            let (mut chunk, mut bytes) = (Vec::new(), 0);
            let read = read(&file, &defaults, |entry| {
                bytes += entry.attributes.size();
                chunk.push(entry);
                let is_full = chunk.len() >= CHUNK.0 || bytes >= CHUNK.1;
                bytes = if is_full { 0 } else { bytes };
                !is_full || sender.blocking_send(Ok(Some(std::mem::take(&mut chunk)))).is_ok()
            });
            sender
                .blocking_send(read.map(|()| Some(chunk)))
                .and_then(|()| sender.blocking_send(Ok(None)))
                .ok();
        });
        Self { source, chunks, names: Names::new() }
    }

    /// Some more entities, whose names the transaction now owns. It is never empty.
    pub async fn next(&mut self, transaction: &mut Transaction) -> Result<Option<Vec<Entry>>, Problem> {
        let failed = |cause: &dyn std::fmt::Display| Problem::in_file(&self.source.name, cause);
        loop {
            transaction.keep_alive().await.map_err(|error| failed(&error))?;
            let Ok(chunk) = tokio::time::timeout(std::time::Duration::from_secs(1), self.chunks.recv()).await
            else {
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

    pub fn repeated(&self, entry: Option<&Entry>) -> Problem {
        let (line, key) = entry.map(|entry| (entry.line, entry.key.to_string())).unwrap_or_default();
        self.source.problem(line, format_args!("{key} is listed a second time")).help("merge the two entries")
    }
}
