//! Reads a trace: CSV with the columns `op`, `key`, `reader` and `size`, and perhaps `set`.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;

use attrium_authority::MAX_TRACE_ROWS;
use attrium_model::json::quoted;
use attrium_model::{EntityKey, Invalid, MAX_ENTITY_BYTES, Problem};
use attrium_system::DataFile;
use attrium_system::table::Table;

const MAX_BYTES: u64 = 2 << 30;
const MAX_READERS: usize = 100_000;
const MAX_SETS: usize = 1000;

pub struct Event {
    /// The key's type is the name of its set.
    pub key: EntityKey,
    /// The reader's number, or `None` for a write.
    pub reader: Option<u32>,
    pub size: u32,
}

pub struct Trace {
    /// There is at least one.
    pub events: Vec<Event>,
    pub sets: BTreeSet<String>,
    pub readers: usize,
}

impl Trace {
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let unreadable = |error| Problem::in_file(path, error);
        if path.metadata().map_err(unreadable)?.len() > MAX_BYTES {
            return Err(Problem::in_file(
                path,
                format_args!("the file is over the limit of {} GiB", MAX_BYTES >> 30),
            ));
        }
        let source = DataFile::new(path)?;
        let mut table =
            Table::open(&source, &[&["op"], &["key"], &["reader"], &["size"]], "op,key,reader,size")?;
        let columns = ["op", "key", "reader", "size", "set"].map(|name| table.column(&[name]));
        let mut builder = Builder::default();
        while let Some(row) = table.row()? {
            builder
                .add(columns.map(|column| row.get(column).into()))
                .map_err(|cause| source.problem(row.line, cause))?;
        }
        let Builder { events, sets, readers, .. } = builder;
        if events.is_empty() {
            return Err(Problem::in_file(path, "there are no reads or writes"));
        }
        Ok(Self { events, sets, readers: readers.len() })
    }
}

#[derive(Default)]
struct Builder {
    events: Vec<Event>,
    sets: BTreeSet<String>,
    keys: HashSet<EntityKey>,
    readers: HashMap<String, u32>,
}

impl Builder {
    fn add(&mut self, cells: [String; 5]) -> Result<(), Invalid> {
        let [op, key, reader, size, set] = cells;
        let next = self.readers.len() as u32;
        let reader = match op.to_lowercase().as_str() {
            "write" => None,
            "read" if reader.is_empty() => return Err(Invalid("a read needs a `reader`".into())),
            "read" => Some(*self.readers.entry(reader).or_insert(next)),
            _ => return Err(Invalid(format!("`op` must be read or write, not {}", quoted(&op)))),
        };
        // A spreadsheet may write 128 as 128.0 or 1.28E+02. In 1.000 the point may as well mark thousands.
        let grouped = size.rsplit_once('.').is_some_and(|(_, digits)| digits.len() == 3);
        let whole =
            |bytes: &f64| !grouped && bytes.fract() == 0.0 && (0.0..=MAX_ENTITY_BYTES as f64).contains(bytes);
        let bytes = size.parse().ok().filter(whole).map(|bytes| bytes as u32);
        let size = bytes.ok_or_else(|| {
            Invalid(format!("`size` must be a whole number up to {MAX_ENTITY_BYTES}, not {}", quoted(&size)))
        })?;

        let set = if set.is_empty() { "set".into() } else { set };
        if !EntityKey::could_exist(&set, &key) {
            return Err(Invalid("`key` must have 1 to 2048 bytes, and `set` at most 256".into()));
        }
        // Rows of one key share its text.
        let key = EntityKey::new(&set, &key);
        let key = self.keys.get(&key).cloned().unwrap_or(key);
        self.keys.insert(key.clone());
        self.sets.insert(set);
        self.events.push(Event { key, reader, size });

        check_limit(self.events.len(), MAX_TRACE_ROWS as usize, "rows")?;
        check_limit(self.readers.len(), MAX_READERS, "readers")?;
        check_limit(self.sets.len(), MAX_SETS, "sets")
    }
}

fn check_limit(count: usize, limit: usize, what: &str) -> Result<(), Invalid> {
    if count > limit {
        return Err(Invalid(format!("the trace has more than the limit of {limit} {what}")));
    }
    Ok(())
}
