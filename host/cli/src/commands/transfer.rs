//! `attrium import` and `attrium export`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use attrium::internal::Failure;
use attrium::internal::client::Credential;
use attrium::internal::transfer::{ImportFile, ImportProgress};
use attrium::internal::words::plural;
use attrium_model::Problem;
use attrium_sources::files::Format;
use attrium_sources::{Counts, ImportOptions, ImportReport};
use attrium_system::{Encoding, text};
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};

use crate::arguments::{Remote, input};
use crate::report::{say, show};

#[derive(Args)]
pub struct Import {
    /// JSON, JSON Lines, Cedar's entities or links, OPA's data.json, or CSV; - is standard input
    #[arg(value_parser = input())]
    file: PathBuf,
    #[command(flatten)]
    remote: Remote,
    /// The type of entities that have none, or that a data.json lists by id
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// The column of a table that has the ids [default: id]
    #[arg(long, value_name = "NAME")]
    id_column: Option<String>,
    /// Keep the attributes that the file does not name
    #[arg(long)]
    merge: bool,
    /// Remove the stored entities of this type that the file lacks; it may be given several times
    #[arg(long, value_name = "TYPE")]
    replace: Vec<String>,
    /// Let --replace remove an entity that has grants and is still a parent
    #[arg(long, requires = "replace")]
    force: bool,
    /// Check the file and count what would change, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// The file's code page, such as windows-1250 [default: found from the file]
    #[arg(long, value_name = "NAME", value_parser = |name: &str| Encoding::for_label_no_replacement(name.as_bytes()).ok_or("there is no such encoding"))]
    encoding: Option<&'static Encoding>,
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    remote: Remote,
    /// Only entities of this type
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
    /// The form to write [default: by the output's extension, or json]
    #[arg(long)]
    format: Option<FormatName>,
    /// A file, which is replaced only by a whole export [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum FormatName {
    Json,
    Jsonl,
    Cedar,
    Csv,
}

/// Makes a progress bar, which shows only on a terminal.
fn progress_bar(template: &str, doing: &'static str) -> ProgressBar {
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar.with_message(doing).with_finish(indicatif::ProgressFinish::AndClear)
}

pub async fn import(arguments: Import) -> Result<(), Failure> {
    let Import { file, remote, type_name, id_column, merge, replace, force, dry_run, encoding } = arguments;
    let options = ImportOptions { merge, replace: replace.into_iter().collect(), force, dry_run };
    let file = ImportFile { path: file, encoding, type_name, id_column };
    let bar = progress_bar("{msg} {wide_bar} {bytes} of {total_bytes}, {elapsed}", "Reading");
    let shown = bar.clone();
    let on_progress = move |progress| match progress {
        ImportProgress::Opened { bytes, guess } => {
            shown.set_length(bytes);
            if let Some(guess) = guess {
                let warning = Problem::new(guess).help("if that is wrong, give --encoding").warning();
                shown.suspend(|| show(&warning));
            }
        }
        ImportProgress::Read(bytes) => shown.set_position(bytes),
        ImportProgress::Warning(warning) => shown.suspend(|| show(&warning)),
        ImportProgress::Sent => shown.set_message(if dry_run { "Comparing" } else { "Writing" }),
    };
    let report = remote.client(Credential::Admin).import(file, &options, on_progress).await;
    bar.finish_and_clear();
    let ImportReport { entities, counts, .. } = report?;
    let entities = plural(entities, "entity", "entities");
    let counts = counts.map(|Counts { created, changed, unchanged, removed }| {
        format!(": {created} new, {changed} changed, {unchanged} unchanged, and {removed} removed")
    });
    let counts = counts.unwrap_or_default();
    if dry_run {
        say(format_args!("Nothing was written. It would import {entities}{counts}."));
    } else {
        say(format_args!("Imported {entities}{counts}."));
    }
    Ok(())
}

pub async fn export(Export { remote, type_name, format, output }: Export) -> Result<(), Failure> {
    let is_named = |extension| output.as_ref().is_some_and(|output| text::has_extension(output, extension));
    let format = match format {
        Some(FormatName::Json) => Format::Json,
        Some(FormatName::Jsonl) => Format::Lines,
        Some(FormatName::Cedar) => Format::Cedar,
        Some(FormatName::Csv) => Format::Csv,
        None if is_named("csv") => Format::Csv,
        None if is_named("jsonl") || is_named("ndjson") => Format::Lines,
        None => Format::Json,
    };
    let bar = progress_bar("{spinner} {msg} {bytes}, {elapsed}", "Fetching");
    let export = remote.client(Credential::Admin).export(type_name, |bytes| bar.inc(bytes)).await?;
    bar.set_message("Writing");
    let shown = bar.clone();
    let on_progress = move |bytes| shown.set_position(bytes);
    let Some(path) = output else {
        // On one terminal, the bar and the export would be mixed.
        if io::stdout().is_terminal() {
            bar.finish_and_clear();
        }
        export.write(format, &mut io::stdout().lock(), on_progress)?;
        return Ok(());
    };
    let entities = export.save(format, &path, on_progress)?;
    bar.finish_and_clear();
    say(format_args!("Exported {}.", plural(entities, "entity", "entities")));
    Ok(())
}
