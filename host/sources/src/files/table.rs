//! Reads entities from CSV: an `id` column, perhaps a `type`, and one for each attribute.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use attrium_model::json::quoted;
use attrium_model::{EntityKey, Invalid, PARENTS, Problem, reserved};
use attrium_store::Names;
use attrium_system::DataFile;
use attrium_system::table::{Row, Table};
use serde_json::Map;

use super::cells;
use super::cells::CellType;
use super::entry::{Defaults, Entry};

const ID: [&str; 2] = ["id", "id:text"];

/// An attribute's column.
struct Column {
    at: usize,
    name: String,
    /// The column's type, or `None` while no cell has shown it.
    kind: Option<CellType>,
    is_declared: bool,
}

/// What a column's cells show, beyond its type.
#[derive(Clone, Default)]
struct Evidence {
    /// The first line with a number like `1,234`, which can be read in two ways.
    doubtful_line: Option<u64>,
    /// The marks in such numbers.
    doubtful_marks: BTreeSet<char>,
    /// The decimal marks in the other numbers.
    decimal_marks: BTreeSet<char>,
    /// The first line with a cell like `n/a`.
    stand_in_line: Option<u64>,
    /// The first line at which cells with JSON and cells without it meet.
    mixed_line: Option<u64>,
}

pub fn read(
    source: &DataFile,
    defaults: &Defaults,
    mut take: impl FnMut(Entry) -> ControlFlow<()>,
) -> Result<(), Problem> {
    let open = || Table::open(source, &[&ID], "id,email,roles");
    let mut table = open()?;
    let id_column = table.column(&ID);
    let type_column = table.column(&["type"]);
    let file_type = defaults.type_name.clone().or_else(|| type_in_name(source));
    if type_column.is_none() && file_type.is_none() {
        return Err(Problem::in_file(&source.name, "nothing says what type these entities have")
            .help("add a `type` column, or give `attrium import` --type"));
    }
    let only_type = file_type.as_ref().filter(|_| type_column.is_none());
    let mut columns = columns(&table, [id_column, type_column], only_type, &defaults.names)
        .map_err(|cause| source.problem(table.header_line, cause))?;
    if columns.iter().any(|column| !column.is_declared) {
        infer(source, open()?, &mut columns)?;
    }

    // The authority owns a column's name even if all its cells are empty, so that no token's claim can fill it.
    if let Some(type_name) = only_type {
        let names: Vec<_> = columns
            .iter()
            .map(|column| &column.name)
            .filter(|name| !name.is_empty() && !reserved::is_reserved(name))
            .collect();
        let owning =
            Entry::owning(type_name, &names).map_err(|cause| source.problem(table.header_line, cause))?;
        if owning.into_iter().any(|entry| take(Entry { line: table.header_line, ..entry }).is_break()) {
            return Ok(());
        }
    }
    while let Some(row) = table.row()? {
        let cell = |column: Option<usize>| {
            column.and_then(|at| row.cells.get(at)).map(|cell| cells::unguarded(cell)).unwrap_or_default()
        };
        let own_type = cell(type_column);
        let type_name = match (&*own_type, &defaults.type_name) {
            ("", _) => Ok(file_type.as_deref().unwrap_or_default()),
            (own, Some(given)) if own != given && !reserved::is_reserved(own) => Err(Invalid(format!(
                "the type is {}, not {}; for an attribute, call the column `type:text`",
                quoted(own),
                quoted(given)
            ))),
            (own, _) => Ok(own),
        };
        let entry = type_name.and_then(|type_name| {
            if cells::is_mangled(row.get(id_column)) {
                return Err(Invalid(
                    "a spreadsheet has rounded this id; format its column as text, and enter it again".into(),
                ));
            }
            let key = EntityKey::checked(type_name, &cell(id_column), "")?;
            entry(key, &row, &columns, table.delimiter)
        });
        if take(entry.map_err(|cause| source.problem(row.line, cause))?).is_break() {
            break;
        }
    }
    Ok(())
}

/// The type of `users.csv` or `groups.csv`. Other names give none, since `export.csv` would give a wrong one.
fn type_in_name(source: &DataFile) -> Option<String> {
    let stem = source.name.file_stem()?.to_str()?.to_lowercase();
    ["user", "group"]
        .into_iter()
        .find(|known| stem.strip_suffix('s').unwrap_or(&stem) == *known)
        .map(Into::into)
}

