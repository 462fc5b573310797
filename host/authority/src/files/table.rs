//! Reads entities from CSV: an `id` column, perhaps a `type`, and one for each attribute.

use std::collections::BTreeSet;

use attrium_model::json::quoted;
use attrium_model::table::{Row, Table};
use attrium_model::{EntityKey, PARENTS, Problem, Source};
use serde_json::Map;

use super::cells::{self, Kind};
use super::{Defaults, Entry, Names};

const ID: [&str; 2] = ["id", "id:text"];

/// An attribute's column.
struct Column {
    at: usize,
    name: String,
    /// `None` while no cell has told.
    kind: Option<Kind>,
    is_declared: bool,
    /// The first line with a number like `1,234`, and the marks in such numbers.
    doubt: (Option<u64>, BTreeSet<char>),
    /// The decimal marks in its other numbers.
    marks: BTreeSet<char>,
    /// The first line with a cell like `n/a`.
    stand_in: Option<u64>,
}

pub fn read(
    source: &Source,
    defaults: &Defaults,
    mut take: impl FnMut(Entry) -> bool,
) -> Result<(), Problem> {
    let open = || Table::open(source, &[&ID], "id,email,roles");
    let mut table = open()?;
    let (id, kind) = (table.column(&ID), table.column(&["type"]));
    let of_file = defaults.type_name.clone().or_else(|| type_in_name(source));
    if kind.is_none() && of_file.is_none() {
        return Err(Problem::in_file(&source.name, "nothing says what type these entities have")
            .help("add a `type` column, or give `attrium import` --type"));
    }
    let mut columns =
        columns(&table, [id, kind], of_file.as_ref().filter(|_| kind.is_none()), &defaults.names)
            .map_err(|cause| source.problem(table.header_line, cause))?;
    if columns.iter().any(|column| !column.is_declared) {
        infer(source, open()?, &mut columns)?;
    }

    // A column is owned though all its cells are empty, so that no token can fill it.
    if let (None, Some(type_name)) = (kind, &of_file) {
        let names: Vec<_> = columns
            .iter()
            .map(|column| &column.name)
            .filter(|name| !name.is_empty() && !name.starts_with("__"))
            .collect();
        let owning =
            Entry::owning(type_name, &names).map_err(|cause| source.problem(table.header_line, cause))?;
        if !owning.into_iter().all(|entry| take(Entry { line: table.header_line, ..entry })) {
            return Ok(());
        }
    }
    while let Some(row) = table.row()? {
        let cell = |column: Option<usize>| {
            column.and_then(|at| row.cells.get(at)).map(|cell| cells::unguarded(cell)).unwrap_or_default()
        };
        let own_type = cell(kind);
        let type_name = match (&*own_type, &defaults.type_name) {
            ("", _) => Ok(of_file.as_deref().unwrap_or_default()),
            (own, Some(given)) if own != given && !own.starts_with("__") => Err(format!(
                "the type is {}, not {}; for an attribute, call the column `type:text`",
                quoted(own),
                quoted(given)
            )),
            (own, _) => Ok(own),
        };
        let entry = type_name.and_then(|type_name| {
            if cells::is_mangled(row.get(id)) {
                return Err(
                    "a spreadsheet has rounded this id; format its column as text, and enter it again".into(),
                );
            }
            entry(
                EntityKey::checked(type_name, &cell(id), "").map_err(|cause| cause.0)?,
                &row,
                &columns,
                table.delimiter,
            )
        });
        if !take(entry.map_err(|cause| source.problem(row.line, cause))?) {
            break;
        }
    }
    Ok(())
}

