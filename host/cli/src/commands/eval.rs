//! `attrium eval`.

use std::io::Read;
use std::path::{Path, PathBuf};

use attrium::internal::offline::ScratchSidecar;
use attrium::internal::{Failure, Project};
use attrium_decision::Detail;
use attrium_enforcement::authzen::{Call, Endpoint};
use attrium_model::{Problem, json, time};
use attrium_system::text;
use attrium_transport::MAX_BODY_BYTES;
use clap::Args;
use serde_json::Value;

use crate::arguments::input;
use crate::report::{say, show_all};

#[derive(Args)]
pub struct Eval {
    /// A file with an AuthZEN evaluation, batch or search, or - for standard input
    #[arg(value_name = "REQUEST.json", value_parser = input())]
    request: PathBuf,
    /// Add the rules that decided or came closest, and each attribute read
    #[arg(long)]
    explain: bool,
    /// Search for the id or the action that the request leaves out
    #[arg(long)]
    search: bool,
    /// Give the filter for all resources of the request's type, as /v1/plan does
    #[arg(long, conflicts_with_all = ["search", "explain"])]
    plan: bool,
    /// Decide at this time, like 2030-01-31T12:00:00Z [default: now]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| time::parse_millis(text).ok_or("expected a time with its zone, like 2030-01-31T12:00:00Z"))]
    time: Option<i64>,
}

pub async fn run(
    project: &Project,
    Eval { request, explain, search, plan, time }: Eval,
) -> Result<(), Failure> {
    let file = request.as_path();
    let request =
        if file == Path::new("-") { standard_input() } else { text::read_json(file, MAX_BODY_BYTES as u64) };
    let request = request.map_err(Failure::Usage)?;
    let nothing_sought =
        || Failure::Usage(Problem::in_file(file, "a search must leave out an id or the action"));
    let endpoint = match (plan, search) {
        (true, _) => Endpoint::Plan,
        (_, true) => Endpoint::search_for(&request).ok_or_else(nothing_sought)?,
        _ => Endpoint::Evaluations,
    };
    let call = Call { time, ..Call::new(if explain { Detail::Values } else { Detail::Plain }) };
    let mut warnings = Vec::new();
    let sidecar = ScratchSidecar::start(project, &mut warnings).await;
    show_all(&warnings);
    let sidecar = sidecar?;
    let reply = sidecar.ask(endpoint, request, call).await;
    sidecar.close().await;
    let answer =
        reply.map_err(|refusal| Failure::Usage(Problem::in_file(file, refusal.message)))?.into_json();
    say(if explain { format!("{answer:#}") } else { answer.to_string() });
    Ok(())
}

fn standard_input() -> Result<Value, Problem> {
    let name = Path::new("standard input");
    let mut bytes = Vec::new();
    let read = text::decode(std::io::stdin())
        .and_then(|input| input.take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Problem::in_file(name, error))? > MAX_BODY_BYTES {
        return Err(Problem::in_file(
            name,
            format_args!("the request is over the limit of {} MiB", MAX_BODY_BYTES >> 20),
        ));
    }
    json::parse(&bytes).map_err(|error| Problem::in_file(name, error))
}