fn columns(
    table: &Table,
    keys: [Option<usize>; 2],
    type_name: Option<&String>,
    names: &Names,
) -> Result<Vec<Column>, Invalid> {
    // A header with `ID` or `Id` has its capitals for the eye, so they are no part of the names.
    let is_styled = !table.header.iter().any(|name| ID.contains(&name.as_str()));
    // In a table of several types, the spelling of one type's names says nothing of another's.
    let known = names.iter().filter(|(kind, _)| type_name.map_or(is_styled, |own| own == *kind));
    let known: Vec<&String> = known.flat_map(|(_, names)| names).collect();
    let spell = |name: &str| {
        let is_capitals = name == name.to_uppercase()
            || name.split([' ', '_', '-']).all(|word| !word.chars().skip(1).any(char::is_uppercase));
        let alike = known
            .iter()
            .filter(|known| known.to_lowercase() == name.to_lowercase())
            .min_by_key(|known| **known != name);
        match alike {
            Some(known) => known.to_string(),
            None if (is_styled && is_capitals) || name.eq_ignore_ascii_case(PARENTS) => name.to_lowercase(),
            None => name.into(),
        }
    };

    let mut columns: Vec<Column> = Vec::new();
    for (at, header) in table.header.iter().enumerate().filter(|(at, _)| !keys.contains(&Some(*at))) {
        let written = cells::unguarded(header);
        let (name, declared) = CellType::declared(&written);
        if declared.is_none() && CellType::is_misdeclared(name) {
            return Err(Invalid(format!(
                "{} declares no type; the types are text, number, boolean, list and json, and may follow a name that has a colon",
                quoted(name)
            )));
        }
        let name = if declared.is_some() && !is_styled { name.into() } else { spell(name) };
        if !name.is_empty()
            && (columns.iter().any(|other| other.name == name) || header.eq_ignore_ascii_case("id"))
        {
            return Err(Invalid(format!("two columns are named {}", quoted(&name))));
        }
        let kind = declared.or((name == PARENTS).then_some(CellType::List));
        columns.push(Column { at, name, kind, is_declared: kind.is_some() });
    }
    Ok(columns)
}

/// Gives each column the type that all its cells look like, or else text. So `10115` is text beside `01067`.
fn infer(source: &DataFile, mut table: Table, columns: &mut [Column]) -> Result<(), Problem> {
    let mut evidence = vec![Evidence::default(); columns.len()];
    while let Some(row) = table.row()? {
        for (column, seen) in columns.iter_mut().zip(&mut evidence).filter(|(column, _)| !column.is_declared)
        {
            let cell = row.get(Some(column.at));
            if cell.is_empty() {
                continue;
            }
            if cells::is_stand_in(cell) {
                seen.stand_in_line.get_or_insert(row.line);
                continue;
            }
            let kind = CellType::of(cell, table.delimiter);
            // A list that was read as text would match no rule, and nobody would be told.
            if column.kind.is_some_and(|before| (before == CellType::Json) != (kind == CellType::Json)) {
                seen.mixed_line.get_or_insert(row.line);
            }
            let differs = column.kind.is_some_and(|before| before != kind);
            column.kind = Some(if differs { CellType::Text } else { kind });
            let mark = cell.chars().rfind(|c| ".,".contains(*c));
            if cells::is_doubtful(cell, table.delimiter) {
                seen.doubtful_line.get_or_insert(row.line);
                seen.doubtful_marks.extend(mark);
            } else {
                seen.decimal_marks.extend(mark);
            }
        }
    }
    for (Column { name, kind, .. }, seen) in columns.iter().zip(evidence) {
        // The doubt about `1,234` is settled if the column's other numbers agree with how it would be read.
        let is_settled = if table.delimiter == b',' {
            seen.decimal_marks.contains(&'.')
        } else {
            seen.decimal_marks.len() == 1 && seen.decimal_marks == seen.doubtful_marks
        };
        let kind = kind.unwrap_or(CellType::Text);
        let (line, cause, choice) = if let Some(line) = seen.mixed_line {
            (line, "is JSON in some rows and not in others", "list")
        } else if let Some(line) = seen.stand_in_line.filter(|_| kind != CellType::Text) {
            (line, "has a stand-in for a value, which would make the whole column text", kind.name())
        } else if let Some(line) = seen.doubtful_line.filter(|_| kind == CellType::Number && !is_settled) {
            (line, "has a number whose mark may be decimal, or for thousands", "number")
        } else {
            continue;
        };
        let help =
            format_args!("write it in one plain way, or call the column `{name}:{choice}` or `{name}:text`");
        return Err(source.problem(line, format_args!("{} {cause}", quoted(name))).help(help));
    }
    Ok(())
}

fn entry(key: EntityKey, row: &Row, columns: &[Column], delimiter: u8) -> Result<Entry, Invalid> {
    let mut properties = Map::new();
    for Column { at, name, kind, .. } in columns {
        let cell = row.cells.get(*at).map_or("", String::as_str);
        let value = kind.unwrap_or(CellType::Text).parse(cell, delimiter);
        let value = value.map_err(|cause| Invalid(format!("{} of {key} {cause}", quoted(name))))?;
        if !name.is_empty() {
            properties.insert(name.clone(), if name == PARENTS { cells::parents(value) } else { value });
        } else if !value.is_null() {
            return Err(Invalid(format!("column {} has a value and no name", at + 1)));
        }
    }
    Entry::new(key, properties, row.line)
}
