//! All that the binary says: results on standard output, problems and logs on standard error.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};
use std::process::ExitCode;

use attrium_model::Problem;
use attrium_model::text::harmless;
use miette::{GraphicalReportHandler, GraphicalTheme};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{Format, Logging};

/// Why a command did not succeed.
pub enum Failure {
    /// Exit 1: the project, or the world around it, is not as it should be.
    Check(Vec<Problem>),
    /// Exit 2: the command line is.
    Usage(Problem),
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Check(vec![problem])
    }
}

impl From<Vec<Problem>> for Failure {
    fn from(problems: Vec<Problem>) -> Self {
        Self::Check(problems)
    }
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let (status, problems) = match self {
            Self::Check(problems) => (1, problems),
            Self::Usage(problem) => (2, vec![problem]),
        };
        problems.iter().for_each(show);
        ExitCode::from(status)
    }
}

/// Prints a problem, with the lines that it is about.
pub fn show(problem: &Problem) {
    let mut theme = GraphicalTheme::unicode_nocolor();
    (theme.characters.error, theme.characters.warning) = ("error:".into(), "warning:".into());
    let mut text = String::new();
    if GraphicalReportHandler::new_themed(theme)
        .with_wrap_lines(false)
        .render_report(&mut text, problem)
        .is_err()
    {
        text = problem.one_line();
    }
    writeln!(stderr(), "{}", harmless(text.trim())).ok();
}

/// Prints a line of a command's result. A reader who has gone away is no error.
pub fn say(line: impl Display) {
    writeln!(stdout(), "{}", harmless(&line.to_string())).ok();
}

/// "1 file", "2 files".
pub fn count(number: impl TryInto<u64>, one: &str, many: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {}", if number == 1 { one } else { many })
}

/// Text as one word of a POSIX shell.
pub fn shell_word(text: impl Display) -> String {
    let text = text.to_string();
    let plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "-_./:".contains(c));
    if plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub fn start_logging(Logging { format, level }: &Logging) {
    // Libraries speak only of real trouble: their detail may quote statements and headers.
    let filter = Targets::new().with_target("attrium", level.0).with_default(level.0.min(LevelFilter::ERROR));
    let lines =
        tracing_subscriber::fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let lines = match format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines.with_filter(filter)))
        .ok();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_in_a_shell_and_on_a_terminal() {
        assert_eq!(shell_word("examples/todo"), "examples/todo");
        assert_eq!(shell_word("it's $(me)"), r"'it'\''s $(me)'");
        assert_eq!(harmless("a\u{1b}[2J\u{9b}\n"), "a\\u001b[2J\\u009b\n");
    }
}
