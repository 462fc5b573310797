//! The decision log: what it records, what it proves, its archive and its replay.

mod archive;
mod proof;
mod records;
mod replay;

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::{Client, Project, request};

const ADMINS: &str =
    r#"@id("admins") permit (principal, action, resource) when { principal.role == "admin" };"#;

/// A project in which Ann is an admin and Bo is not. `settings` continue its `[log]` table.
fn logging(settings: &str) -> Project {
    Project::cedar(ADMINS)
        .with_config(&format!("policies.poll = '10ms'\n[log]\nenabled = true\n{settings}"))
        .with_data(json!([
            {"type": "user", "id": "ann", "properties": {"role": "admin", "age": 40}},
            {"type": "user", "id": "bo", "properties": {"role": "guest", "age": 20}},
        ]))
}

/// Asks about a numbered document, with a context of some size, and returns the answer.
fn ask(sidecar: &Client, document: usize, bytes: usize) -> Value {
    let mut asked = request("user/ann", "read", &format!("doc/{document}"));
    asked["context"] = json!({"filler": "x".repeat(bytes)});
    sidecar.ask("evaluation", asked).json()
}

fn segments(project: &Project, folder: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(project.path(folder)).unwrap().map(|entry| entry.unwrap().path());
    let mut segments: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|end| end == "jsonl")).collect();
    segments.sort();
    segments
}

fn text(project: &Project, folder: &str) -> String {
    segments(project, folder).iter().map(|path| fs::read_to_string(path).unwrap()).collect()
}

#[track_caller]
fn search(project: &Project, filter: &[&str]) -> Vec<Value> {
    let found = project.run(&[&["log", "search", "."], filter].concat());
    found.expect(0, "").stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn copy(project: &Project, from: &str, to: &str) {
    fs::remove_dir_all(project.path(to)).ok();
    assert!(project.program("cp", &["-R", from, to]).status().unwrap().success());
}
