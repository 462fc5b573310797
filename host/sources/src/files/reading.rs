//! Chooses the reader for a file.

use std::io::Read;
use std::ops::ControlFlow;

use attrium_model::Problem;
use attrium_system::{DataFile, text};

use super::entry::{Defaults, Entry};
use super::json::Layout;
use super::{json, opa, table};

const JSON: [&str; 3] = ["json", "jsonl", "ndjson"];
const TABLES: [&str; 2] = ["csv", "tsv"];

/// Whether a file's name says that it holds entities.
pub fn is_known(path: &std::path::Path) -> bool {
    JSON.iter().chain(&TABLES).any(|extension| text::has_extension(path, extension))
}

/// Passes each entry to `take`, until that breaks. A file with no known extension is judged by its first byte.
pub fn read(
    source: &DataFile,
    defaults: &Defaults,
    take: impl FnMut(Entry) -> ControlFlow<()>,
) -> Result<(), Problem> {
    let text = source.open().map_err(|error| Problem::in_file(&source.name, error))?;
    let first = text.bytes().map_while(Result::ok).find(|byte| !byte.is_ascii_whitespace());
    let is_named =
        |extensions: &[&str]| extensions.iter().any(|extension| text::has_extension(&source.name, extension));
    if is_named(&JSON) || (!is_named(&TABLES) && matches!(first, Some(b'[' | b'{'))) {
        let layout = match first {
            Some(b'{') if defaults.may_be_document && opa::is_document(source) => Layout::Document,
            Some(b'{') => Layout::Lines,
            _ => Layout::List,
        };
        json::read(source, layout, defaults, take)
    } else if is_named(&["yaml", "yml"]) {
        Err(Problem::in_file(&source.name, "entities cannot be read from YAML").help("convert it to JSON"))
    } else {
        table::read(source, defaults, take)
    }
}
