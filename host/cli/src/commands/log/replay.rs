//! `attrium log replay`.

use std::collections::HashSet;
use std::io::Write;
use std::path::{Path, PathBuf};

use attrium_decision::{Logged, Replayed};
use attrium_model::json::quoted;
use attrium_model::{Problem, Request};
use clap::Args;
use serde_json::{Value, json};

use super::Logs;
use super::records::{Filter, Records};
use crate::commands::cases::MAX_FILE_BYTES;
use crate::report::{Failure, count, say, show};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    logs: Logs,
    #[command(flatten)]
    filter: Filter,
    /// A folder of other policies [default: the project's]
    #[arg(long, value_name = "FOLDER")]
    policies: Option<PathBuf>,
    /// Write the requests that can be decided to a new file of decision tests, each expecting its logged answer
    #[arg(long, value_name = "TESTS.json")]
    save: Option<PathBuf>,
}

pub async fn replay(Options { logs, filter, policies, save }: Options) -> Result<(), Failure> {
    if let Some(path) = save.as_ref().filter(|path| path.exists()) {
        return Err(Failure::Usage(Problem::in_file(path, "--save makes a new file, and overwrites none")));
    }
    if let Some(path) = policies.as_ref().filter(|path| !path.is_dir()) {
        return Err(Failure::Usage(Problem::in_file(path, "there is no such folder")));
    }
    let (project, logs) = logs.open()?;
    let policies =
        project.loader(policies.unwrap_or_else(|| project.folder.join("policies"))).load::<Logged>()?;
    policies.warnings.iter().for_each(show);
    let (mut records, mut tests) = (Records::open(&logs, filter, Some("decision".into())), Tests::default());
    let [mut same, mut changed, mut undecidable] = [0_u64; 3];
    for found in &mut records {
        let unread = |cause: &dyn std::fmt::Display| {
            Problem::new(format_args!("record {} of `{}` cannot be read: {cause}", found.seq, found.log))
        };
        let record: Value = serde_json::from_str(&found.line).map_err(|cause| unread(&cause))?;
        let text = |name| record.get(name).and_then(Value::as_str).unwrap_or_default();
        let logged = Logged::new(record.get("request").cloned().unwrap_or_default(), &record)
            .map_err(|cause| unread(&cause))?;
        let (Request { subject, action, resource, .. }, before) =
            (logged.request.clone(), record.get("decision") == Some(&true.into()));
        let list = |verdict: &str, why: &str| {
            let (id, time) = (text("id").escape_debug(), text("time").escape_debug());
            say(format_args!("{verdict}: {} {} {}", subject.key, quoted(&action.name), resource.key));
            say(format_args!(
                "  {time}, decision {id}{}{}",
                if why.is_empty() { "" } else { ": " },
                why.replace('\n', " ")
            ));
        };
        match logged.decide(&policies).await {
            Replayed::Undecidable(cause) => {
                undecidable += 1;
                list("undecidable", &cause);
                continue;
            }
            Replayed::Decided { permit, .. } if permit == before => same += 1,
            Replayed::Decided { permit, reasons } => {
                changed += 1;
                list(if permit { "deny -> permit" } else { "permit -> deny" }, &reasons.join("; "));
            }
        }
        save.iter().try_for_each(|path| tests.add(path, &record))?;
    }
    say(format_args!(
        "{}: {same} the same, {changed} changed, {undecidable} undecidable",
        count(same + changed + undecidable, "decision", "decisions")
    ));
    records.finish()?;
    save.map(|path| tests.write(&path)).transpose()?;
    if changed == 0 { Ok(()) } else { Err(Failure::Check(Vec::new())) }
}

/// Cases that differ only in their time are saved once.
#[derive(Default)]
struct Tests {
    cases: Vec<String>,
    seen: HashSet<String>,
    bytes: u64,
}

impl Tests {
    fn add(&mut self, path: &Path, record: &Value) -> Result<(), Problem> {
        let pick = |from: &Value, names: &[&str]| {
            Value::from_iter(names.iter().filter_map(|name| Some((*name, from.get(name)?.clone()))))
        };
        let reads = record.get("attributes").and_then(Value::as_array).into_iter().flatten();
        let attributes = Value::from_iter(reads.map(|read| pick(read, &["entity", "name", "value"])));
        if self.seen.insert(format!("{}{attributes}", pick(record, &["request", "decision", "overruled"]))) {
            let mut logged = pick(record, &["time", "overruled"]);
            logged.as_object_mut().map(|logged| logged.insert("attributes".into(), attributes));
            let description =
                format!("decision {}", record.get("id").and_then(Value::as_str).unwrap_or_default());
            let case = json!({"description": description, "request": record.get("request"), "expected": record.get("decision"), "logged": logged});
            self.cases.push(attrium_model::text::harmless(&case.to_string()));
            self.bytes += self.cases.last().map_or(0, String::len) as u64 + 32;
        }
        let over = || {
            Problem::in_file(
                path,
                format_args!("the tests would be over the limit of {} MiB", MAX_FILE_BYTES >> 20),
            )
        };
        (self.bytes < MAX_FILE_BYTES)
            .then_some(())
            .ok_or_else(|| over().help("choose fewer with --since, --subject or --action"))
    }

    fn write(self, path: &Path) -> Result<(), Problem> {
        let write = || {
            path.parent().map(std::fs::create_dir_all).transpose()?;
            writeln!(std::fs::File::create_new(path)?, "{{\"evaluation\": [\n{}\n]}}", self.cases.join(",\n"))
        };
        write().map_err(|error| Problem::in_file(path, error))?;
        say(format_args!("Saved {} in {}.", count(self.cases.len(), "test", "tests"), path.display()));
        Ok(())
    }
}
