//! The commands that work from a project's files alone: `check`, `test` and `eval`.
//!
//! They decide just as `serve` does, on a throwaway store, so they can run beside a server.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use attrium_authority::Authority;
use attrium_decision::{Decider, Detail, Logged, Policies, Replayed};
use attrium_enforcement::authzen::{self, Endpoint, Reply};
use attrium_model::{Problem, json, text};
use attrium_store::Store;
use attrium_transport::MAX_BODY_BYTES;
use serde_json::Value;

use super::cases::{self, Case};
use crate::consumers::Admissions;
use crate::front::{self, Front};
use crate::listener;
use crate::owner::Owner;
use crate::project::Project;
use crate::report::{Failure, count, say, show};
use crate::sets::Sets;

struct Trial {
    decider: Arc<Decider>,
    authority: Authority,
    entities: u64,
    _folder: tempfile::TempDir,
}

impl Trial {
    /// Reports what is wrong with the policies and with the data together.
    async fn start(project: &Project) -> Result<Self, Vec<Problem>> {
        match (project.policies(), seed(project).await) {
            (Ok(policies), Ok((entities, store, _folder, owner))) => {
                policies.warnings.iter().chain(&project.oversights(&store).await).for_each(show);
                let (decider, authority, _) =
                    project.embedded(policies, store, owner).await.map_err(|problem| vec![problem])?;
                Ok(Self { decider, authority, entities, _folder })
            }
            (policies, seeded) => Err(policies.err().into_iter().flatten().chain(seeded.err()).collect()),
        }
    }

    async fn ask(&self, endpoint: Endpoint, request: Value, detail: Detail) -> Result<Value, String> {
        authzen::answer(&self.decider, endpoint, request, None, detail)
            .await
            .map(Reply::into_json)
            .map_err(|error| error.message)
    }

    /// The answer to a case, with every page of a search.
    async fn answer(&self, case: &Case) -> Result<Value, String> {
        let (mut request, mut results) = (case.request.clone(), Vec::new());
        loop {
            let answer = self.ask(case.endpoint, request.clone(), Detail::Values).await?;
            let Some(page) = answer.get("results").and_then(Value::as_array) else { return Ok(answer) };
            results.extend_from_slice(page);
            let token = answer
                .pointer("/page/next_token")
                .filter(|token| *token != "" && case.request.get("page").is_none());
            match token.zip(request.as_object_mut()) {
                Some((token, request)) => request.insert("page".into(), serde_json::json!({"token": token})),
                None => return Ok(Value::from_iter([("results", results)])),
            };
        }
    }

    async fn close(self) {
        self.decider.link.close().await;
        self.authority.close().await;
    }
}

/// What an authority starts from: how many entities it has, their store and its folder, and the rest.
async fn seed(project: &Project) -> Result<(u64, Store, tempfile::TempDir, Owner), Problem> {
    let failed =
        |error: &dyn std::fmt::Display| Problem::new(format_args!("cannot make a temporary store: {error}"));
    let folder = tempfile::tempdir().map_err(|error| failed(&error))?;
    let store = Store::sqlite(&folder.path().join("store.sqlite")).await.map_err(|error| failed(&error))?;
    let (written, owner) = (project.data()?.seed(&store, false).await?.written, Owner::load(project, false)?);
    Ok((written, store, folder, owner))
}

