//! The two kinds of error that a person has to mend: a bad field, and a bad file.

use std::fmt::{self, Display};
use std::ops::Range;
use std::path::Path;

use miette::{Diagnostic, LabeledSpan, NamedSource, Severity, SourceCode};

/// Input that breaks a rule. The message names the field or the limit, and quotes no value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

/// Something that the operator must mend: where it is, its cause, and the next step.
#[derive(Debug)]
pub struct Problem {
    message: String,
    help: Option<String>,
    excerpt: Option<Box<(NamedSource<String>, Range<usize>)>>,
    severity: Severity,
}

impl Problem {
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), help: None, excerpt: None, severity: Severity::Error }
    }

    /// A problem with a file as a whole.
    pub fn in_file(path: &Path, cause: impl Display) -> Self {
        Self::new(format_args!("{}: {cause}", path.display()))
    }

    /// A problem at a line and column, both counted from 1.
    pub fn at_line(path: &Path, line: usize, column: usize, cause: impl Display) -> Self {
        Self::new(format_args!("{}:{line}:{column}: {cause}", path.display()))
    }

    /// A problem at some bytes of a file's text. A plugin may have chosen them, so any range will do.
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

    /// For a text that may hold a secret.
    #[must_use]
    pub fn without_excerpt(self) -> Self {
        Self { excerpt: None, ..self }
    }

    /// Marks a problem that stops nothing.
    #[must_use]
    pub fn warning(self) -> Self {
        Self { severity: Severity::Warning, ..self }
    }

    /// The problem and its next step, for a log.
    pub fn one_line(&self) -> String {
        let help = self.help.as_ref().map(|help| format!(" ({help})")).unwrap_or_default();
        format!("{}{help}", self.message).replace(char::is_control, " ")
    }
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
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