/// No other name is taken for a type: `export.csv` or `policies.csv` would make a wrong one.
fn type_in_name(source: &Source) -> Option<String> {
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
) -> Result<Vec<Column>, String> {
    // `ID` or `Id` shows that the header is in capitals for the eye, and not for policies.
    let is_styled = !table.header.iter().any(|name| ID.contains(&name.as_str()));
    // In a table of several types, one's spelling says nothing of another's.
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
        let (name, declared) = Kind::declared(&written);
        if declared.is_none() && Kind::is_misdeclared(name) {
            return Err(format!(
                "{} declares no type; the types are text, number, boolean, list and json, and may follow a name that has a colon",
                quoted(name)
            ));
        }
        let name = if declared.is_some() && !is_styled { name.into() } else { spell(name) };
        if !name.is_empty()
            && (columns.iter().any(|other| other.name == name) || header.eq_ignore_ascii_case("id"))
        {
            return Err(format!("two columns are named {}", quoted(&name)));
        }
        let kind = declared.or((name == PARENTS).then_some(Kind::List));
        columns.push(Column {
            at,
            name,
            kind,
            is_declared: kind.is_some(),
            doubt: Default::default(),
            marks: BTreeSet::new(),
            stand_in: None,
        });
    }
    Ok(columns)
}

/// A column has the type that all its cells look like, or else it is text. So `10115` is text beside `01067`.
fn infer(source: &Source, mut table: Table, columns: &mut [Column]) -> Result<(), Problem> {
    let mut odd = vec![None; columns.len()];
    while let Some(row) = table.row()? {
        for (column, odd) in columns.iter_mut().zip(&mut odd).filter(|(column, _)| !column.is_declared) {
            let cell = row.get(Some(column.at));
            if cell.is_empty() {
                continue;
            }
            if cells::is_stand_in(cell) {
                column.stand_in.get_or_insert(row.line);
                continue;
            }
            let kind = Kind::of(cell, table.delimiter);
            // A list that became text would match no rule, and say nothing of it.
            if column.kind.is_some_and(|before| (before == Kind::Json) != (kind == Kind::Json)) {
                odd.get_or_insert(row.line);
            }
            column.kind = Some(column.kind.filter(|before| *before != kind).map_or(kind, |_| Kind::Text));
            let mark = cell.chars().rfind(|c| ".,".contains(*c));
            if cells::is_doubtful(cell, table.delimiter) {
                column.doubt.0.get_or_insert(row.line);
                column.doubt.1.extend(mark);
            } else {
                column.marks.extend(mark);
            }
        }
    }
    for (Column { name, kind, doubt, marks, stand_in, .. }, odd) in columns.iter().zip(odd) {
        // Other numbers settle it if they show the reading that such a one would be given.
        let is_settled = if table.delimiter == b',' {
            marks.contains(&'.')
        } else {
            marks.len() == 1 && *marks == doubt.1
        };
        let (line, cause, choice) = match (kind, doubt, odd, stand_in) {
            (_, _, Some(line), _) => (line, "is JSON in some rows and not in others", "list"),
            (Some(kind), _, _, Some(line)) if *kind != Kind::Text => {
                (*line, "has a stand-in for a value, which would make the whole column text", kind.name())
            }
            (Some(Kind::Number), (Some(line), _), ..) if !is_settled => {
                (*line, "has a number whose mark may be decimal, or for thousands", "number")
            }
            _ => continue,
        };
        let help =
            format_args!("write it in one plain way, or call the column `{name}:{choice}` or `{name}:text`");
        return Err(source.problem(line, format_args!("{} {cause}", quoted(name))).help(help));
    }
    Ok(())
}

fn entry(key: EntityKey, row: &Row, columns: &[Column], delimiter: u8) -> Result<Entry, String> {
    let mut properties = Map::new();
    for Column { at, name, kind, .. } in columns {
        let value =
            kind.unwrap_or(Kind::Text).parse(row.cells.get(*at).map_or("", String::as_str), delimiter);
        match (name.as_str(), value.map_err(|cause| format!("{} of {key} {cause}", quoted(name)))?) {
            ("", serde_json::Value::Null) => None,
            ("", _) => return Err(format!("column {} has a value and no name", at + 1)),
            (PARENTS, value) => properties.insert(name.clone(), cells::parents(value)),
            (_, value) => properties.insert(name.clone(), value),
        };
    }
    Entry::new(key, properties, row.line).map_err(|cause| cause.0)
}
