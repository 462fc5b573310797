//! A table of ratings: a row for each attribute, a column for each requirement, and perhaps one of pins.

use std::path::Path;

use attrium_model::json::quoted;
use attrium_model::{Problem, check_name};
use attrium_system::DataFile;
use attrium_system::table::Table;

/// How many attributes of one type can be grouped. Each pair of them is scored.
pub const MAX_ATTRIBUTES: usize = 1000;
const MAX_REQUIREMENTS: usize = 100;
const NAME: [&str; 3] = ["attribute", "attributes", "name"];

pub struct Ratings {
    pub requirements: Vec<String>,
    pub rows: Vec<Rated>,
    /// A message, if the file's encoding had to be guessed.
    pub guess: Option<String>,
}

#[derive(Clone, Default)]
pub struct Rated {
    pub name: String,
    pub ratings: Vec<u8>,
    pub pin: Option<String>,
}

impl Ratings {
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let source = DataFile::new(path)?;
        let mut table = Table::open(&source, &[&NAME], "attribute,privacy,security")?;
        let name = table.column(&NAME);
        let pin = table.column(&["pin", "set"]);
        let columns = table
            .header
            .iter()
            .cloned()
            .enumerate()
            .filter(|(at, title)| ![name, pin].contains(&Some(*at)) && !title.is_empty());
        let (columns, requirements): (Vec<usize>, Vec<String>) = columns.unzip();
        if !(1..=MAX_REQUIREMENTS).contains(&columns.len()) {
            return Err(source.problem(
                table.header_line,
                format_args!("there must be from 1 to {MAX_REQUIREMENTS} requirements"),
            ));
        }

        let mut rows: Vec<Rated> = Vec::new();
        while let Some(row) = table.row()? {
            let name = row.get(name);
            let fault = |cause: &dyn std::fmt::Display| source.problem(row.line, cause);
            check_name(name, "an attribute's name").map_err(|cause| fault(&cause))?;
            if name == "*" || rows.iter().any(|earlier| earlier.name == name) {
                return Err(fault(&format_args!(
                    "{} is rated a second time, or is no attribute",
                    quoted(name)
                )));
            } else if rows.len() == MAX_ATTRIBUTES {
                return Err(fault(&format_args!(
                    "there are more than the limit of {MAX_ATTRIBUTES} attributes"
                )));
            }
            let rating = |(at, requirement): (&usize, &String)| {
                let cell = row.get(Some(*at));
                let word = ["low", "medium", "high"]
                    .iter()
                    .zip(0..)
                    .find(|(word, _)| cell.eq_ignore_ascii_case(word));
                let number = (0..3).find(|rating| cell.replace(',', ".").parse() == Ok(f64::from(*rating)));
                let wrong = || {
                    fault(&format_args!(
                        "{} of {} must be 0, 1 or 2, not {}",
                        quoted(requirement),
                        quoted(name),
                        quoted(cell)
                    ))
                };
                word.map(|(_, rating)| rating).or(number).ok_or_else(wrong)
            };
            let ratings = columns.iter().zip(&requirements).map(rating).collect::<Result<_, _>>()?;
            rows.push(Rated {
                name: name.into(),
                ratings,
                pin: Some(row.get(pin).into()).filter(|pin: &String| !pin.is_empty()),
            });
        }
        if rows.is_empty() {
            Err(Problem::in_file(path, "no attribute is rated"))
        } else {
            Ok(Self { requirements, rows, guess: source.guess })
        }
    }
}