pub async fn check(project: &Project) -> Result<(), Failure> {
    front::oversights(project).iter().for_each(show);
    let files =
        listener::acceptor(project, project.config.server.tls.as_ref()).and(Front::check(project).await);
    let consumers = Sets::load(&project.folder, &project.config)
        .map_or(Ok(Vec::new()), |sets| Admissions::check(project, &sets));
    let files = files.and(consumers).map(|warnings| warnings.iter().for_each(show));
    if project.only_holds_data() {
        let (entities, store, _folder, _) = files.and(seed(project).await)?;
        project.oversights(&store).await.iter().for_each(show);
        store.close().await;
        let (folder, entities) = (project.folder.display(), count(entities, "entity", "entities"));
        say(format_args!("{folder} is valid for an authority: {entities}. A sidecar would need policies/."));
        return Ok(());
    }
    let shadow: Policies = project.shadow_loader().load()?;
    shadow.warnings.iter().for_each(show);
    match (Trial::start(project).await, cases::find(&project.folder), files) {
        (Ok(trial), Ok(cases), Ok(())) => {
            front::misspelt_actions(project, &trial.decider.policies()).iter().for_each(show);
            let routes = Some(project.config.route_table.len()).filter(|routes| *routes > 0);
            let routes = routes.map(|routes| count(routes, "route", "routes") + ", ").unwrap_or_default();
            let policies = count(trial.decider.policies().files, "policy file", "policy files");
            let (entities, tests) =
                (count(trial.entities, "entity", "entities"), count(cases.len(), "test", "tests"));
            say(format_args!(
                "{} is valid: {policies}, {routes}{entities} and {tests}.",
                project.folder.display()
            ));
            trial.close().await;
            Ok(())
        }
        (trial, cases, files) => Err(Failure::Check(
            trial.err().into_iter().flatten().chain(cases.err()).chain(files.err()).collect(),
        )),
    }
}

/// A sidecar gives the `digest` of the policies that it wants tested.
pub async fn test(project: &Project, digest: Option<String>) -> Result<(), Failure> {
    let cases = cases::find(&project.folder)?;
    if cases.is_empty() && digest.is_none() {
        let help = r#"add a .json file like {"evaluation": [{"request": {…}, "expected": true}]}"#;
        return Err(Problem::in_file(&project.folder.join("tests"), "there are no tests").help(help).into());
    }
    let (trial, mut failed) = (Trial::start(project).await?, 0);
    if digest.is_some_and(|digest| digest != *trial.decider.policies().digest) {
        return Err(Problem::new(
            "the policies on disk are not those that were loaded; if [plugins] has changed, restart",
        )
        .into());
    }
    let has_logged = cases.iter().any(|case| case.logged.is_some());
    let for_logged =
        has_logged.then(|| project.loader(project.folder.join("policies")).load()).transpose()?;
    for case in &cases {
        let answer = match case.logged.as_ref().zip(for_logged.as_ref()) {
            Some((logged, policies)) => replay(case, logged, policies).await,
            None => trial.answer(case).await,
        };
        let got = answer.as_ref().ok().and_then(cases::gist);
        if got.as_ref() != Some(&case.expected) {
            failed += 1;
            say(format_args!(
                "FAILED {}\n  request:  {}\n  expected: {}",
                case.name, case.request, case.expected
            ));
            say(format_args!(
                "  answer:   {}\n",
                answer.map_or_else(|refusal| format!("refused: {refusal}"), |answer| answer.to_string())
            ));
        } else if let Some(fault) = answer.as_ref().ok().and_then(cases::fault) {
            show(&Problem::new(format_args!("{} passes on a fault: {fault}", case.name)).warning());
        }
    }
    trial.close().await;
    say(format_args!("{} passed, {failed} failed", cases.len() - failed));
    if failed == 0 { Ok(()) } else { Err(Failure::Check(Vec::new())) }
}

async fn replay(case: &Case, logged: &Value, policies: &Policies<Logged>) -> Result<Value, String> {
    match Logged::new(case.request.clone(), logged).map_err(|cause| cause.0)?.decide(policies).await {
        Replayed::Decided { permit, reasons } => {
            Ok(serde_json::json!({"decision": permit, "context": {"reasons": reasons}}))
        }
        Replayed::Undecidable(cause) => Err(format!("{cause}; add it under `logged.attributes`")),
    }
}

pub async fn eval(project: &Project, file: &Path, explain: bool) -> Result<(), Failure> {
    let request =
        if file == Path::new("-") { standard_input() } else { text::read_json(file, MAX_BODY_BYTES as u64) };
    let (request, trial) = (request.map_err(Failure::Usage)?, Trial::start(project).await?);
    let answer =
        trial.ask(Endpoint::Evaluations, request, if explain { Detail::Values } else { Detail::Plain }).await;
    trial.close().await;
    let answer = answer.map_err(|refusal| Failure::Usage(Problem::in_file(file, refusal)))?;
    say(if explain { format!("{answer:#}") } else { answer.to_string() });
    Ok(())
}

fn standard_input() -> Result<Value, Problem> {
    let (name, mut bytes) = (Path::new("standard input"), Vec::new());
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
