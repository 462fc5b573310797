//! `attrium simulate`: what predictors would cost on a trace.

use std::path::PathBuf;
use std::time::Duration;

use attrium::internal::plugins::paths::PREDICTOR;
use attrium::internal::simulate::{FIXED_STRATEGIES, Run, Trace, plot};
use attrium::internal::words::plural;
use attrium::internal::{Failure, config, runtime};
use attrium_coherence::{Prices, Totals, price_of_wait};
use attrium_model::Problem;
use serde_json::json;

use crate::arguments::input;
use crate::report::{say, show};

#[derive(clap::Args)]
pub struct Options {
    /// Reads and writes, as CSV with the columns op, key, reader and size
    #[arg(value_name = "TRACE.csv", value_parser = input())]
    trace: PathBuf,
    /// adaptive, safiam, validate, invalidate, push, or a .wasm file; give it again for each further one
    #[arg(long, default_value = "adaptive", value_name = "PLUGIN", value_parser = |name: &str| PREDICTOR.check(name))]
    predictor: Vec<String>,
    /// Count packets, and price a wait as an authority this far away does by default [default: the paper's costs]
    #[arg(long, value_name = "TIME", value_parser = time, conflicts_with = "round_trip_bytes")]
    round_trip: Option<Duration>,
    /// Count Attrium's own frames, and this many bytes for each round trip
    #[arg(long, value_name = "BYTES")]
    round_trip_bytes: Option<u32>,
    /// Print the result of each named predictor alone, as a line of JSON
    #[arg(long)]
    json: bool,
    /// Draw each predictor's cost along the trace, and its bytes against its waits
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

impl Options {
    fn prices(&self) -> Prices {
        match (self.round_trip, self.round_trip_bytes) {
            (Some(round_trip), _) => {
                Prices::Packets { wait: Some(price_of_wait(round_trip)), has_tls: false }
            }
            (None, Some(wait)) => Prices::Frames { wait },
            (None, None) => Prices::Paper,
        }
    }
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let trace = Trace::read(&options.trace).map_err(Failure::Usage)?;
    if let Some(line) = trace.cut_line {
        show(
            &Problem::on_line(&options.trace, line, "the trace ends in mid-row, and that row is left out")
                .warning(),
        );
    }
    if options.plot.as_ref().is_some_and(|plot| plot.canonicalize().ok() == options.trace.canonicalize().ok())
    {
        return Err(Failure::Usage(Problem::new("`--plot` names the trace, which it would overwrite")));
    }
    let runtime = runtime()?;
    let play = |name: &str| Run::play(&runtime, &trace, name, options.prices());
    let chosen = options.predictor.iter().map(|name| play(name)).collect::<Result<Vec<_>, _>>()?;

    let compared = !options.json || options.plot.is_some();
    let is_chosen = |name: &str| options.predictor.iter().any(|chosen| chosen == name);
    let fixed = FIXED_STRATEGIES.into_iter().filter(|name| compared && !is_chosen(name)).map(play);
    let mut runs = fixed.collect::<Result<Vec<_>, _>>()?;
    runs.extend(chosen);
    if let Some(path) = &options.plot {
        std::fs::write(path, plot::svg(&runs)).map_err(|error| Problem::in_file(path, error))?;
    }

    if options.json {
        for Run { name, totals, .. } in runs.iter().filter(|run| is_chosen(&run.name)) {
            let Totals { reads, writes, queries, bytes } = totals;
            let per_request = totals.bytes_per_request();
            say(
                json!({"predictor": name, "bytes_per_request": per_request, "bytes": bytes, "reads": reads, "writes": writes, "queries": queries}),
            );
        }
    } else {
        let Totals { reads, writes, .. } = runs.first().map(|run| run.totals).unwrap_or_default();
        let reads = plural(reads, "read", "reads");
        let writes = plural(writes, "write", "writes");
        say(format_args!("{reads} by {}, and {writes}.\n", plural(trace.readers, "sidecar", "sidecars")));
        print_table(&runs);
    }
    Ok(())
}

fn print_table(runs: &[Run]) {
    let fixed = runs.iter().filter(|run| FIXED_STRATEGIES.contains(&&*run.name));
    let best = fixed.map(|run| run.totals.bytes).min().unwrap_or_default();
    let width = runs.iter().map(|run| run.name.chars().count()).max().unwrap_or_default();
    say(format_args!("{:width$}  bytes a request  of the best fixed  local reads", "predictor"));
    for Run { name, totals, .. } in runs {
        let share = if totals.bytes == best { 1.0 } else { totals.bytes as f64 / best as f64 };
        let local = 100.0 * (totals.reads - totals.queries) as f64 / totals.reads.max(1) as f64;
        say(format_args!("{name:width$}  {:15.1}  {share:17.3}  {local:10.1}%", totals.bytes_per_request()));
    }
}

fn time(text: &str) -> Result<Duration, &'static str> {
    config::length_of_time(text).ok_or("expected a time like 1ms or 80ms")
}
