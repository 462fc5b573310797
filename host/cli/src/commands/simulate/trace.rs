//! Reads a trace: CSV with the columns `op`, `key`, `reader` and `size`, and perhaps `set`.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::{BufReader, Cursor, Read};
use std::path::Path;

use attrium_authority::MAX_TRACE_ROWS;
use attrium_model::json::quoted;
use attrium_model::{EntityKey, MAX_ENTITY_BYTES, Problem, text};

const MAX_BYTES: u64 = 2 << 30;
const MAX_READERS: usize = 100_000;
const MAX_SETS: usize = 1000;
/// How far down the header may stand, below a title or empty rows.
const MAX_PREAMBLE_BYTES: u64 = 64 << 10;
const REQUIRED: [&str; 4] = ["op", "key", "reader", "size"];

pub struct Event {
    /// Its type is the set.
    pub key: EntityKey,
    /// `None` for a write.
    pub reader: Option<u32>,
    pub size: u32,
}

pub struct Trace {
    /// Never empty.
    pub events: Vec<Event>,
    pub sets: BTreeSet<String>,
    pub readers: usize,
}

/// The header's delimiter, and its names in lower case.
fn header(line: &str) -> Option<(u8, Vec<String>)> {
    let names = |delimiter| {
        line.split(char::from(delimiter))
            .map(|name| name.trim().trim_matches('"').trim().to_lowercase())
            .collect()
    };
    let candidates = [b',', b';', b'\t', b'|'].map(|delimiter| (delimiter, names(delimiter)));
    candidates.into_iter().find(|(_, names): &(u8, Vec<String>)| {
        REQUIRED.iter().all(|wanted| names.iter().any(|name| name == wanted))
    })
}

/// The line of the first text at or after `offset`. The CSV reader's own count leaves out the line
/// ends that it skips on the way to a row.
fn line_of(path: &Path, offset: u64) -> std::io::Result<u64> {
    let (mut line, mut before) = (1, 0);
    for (at, byte) in (0..).zip(BufReader::new(text::open(path)?).bytes()) {
        match byte? {
            b'\n' if before == b'\r' => before = b'\n',
            end @ (b'\r' | b'\n') => (line, before) = (line + 1, end),
            _ if at >= offset => break,
            other => before = other,
        }
    }
    Ok(line)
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
        let (mut file, mut top) =
            (BufReader::new(text::open(path).map_err(unreadable)?.take(MAX_BYTES)), Vec::new());
        file.by_ref().take(MAX_PREAMBLE_BYTES).read_to_end(&mut top).map_err(unreadable)?;
        let mut offset = 0;
        let found = top.split_inclusive(|byte| b"\r\n".contains(byte)).find_map(|line| {
            offset += line.len();
            header(&String::from_utf8_lossy(line))
        });
        let (delimiter, names) = found.ok_or_else(|| {
            Problem::in_file(path, "there is no header").help("start with the line op,key,reader,size")
        })?;

        let rows = Cursor::new(top.split_off(offset)).chain(file);
        let mut rows = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(rows);
        let columns =
            ["op", "key", "reader", "size", "set"].map(|wanted| names.iter().position(|name| name == wanted));
        let mut builder = Builder::default();
        for row in rows.byte_records() {
            let row = row.map_err(|error| Problem::in_file(path, error))?;
            // Keys and readers are only ever compared, so their code page does not matter.
            let cell = |column: Option<usize>| {
                let bytes = column.and_then(|at| row.get(at)).unwrap_or_default();
                str::from_utf8(bytes)
                    .map_or_else(|_| bytes.escape_ascii().to_string(), |text| text.trim().into())
            };
            builder.add(columns.map(cell)).map_err(|cause| {
                let line = line_of(path, offset as u64 + row.position().map_or(0, csv::Position::byte));
                Problem::new(format_args!("{}:{}: {cause}", path.display(), line.unwrap_or_default()))
            })?;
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
    fn add(&mut self, cells: [String; 5]) -> Result<(), String> {
        if cells.iter().all(String::is_empty) {
            return Ok(());
        }
        let [op, key, reader, size, set] = cells;
        let next = self.readers.len() as u32;
        let reader = match op.to_lowercase().as_str() {
            "write" => None,
            "read" if reader.is_empty() => return Err("a read needs a `reader`".into()),
            "read" => Some(*self.readers.entry(reader).or_insert(next)),
            _ => return Err(format!("`op` must be read or write, not {}", quoted(&op))),
        };
        // A spreadsheet may write 128 as 128.0 or 1.28E+02. In 1.000 the point may as well mark thousands.
        let grouped = size.rsplit_once('.').is_some_and(|(_, digits)| digits.len() == 3);
        let whole =
            |bytes: &f64| !grouped && bytes.fract() == 0.0 && (0.0..=MAX_ENTITY_BYTES as f64).contains(bytes);
        let bytes = size.parse().ok().filter(whole).map(|bytes| bytes as u32);
        let size = bytes.ok_or_else(|| {
            format!("`size` must be a whole number up to {MAX_ENTITY_BYTES}, not {}", quoted(&size))
        })?;

        let set = if set.is_empty() { "set".into() } else { set };
        if !EntityKey::could_exist(&set, &key) {
            return Err("`key` must have 1 to 4096 bytes, and `set` at most 256".into());
        }
        // Rows of one key share its text.
        let key = EntityKey::new(&set, &key);
        let key = self.keys.get(&key).cloned().unwrap_or(key);
        self.keys.insert(key.clone());
        self.sets.insert(set);
        self.events.push(Event { key, reader, size });

        let limits = [
            (self.events.len(), MAX_TRACE_ROWS as usize, "rows"),
            (self.readers.len(), MAX_READERS, "readers"),
            (self.sets.len(), MAX_SETS, "sets"),
        ];
        match limits.iter().find(|(count, limit, _)| count > limit) {
            Some((_, limit, what)) => Err(format!("the trace has more than the limit of {limit} {what}")),
            None => Ok(()),
        }
    }
}
