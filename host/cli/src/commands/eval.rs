//! `attrium eval`.

use std::io::Read;
use std::path::Path;

use attrium::internal::offline::ScratchSidecar;
use attrium::internal::{Failure, Project};
use attrium_decision::Detail;
use attrium_enforcement::authzen::Endpoint;
use attrium_model::{Problem, json};
use attrium_system::text;
use attrium_transport::MAX_BODY_BYTES;
use serde_json::Value;

use crate::report::{say, show_all};

pub async fn run(project: &Project, file: &Path, explain: bool) -> Result<(), Failure> {
    let request =
        if file == Path::new("-") { standard_input() } else { text::read_json(file, MAX_BODY_BYTES as u64) };
    let request = request.map_err(Failure::Usage)?;
    let mut warnings = Vec::new();
    let sidecar = ScratchSidecar::start(project, &mut warnings).await;
    show_all(&warnings);
    let sidecar = sidecar?;
    let reply = sidecar
        .ask(Endpoint::Evaluations, request, if explain { Detail::Values } else { Detail::Plain })
        .await;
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
