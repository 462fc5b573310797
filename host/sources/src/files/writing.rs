//! Writes entities so that reading them back gives the same ones.

use std::collections::BTreeMap;
use std::io;
use std::io::Write;
use std::ops::ControlFlow;

use attrium_model::reserved::TAGS;
use attrium_model::{PARENTS, Problem};
use attrium_system::DataFile;
use serde_json::{Map, Value, json};

use super::cells;
use super::cells::CellType;
use super::entry::{Defaults, Entry};
use super::reading::read;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Lines,
    Cedar,
    Csv,
}

/// Writes the entries of `source`, or with `None` an empty export, and returns how many entities there were.
pub fn write(source: Option<&DataFile>, format: Format, output: &mut dyn Write) -> Result<u64, Problem> {
    let mut entities = 0;
    let mut each = |take: &mut dyn FnMut(&Entry) -> io::Result<()>| {
        let mut result = Ok(());
        entities = 0;
        if let Some(source) = source {
            read(source, &Defaults::default(), |entry| {
                entities += u64::from(entry.is_entity());
                result = take(&entry);
                if result.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })
            .map_err(|problem| io::Error::other(problem.one_line()))?;
        }
        result
    };
    let written = match format {
        Format::Lines => each(&mut |entry| writeln!(output, "{}", entry.to_json())),
        Format::Json => list(&mut each, |entry| Ok(entry.to_json()), output),
        Format::Cedar => list(&mut each, cedar, output),
        Format::Csv => table(&mut each, output),
    };
    written
        .and_then(|()| output.flush())
        .map_err(|error| Problem::new(format_args!("cannot write the export: {error}")))?;
    Ok(entities)
}

/// Makes one pass over the entries.
type Each<'a> = &'a mut dyn FnMut(&mut dyn FnMut(&Entry) -> io::Result<()>) -> io::Result<()>;

fn properties(entry: &Entry) -> io::Result<Map<String, Value>> {
    Ok(serde_json::from_str(&entry.attributes.to_json())?)
}

fn list(each: Each, item: fn(&Entry) -> io::Result<String>, output: &mut dyn Write) -> io::Result<()> {
    let mut separator = "";
    write!(output, "[")?;
    each(&mut |entry| write!(output, "{}\n{}", std::mem::replace(&mut separator, ","), item(entry)?))?;
    writeln!(output, "\n]")
}

/// An entry in Cedar's form. Cedar cannot tell empty parents or tags from none, so those stay among the attributes.
fn cedar(entry: &Entry) -> io::Result<String> {
    let mut attributes = properties(entry)?;
    let mut lift = |name, is_filled: fn(&Value) -> bool| {
        if attributes.get(name).is_some_and(is_filled) { attributes.remove(name) } else { None }
    };
    let parents = lift(PARENTS, |parents| parents != &json!([]));
    let tags = lift(TAGS, |tags| tags.as_object().is_some_and(|tags| !tags.is_empty()));
    let uid = json!({"type": entry.key.type_name(), "id": entry.key.id()});
    let members = [("uid", uid), ("attrs", attributes.into()), ("parents", parents.unwrap_or(json!([])))];
    Ok(Value::from_iter(members.into_iter().chain(tags.map(|tags| ("tags", tags)))).to_string())
}

/// Every column's type is declared, so that no cell is left to a guess.
fn table(each: Each, output: &mut dyn Write) -> io::Result<()> {
    let mut columns = BTreeMap::<String, CellType>::new();
    each(&mut |entry| {
        for (name, value) in properties(entry)? {
            let kind = match value {
                // Reading CSV turns every line end into `\n`, so text with a `\r` survives only as JSON.
                Value::String(text) if !text.contains(['\r', '\0']) => CellType::Text,
                Value::Number(number) if !number.to_string().contains('e') => CellType::Number,
                Value::Bool(_) => CellType::Boolean,
                _ => CellType::Json,
            };
            columns
                .entry(name)
                .and_modify(|before| *before = if *before == kind { kind } else { CellType::Json })
                .or_insert(kind);
        }
        Ok(())
    })?;

    let text = |text: &str| {
        if text.contains(['\r', '\0']) {
            return Err(io::Error::other(
                "CSV cannot hold an id or a name with a carriage return or a NUL; use JSON",
            ));
        }
        Ok(cells::guarded(text))
    };
    let mut rows = csv::Writer::from_writer(output);
    let names =
        columns.iter().map(|(name, kind)| text(&format!("{}:{}", name.replace('\n', "\r"), kind.name())));
    rows.write_record(
        [Ok("type".into()), Ok("id".into())].into_iter().chain(names).collect::<io::Result<Vec<_>>>()?,
    )?;
    each(&mut |entry| {
        let values = properties(entry)?;
        let cell = |(name, kind): (&String, &CellType)| match (values.get(name), kind) {
            (None, _) => Ok(String::new()),
            (Some(Value::String(value)), CellType::Text) => text(value),
            (Some(value), CellType::Number) => Ok(value.to_string()),
            (Some(value), _) => text(&value.to_string()),
        };
        let cells =
            [entry.key.type_name(), entry.key.id()].map(text).into_iter().chain(columns.iter().map(cell));
        Ok(rows.write_record(cells.collect::<io::Result<Vec<_>>>()?)?)
    })?;
    rows.flush()
}
