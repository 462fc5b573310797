//! `attrium simulate`: what a predictor would cost on a trace.

mod plot;
mod trace;

use std::path::{Path, PathBuf};

use attrium_coherence::{Prices, Replay, Totals};
use attrium_model::Problem;
use attrium_runtime::{Predictor, Runtime};
use serde_json::json;

use crate::config::Consistency;
use crate::plugin::{PREDICTOR, Places};
use crate::project;
use crate::report::{Failure, count, say};
use trace::Trace;

const FIXED: [&str; 3] = ["validate", "invalidate", "push"];
/// How many times along the trace the totals are noted, for the plot.
const POINTS: usize = 100;

#[derive(clap::Args)]
pub struct Options {
    /// Reads and writes, as CSV with the columns op, key, reader and size
    #[arg(value_name = "TRACE.csv", value_parser = crate::config::input())]
    trace: PathBuf,
    /// adaptive, safiam, validate, invalidate, push, or a .wasm file
    #[arg(long, default_value = "adaptive", value_name = "PLUGIN", value_parser = |name: &str| PREDICTOR.check(name))]
    predictor: String,
    /// Count Attrium's own frames, and this many bytes for each round trip [default: the paper's costs]
    #[arg(long, value_name = "BYTES")]
    round_trip_bytes: Option<u32>,
    /// Print the predictor's result alone, as JSON
    #[arg(long)]
    json: bool,
    /// Draw each predictor's cost along the trace
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

/// One predictor's way through the trace.
struct Run {
    name: String,
    totals: Totals,
    /// Ends with `totals`.
    progress: Vec<Totals>,
}

pub fn simulate(options: &Options) -> Result<(), Failure> {
    let (trace, runtime) = (Trace::read(&options.trace).map_err(Failure::Usage)?, project::runtime()?);
    let prices = options.round_trip_bytes.map_or(Prices::Paper, |round_trip| Prices::Wire { round_trip });
    let chosen = run(&runtime, &trace, &options.predictor, prices)?;
    let Totals { reads, writes, queries, bytes } = chosen.totals;
    let per_request = chosen.totals.bytes_per_request();

    let compared = !options.json || options.plot.is_some();
    let fixed = FIXED
        .iter()
        .filter(|name| compared && **name != chosen.name)
        .map(|name| run(&runtime, &trace, name, prices));
    let mut runs = fixed.collect::<Result<Vec<_>, _>>()?;
    runs.push(chosen);
    if let Some(path) = &options.plot {
        std::fs::write(path, plot::svg(&runs)).map_err(|error| Problem::in_file(path, error))?;
    }

    if options.json {
        let predictor = &options.predictor;
        say(
            json!({"predictor": predictor, "bytes_per_request": per_request, "bytes": bytes, "reads": reads, "writes": writes, "queries": queries}),
        );
    } else {
        let (reads, writes) = (count(reads, "read", "reads"), count(writes, "write", "writes"));
        say(format_args!("{reads} by {}, and {writes}.\n", count(trace.readers, "sidecar", "sidecars")));
        print_table(&runs);
    }
    Ok(())
}

fn run(runtime: &Runtime, trace: &Trace, name: &str, prices: Prices) -> Result<Run, Problem> {
    let failed = |cause: &dyn std::fmt::Display| Problem::in_file(Path::new(name), cause);
    let code = PREDICTOR.compile(runtime, &Places::default(), name)?;
    let plugin =
        Predictor::load(code, prices, Consistency::default().statistics.0).map_err(|error| failed(&error))?;
    let mut replay = Replay::new(plugin, prices, trace.sets.iter().map(String::as_str));
    let mut progress = Vec::new();
    for events in trace.events.chunks(trace.events.len().div_ceil(POINTS)) {
        for event in events {
            let played = match event.reader {
                Some(reader) => replay.read(&event.key, event.size as usize, reader),
                None => replay.write(&event.key, event.size as usize),
            };
            played.map_err(Problem::new)?;
            // A live authority would go on by invalidating, but that figure would not be this predictor's.
            if let Some(failure) = replay.predictor().failure() {
                return Err(failed(&format_args!(
                    "at request {}, the predictor {failure}",
                    replay.totals.reads + replay.totals.writes
                )));
            }
        }
        progress.push(replay.totals);
    }
    Ok(Run { name: name.into(), totals: replay.totals, progress })
}

fn print_table(runs: &[Run]) {
    let fixed = runs.iter().filter(|run| FIXED.contains(&&*run.name));
    let best = fixed.map(|run| run.totals.bytes).min().unwrap_or_default();
    let width = runs.iter().map(|run| run.name.chars().count()).max().unwrap_or_default();
    say(format_args!("{:width$}  bytes a request  of the best fixed  local reads", "predictor"));
    for Run { name, totals, .. } in runs {
        let share = if totals.bytes == best { 1.0 } else { totals.bytes as f64 / best as f64 };
        let local = 100.0 * (totals.reads - totals.queries) as f64 / totals.reads.max(1) as f64;
        say(format_args!("{name:width$}  {:15.1}  {share:17.3}  {local:10.1}%", totals.bytes_per_request()));
    }
}
