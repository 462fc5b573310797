//! Places in the source, and the problems that point at them.

use attrium_sdk::policy::{Problem, Span};

/// A stretch of one of the program's files.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// The file's number among the program's.
    pub file: usize,
    pub line: u32,
    pub offset: u32,
    pub length: u32,
}

impl Place {
    pub fn of(file: usize, span: &regorus::unstable::Span) -> Self {
        Self { file, line: span.line, offset: span.start, length: span.end.saturating_sub(span.start) }
    }
}

/// A text after the file and the line of its place, if it has one.
pub fn prefixed(place: Option<Place>, file_names: &[String], text: &str) -> String {
    match place.and_then(|place| Some((file_names.get(place.file)?, place.line))) {
        Some((file, line)) => format!("{file}:{line}: {text}"),
        None => text.into(),
    }
}

/// Why some Rego cannot be loaded.
#[derive(Debug)]
pub struct Refusal {
    pub place: Place,
    pub message: String,
    pub help: Option<String>,
}

impl Refusal {
    pub fn new(place: Place, message: impl Into<String>) -> Self {
        Self { place, message: message.into(), help: None }
    }

    #[must_use]
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn into_problem(self, file_names: &[String]) -> Problem {
        let Place { file, offset, length, .. } = self.place;
        let span = file_names.get(file).map(|file| Span { file: file.clone(), offset, length });
        Problem { message: self.message, help: self.help, span }
    }
}
