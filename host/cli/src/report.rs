//! All that the binary says: results on standard output, problems and logs on standard error.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};
use std::process::ExitCode;
use std::sync::Arc;

use attrium::internal::Failure;
use attrium::internal::config::{LogFormat, Logging};
use attrium_model::Problem;
use attrium_runtime::capture_plugin_logs;
use attrium_system::text::escape_controls;
use miette::{GraphicalReportHandler, GraphicalTheme};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Prints a failure, and gives the exit status for it.
pub fn fail(failure: Failure) -> ExitCode {
    let (status, problems) = match failure {
        Failure::Check(problems) => (1, problems),
        Failure::Usage(problem) => (2, vec![problem]),
    };
    show_all(&problems);
    ExitCode::from(status)
}

/// Succeeds if `passed`. Otherwise it fails without a message, for a command that has already printed its result.
pub fn exit_by(passed: bool) -> Result<(), Failure> {
    if passed { Ok(()) } else { Err(Failure::Check(Vec::new())) }
}

pub fn show_all<'a>(problems: impl IntoIterator<Item = &'a Problem>) {
    for problem in problems {
        show(problem);
    }
}

/// Prints a problem, with the lines that it is about.
pub fn show(problem: &Problem) {
    let mut theme = GraphicalTheme::unicode_nocolor();
    theme.characters.error = "error:".into();
    theme.characters.warning = "warning:".into();
    let mut text = String::new();
    if GraphicalReportHandler::new_themed(theme)
        .with_wrap_lines(false)
        .render_report(&mut text, problem)
        .is_err()
    {
        text = problem.one_line();
    }
    writeln!(stderr(), "{}", escape_controls(text.trim())).ok();
}

/// Runs a command, and then prints what plugins logged during it.
pub async fn with_plugin_logs(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let (result, lines) = capture_plugin_logs(command).await;
    show_lines(&lines);
    result
}

/// As [`with_plugin_logs`], but only if the command ends with a problem, such as a plugin that does not load.
pub async fn with_plugin_logs_on_error(
    command: impl Future<Output = Result<(), Failure>>,
) -> Result<(), Failure> {
    let (result, lines) = capture_plugin_logs(command).await;
    if matches!(&result, Err(Failure::Check(problems)) if !problems.is_empty()) {
        show_lines(&lines);
    }
    result
}

fn show_lines(lines: &[String]) {
    for line in lines {
        writeln!(stderr(), "{line}").ok();
    }
}

/// Prints a line of a command's result. A reader who has gone away is no error.
pub fn say(line: impl Display) {
    writeln!(stdout(), "{}", escape_controls(&line.to_string())).ok();
}

/// A text from elsewhere, which must not pass for several lines.
pub fn one_line(text: &str) -> String {
    text.replace('\n', " ")
}

/// Prints a table, with its columns aligned.
pub fn say_table<const N: usize>(titles: [&str; N], mut rows: Vec<[String; N]>) {
    rows.insert(0, titles.map(Into::into));
    let mut widths = [0; N];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    for row in rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{:width$}  ", one_line(cell)));
        say(String::from_iter(cells).trim_end());
    }
}

/// Libraries may log only errors, since their detail may quote statements and headers.
fn log_filter(level: LevelFilter) -> Targets {
    Targets::new().with_target("attrium", level).with_default(level.min(LevelFilter::ERROR))
}

/// Returns a function that changes the log's level.
pub fn start_logging(Logging { format, level }: &Logging) -> Arc<dyn Fn(LevelFilter) + Send + Sync> {
    let (filter, handle) = tracing_subscriber::reload::Layer::new(log_filter(level.0));
    let lines =
        tracing_subscriber::fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(filter).with(lines)).ok();
    Arc::new(move |level| handle.reload(log_filter(level)).unwrap_or_default())
}
