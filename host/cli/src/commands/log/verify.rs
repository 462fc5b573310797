//! `attrium log verify`.

use std::path::PathBuf;

use attrium::internal::Failure;
use attrium::internal::logs::{Expectations, Verified};
use attrium::internal::words::plural;
use clap::Args;

use super::selection::Logs;
use crate::report::{say, show_all};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    logs: Logs,
    /// A public key that was kept elsewhere, or a file of them. Each must be here, and for an archive one must be the archiver's
    #[arg(long)]
    key: Vec<String>,
    /// A checkpoint that was kept elsewhere, which its log must still extend
    #[arg(long, value_name = "FILE")]
    checkpoint: Vec<PathBuf>,
    /// Print the inclusion proof of the record with this `id` or `seq`
    #[arg(long, value_name = "RECORD")]
    prove: Option<String>,
}

pub fn run(Options { logs, key, checkpoint, prove }: Options) -> Result<(), Failure> {
    let expectations = Expectations::read(&key, checkpoint).map_err(Failure::Usage)?;
    let found = expectations.verify(&logs.open()?.1, prove.as_deref());
    show_all(&found.warnings);
    for proof in &found.proofs {
        say(proof);
    }
    if prove.is_none() {
        for log in &found.logs {
            describe(log, !key.is_empty());
        }
    }
    if found.problems.is_empty() { Ok(()) } else { Err(found.problems.into()) }
}

fn describe(log: &Verified, was_key_checked: bool) {
    say(format_args!("{}: {} verified.", log.folder.display(), plural(log.records, "record", "records")));
    say(format_args!("  Its key is {}", log.key));
    if let Some(archiver) = log.archiver.as_ref().filter(|archiver| **archiver != log.key) {
        say(format_args!("  The archiver's key is {archiver}"));
    }
    if !was_key_checked {
        say("  That is the folder's own word; --key checks it.");
    }
    if log.first > 0 {
        say(format_args!("  Those before record {} have expired.", log.first));
    }
    if log.gaps > 0 {
        say(format_args!(
            "  It tells of {}, which `attrium log search --kind gap` lists.",
            plural(log.gaps, "gap", "gaps")
        ));
    }
    if log.unsigned > 0 {
        let unsigned = plural(log.unsigned, "more record is", "more records are");
        say(format_args!("  {unsigned} not signed yet: its writer is at work, or has crashed."));
    }
}
