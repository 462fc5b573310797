//! `attrium log`.

mod records;
mod replay;
mod verify;

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use attrium_archive::Folder;
use attrium_model::{Problem, text};
use clap::{Args, Subcommand};

use crate::project::Project;
use crate::report::Failure;
use records::{Filter, Records};

#[derive(Subcommand)]
pub enum Command {
    /// Check that no record was edited, removed or moved
    Verify(verify::Options),
    /// Print the records that match, from every log, in the order of time
    Search {
        #[command(flatten)]
        logs: Logs,
        #[command(flatten)]
        filter: Filter,
        /// Only records of this kind
        #[arg(long, value_parser = ["decision", "write", "consent", "release", "plugins", "seed", "gap", "expiry", "start", "stop", "segment"])]
        kind: Option<String>,
    },
    /// Decide the logged requests again, and list the decisions that change
    Replay(replay::Options),
}

#[derive(Args)]
pub struct Logs {
    #[command(flatten)]
    folder: crate::Folder,
    /// A copy of a log, or a folder of them [default: the project's logs and its archive]
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
}

impl Logs {
    /// The project's folder may itself be a copy of a log.
    fn open(self) -> Result<(Project, Vec<Folder>), Failure> {
        let project = self.folder.open()?;
        let places = match &self.from {
            Some(from) => vec![from.clone()],
            None => vec![project.state.0.join("log"), project.state.0.join("archive")],
        };
        let mut logs =
            places.iter().map(|place| Folder::find(place)).collect::<Result<Vec<_>, _>>()?.concat();
        if logs.is_empty() && self.from.is_none() {
            logs = Folder::find(&project.folder)?;
        }
        match places.first().filter(|_| logs.is_empty()) {
            Some(place) => Err(Problem::in_file(place, "there is no log here")
                .help("a server keeps one with `enabled = true` under [log]")
                .into()),
            None => Ok((project, logs)),
        }
    }
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Verify(options) => verify::verify(options),
            Self::Replay(options) => replay::replay(options).await,
            Self::Search { logs, filter, kind } => {
                let (mut records, mut out) =
                    (Records::open(&logs.open()?.1, filter, kind), BufWriter::new(std::io::stdout()));
                for record in &mut records {
                    let members = record.line.strip_prefix('{').unwrap_or_default();
                    if writeln!(out, r#"{{"log":"{}",{}"#, record.log, text::harmless(members)).is_err() {
                        break;
                    }
                }
                out.flush().ok();
                records.finish()
            }
        }
    }
}
