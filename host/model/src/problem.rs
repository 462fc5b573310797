//! The two kinds of error that a person has to fix: a bad field, and a bad file.

use std::fmt::{self, Display};
use std::ops::Range;
use std::path::{Path, PathBuf};

use miette::{Diagnostic, LabeledSpan, NamedSource, Severity, SourceCode};

/// Input that breaks a rule. The message names the field or the limit, and quotes no value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

/// Something that the operator must fix: where it is, its cause, and the next step.
#[derive(Debug)]
pub struct Problem {
    location: Option<Box<Location>>,
    cause: String,
    help: Option<String>,
    excerpt: Option<Box<(NamedSource<String>, Range<usize>)>>,
    severity: Severity,
}

/// A file, or a place in one. Lines and columns count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub path: PathBuf,
    pub line: Option<u64>,
    pub column: Option<u64>,
}

impl Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        for number in [self.line, self.column].into_iter().flatten() {
            write!(f, ":{number}")?;
        }
        Ok(())
    }
}

impl Problem {
    pub fn new(cause: impl Display) -> Self {
        Self {
            location: None,
            cause: cause.to_string(),
            help: None,
            excerpt: None,
            severity: Severity::Error,
        }
    }

    pub fn located(location: Location, cause: impl Display) -> Self {
        Self { location: Some(location.into()), ..Self::new(cause) }
    }

    /// A problem with a file as a whole.
    pub fn in_file(path: &Path, cause: impl Display) -> Self {
        Self::located(Location { path: path.into(), line: None, column: None }, cause)
    }

    /// A problem with a whole line.
    pub fn on_line(path: &Path, line: u64, cause: impl Display) -> Self {
        Self::located(Location { path: path.into(), line: Some(line), column: None }, cause)
    }

    /// A problem at a line and column, both counted from 1.
    pub fn at_line(path: &Path, line: usize, column: usize, cause: impl Display) -> Self {
        let location = Location { path: path.into(), line: Some(line as u64), column: Some(column as u64) };
        Self::located(location, cause)
    }

    /// A problem at a range of bytes in a file's text. Any range is safe, since a plugin may have chosen it.
    pub fn at(path: &Path, text: &str, span: Range<usize>, cause: impl Display) -> Self {
        let start = text.floor_char_boundary(span.start);
        let end = text.floor_char_boundary(span.end).max(start);
        let before = text.get(..start).unwrap_or_default();
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        let problem = Self::at_line(path, before.matches('\n').count() + 1, column, cause);
        // A minified file is one line, which would fill the terminal.
        let readable = text.lines().all(|line| line.len() <= 400);
        let source = || NamedSource::new(path.display().to_string(), text.to_owned());
        Self { excerpt: readable.then(|| Box::new((source(), start..end))), ..problem }
    }

    #[must_use]
    pub fn help(self, next_step: impl Display) -> Self {
        Self { help: Some(next_step.to_string()), ..self }
    }

    /// Leaves out the quoted lines, for a file that may hold a secret.
    #[must_use]
    pub fn without_excerpt(self) -> Self {
        Self { excerpt: None, ..self }
    }

    /// Says what the problem is about, ahead of its cause.
    #[must_use]
    pub fn within(self, subject: impl Display) -> Self {
        Self { cause: format!("for {subject}, {}", self.cause), ..self }
    }

    /// Marks a problem that stops nothing.
    #[must_use]
    pub fn warning(self) -> Self {
        Self { severity: Severity::Warning, ..self }
    }

    pub fn location(&self) -> Option<&Location> {
        self.location.as_deref()
    }

    /// The cause and the next step on one line, without the location.
    pub fn detail(&self) -> String {
        let help = self.help.as_ref().map(|help| format!(" ({help})")).unwrap_or_default();
        format!("{}{help}", self.cause).replace(char::is_control, " ")
    }

    /// The location, the cause and the next step on one line, for a log.
    pub fn one_line(&self) -> String {
        match &self.location {
            Some(location) => format!("{location}: {}", self.detail()).replace(char::is_control, " "),
            None => self.detail(),
        }
    }
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(location) = &self.location {
            write!(f, "{location}: ")?;
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for Problem {}

impl Diagnostic for Problem {
    fn severity(&self) -> Option<Severity> {
        Some(self.severity)
    }

    fn help<'a>(&'a self) -> Option<Box<dyn Display + 'a>> {
        Some(Box::new(self.help.as_ref()?))
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        Some(&self.excerpt.as_ref()?.0)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        Some(Box::new(std::iter::once(LabeledSpan::underline(self.excerpt.as_ref()?.1.clone()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_becomes_a_line_and_column_even_if_it_splits_a_character_or_overshoots() {
        let at = |span| Problem::at(Path::new("a.cedar"), "one\nzwölf\n", span, "bad").to_string();
        assert_eq!(at(8..9), "a.cedar:2:4: bad");
        assert_eq!(at(7..8), "a.cedar:2:3: bad");
        assert_eq!(at(500..600), "a.cedar:3:1: bad");
    }
}
