//! Plays a trace through the protocol with one predictor.

use std::path::Path;

use attrium_coherence::{Prices, Replay, Totals};
use attrium_model::Problem;
use attrium_runtime::{Predictor, Runtime};

use super::trace::Trace;
use crate::config::sections::Consistency;
use crate::plugins::paths::{PREDICTOR, PluginPaths};

pub const FIXED_STRATEGIES: [&str; 3] = ["validate", "invalidate", "push"];
/// How many times along the trace the totals are noted, for the plot.
const POINTS: usize = 100;

/// What one predictor cost on a trace.
pub struct Run {
    pub name: String,
    pub totals: Totals,
    /// The totals at points along the trace. The last is `totals`.
    pub progress: Vec<Totals>,
}

impl Run {
    pub fn play(runtime: &Runtime, trace: &Trace, name: &str, prices: Prices) -> Result<Self, Problem> {
        let failed = |cause: &dyn std::fmt::Display| Problem::in_file(Path::new(name), cause);
        let code = PREDICTOR.compile(runtime, &PluginPaths::default(), name)?;
        let plugin = Predictor::load(code, prices, Consistency::default().statistics.0)
            .map_err(|error| failed(&error))?;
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
        Ok(Self { name: name.into(), totals: replay.totals, progress })
    }
}
