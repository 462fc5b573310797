//! The arguments that choose logs, and records in them.

use std::path::PathBuf;

use attrium::internal::config::length_of_time;
use attrium::internal::logs::{self, Filter, Records};
use attrium::internal::{Failure, Project};
use attrium_model::Invalid;
use clap::Args;
use jiff::Timestamp;

use crate::arguments::Folder;
use crate::report::show_all;

#[derive(Args)]
pub struct Logs {
    #[command(flatten)]
    folder: Folder,
    /// A copy of a log, or a folder of them [default: the project's logs and its archive]
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
}

impl Logs {
    pub fn open(self) -> Result<(Project, Vec<attrium_archive::Folder>), Failure> {
        let project = self.folder.open()?;
        let logs = logs::find(&project, self.from.as_deref())?;
        Ok((project, logs))
    }
}

#[derive(Args)]
pub struct FilterArguments {
    /// Only this subject's decisions, and records about that entity: as TYPE/ID, or ID
    #[arg(long)]
    subject: Option<String>,
    /// The same for a resource
    #[arg(long)]
    resource: Option<String>,
    /// Only decisions on this action
    #[arg(long)]
    action: Option<String>,
    /// Only permits, or only denials
    #[arg(long, value_parser = ["permit", "deny"])]
    decision: Option<String>,
    /// Only the request with this X-Request-ID, which every refusal by the proxy has
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// From this time on: 2030-01-31T12:00:00Z, a day in UTC, or how long ago, like 2h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
}

impl FilterArguments {
    pub fn with_kind(self, kind: Option<String>) -> Filter {
        let Self { subject, resource, action, decision, request_id, since, until } = self;
        Filter {
            kind,
            subject,
            resource,
            action,
            permit: decision.map(|decision| decision == "permit"),
            request_id,
            since,
            until,
        }
    }
}

fn time(text: &str) -> Result<Timestamp, Invalid> {
    let ago = || Timestamp::now().checked_sub(length_of_time(text)?).ok();
    let day = || format!("{text}T00:00:00Z").parse().ok();
    let expected = "expected a time with its zone like 2030-01-31T12:00:00Z, a day like 2030-01-31, or how long ago, like 2h or 7d";
    text.parse().ok().or_else(day).or_else(ago).ok_or_else(|| Invalid(expected.into()))
}

/// Warns of the gaps that were passed, and fails if a log had a fault.
pub fn report_faults(records: Records) -> Result<(), Failure> {
    show_all(&records.gap_warning());
    Ok(records.finish()?)
}
