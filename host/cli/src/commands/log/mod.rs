//! `attrium log`.

mod replay;
mod search;
mod selection;
mod verify;

use attrium::internal::Failure;
use clap::Subcommand;

use self::selection::{FilterArguments, Logs};

#[derive(Subcommand)]
pub enum Command {
    /// Check that no record was edited, removed or moved
    Verify(verify::Options),
    /// Print the records that match, from every log, in the order of time
    Search {
        #[command(flatten)]
        logs: Logs,
        #[command(flatten)]
        filter: FilterArguments,
        /// Only records of this kind
        #[arg(long, value_parser = ["decision", "plan", "refusal", "write", "consent", "release", "plugins", "publication", "settings", "seed", "gap", "expiry", "start", "stop", "segment"])]
        kind: Option<String>,
    },
    /// Decide the logged requests again, and list the decisions that change
    Replay(replay::Options),
}

impl Command {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Verify(options) => verify::run(options),
            Self::Replay(options) => replay::run(options).await,
            Self::Search { logs, filter, kind } => search::run(logs, filter, kind),
        }
    }
}
