//! CSV as spreadsheets save it: any usual delimiter, a title above the header, and empty rows.

use std::io::{self, BufRead, Cursor, Read};

use attrium_model::{MAX_ENTITY_BYTES, Problem};

use crate::data_file::DataFile;

/// The last line on which the header may stand.
const MAX_HEADER_LINE: u64 = 100;
/// The limit for the header, and for each line above it.
const MAX_HEADER_BYTES: u64 = 1 << 20;
const MAX_ROW_BYTES: u64 = 8 * MAX_ENTITY_BYTES as u64;
/// A sentinel row that is appended to the text. If it ends up inside a cell, a quotation mark was never closed.
const END: &str = "\u{0}end";

pub struct Table {
    /// The columns' names, trimmed, and without empty ones at the end.
    pub header: Vec<String>,
    pub header_line: u64,
    pub delimiter: u8,
    file: DataFile,
    rows: csv::Reader<io::Take<Box<dyn Read + Send>>>,
}

pub struct Row {
    pub line: u64,
    /// One for each column, just as written.
    pub cells: Vec<String>,
}

fn reader<R: Read>(delimiter: u8, text: R) -> csv::Reader<R> {
    csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text)
}

/// Takes the quotation marks off a cell like ` "a"`. CSV keeps them after a space, which the writer did not mean.
fn unquoted(cell: &str) -> &str {
    let inner = cell.strip_prefix(' ').and_then(|rest| rest.trim().strip_prefix('"')?.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(cell)
}

/// Splits a line at the delimiter that gives the most columns, if that has all the `required` names.
fn parse_header(line: &[u8], required: &[&[&str]]) -> Option<(Vec<String>, u8)> {
    let split = |delimiter| {
        let record = reader(delimiter, line).into_records().next()?.ok()?;
        let mut names: Vec<String> = record.iter().map(|name| unquoted(name).trim().into()).collect();
        while names.pop_if(|name| name.is_empty()).is_some() {}
        let has =
            |any: &&[&str]| names.iter().any(|name| any.iter().any(|one| name.eq_ignore_ascii_case(one)));
        required.iter().all(has).then_some((names, delimiter))
    };
    b"|\t;,".iter().copied().filter_map(split).max_by_key(|(names, _)| names.len())
}

fn filled_cells(line: &[u8], delimiter: u8) -> usize {
    let record = reader(delimiter, line).into_records().next().and_then(Result::ok);
    record.iter().flatten().filter(|cell| !cell.trim().is_empty()).count()
}

impl Table {
    /// Finds the header: the first line that has one of the names from each list in `required`, in any case.
    /// `example` is a header to suggest if there is none.
    pub fn open(file: &DataFile, required: &[&[&str]], example: &str) -> Result<Self, Problem> {
        let unreadable = |error| Problem::in_file(&file.name, error);
        let mut text = file.open().map_err(unreadable)?;
        let mut above = Vec::<Vec<u8>>::new();
        for header_line in 1..=MAX_HEADER_LINE {
            let mut line = Vec::new();
            text.by_ref().take(MAX_HEADER_BYTES).read_until(b'\n', &mut line).map_err(unreadable)?;
            let Some((header, delimiter)) = parse_header(&line, required) else {
                above.push(line);
                continue;
            };
            // If all the lines above are as wide as this one, they are no title: this is a row of data.
            let is_as_wide = |line: &Vec<u8>| filled_cells(line, delimiter) == header.len();
            if header.len() > 1 && !above.is_empty() && above.iter().all(is_as_wide) {
                break;
            }
            let rest: Box<dyn Read + Send> = Box::new(text.chain(Cursor::new(format!("\n{END}\n"))));
            let rows = reader(delimiter, rest.take(0));
            return Ok(Self { header, header_line, delimiter, file: file.clone(), rows });
        }
        let names: Vec<&str> = required.iter().filter_map(|any| any.first().copied()).collect();
        Err(Problem::in_file(&file.name, format_args!("there is no header with `{}`", names.join("` and `")))
            .help(format_args!("start with a line like {example}")))
    }

    /// The column that has one of these names, in any case.
    pub fn column(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|wanted| self.header.iter().position(|name| name.eq_ignore_ascii_case(wanted)))
    }

    /// The next row that is neither empty nor the header again.
    pub fn row(&mut self) -> Result<Option<Row>, Problem> {
        let mut record = csv::StringRecord::new();
        loop {
            self.rows.get_mut().set_limit(MAX_ROW_BYTES);
            let read = self.rows.read_record(&mut record);
            // The reader's own start position includes any empty lines before the row, so count back from its end.
            let within = record.as_slice().matches('\n').count() as u64;
            let line = self.header_line + self.rows.position().line().saturating_sub(1 + within);
            let fault = |line, cause: &str| Err(self.file.problem(line, cause));
            match read {
                Ok(true) if record.len() == 1 && record.as_slice() == END => return Ok(None),
                _ if self.rows.get_ref().limit() == 0 || record.as_slice().contains(END) => {
                    return fault(
                        line + 1,
                        "a quotation mark is never closed, or the row is over the limit of 8 MiB",
                    );
                }
                Ok(true) => {}
                Ok(false) => return Ok(None),
                Err(error) => return fault(line, &error.to_string()),
            }

            let mut cells: Vec<String> = record.iter().map(|cell| unquoted(cell).into()).collect();
            let written = cells.len();
            while cells.pop_if(|cell| cell.trim().is_empty()).is_some() {}
            if cells.len() > self.header.len() {
                return fault(
                    line,
                    "the row has more cells than the header; put a cell that holds the delimiter in quotation marks",
                );
            } else if written == 1 && cells.len() == 1 && self.header.len() > 1 {
                return fault(
                    line,
                    "the row has one cell; remove a note or a total, or use the header's delimiter",
                );
            } else if !cells.is_empty() && !cells.iter().map(|cell| cell.trim()).eq(&self.header) {
                cells.resize(self.header.len(), String::new());
                return Ok(Some(Row { line, cells }));
            }
        }
    }
}

impl Row {
    /// A cell without the space around it.
    pub fn get(&self, column: Option<usize>) -> &str {
        column.and_then(|at| self.cells.get(at)).map_or("", |cell| cell.trim())
    }
}
