//! What a deployment is made from: the Helm chart, the schema of the settings, and code that was compiled ahead.

use std::process::Command;

use crate::fleet::{admins, ann, set_role};
use crate::harness::{Postgres, Project};

const BINARY: &str = env!("CARGO_BIN_EXE_attrium");

#[track_caller]
fn expect_success(mut script: Command) {
    let output = script.output().unwrap();
    let said = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&said));
}

/// An empty folder, whose scripts get no token from the tests.
fn scratch() -> Project {
    let project = Project::new().with_variable("ATTRIUM_ADMIN_TOKEN", None);
    std::fs::remove_dir(project.path("policies")).unwrap();
    project
}

#[test]
#[ignore = "needs Helm, etcd and kube-apiserver"]
fn the_chart_passes_its_lint_and_a_real_api_server_accepts_what_it_renders() {
    let project = scratch();
    expect_success(project.script("helm_chart.py", &["accept"]));
}

#[test]
#[ignore = "needs Helm and PostgreSQL"]
fn the_binary_runs_with_the_arguments_and_settings_that_the_chart_renders() {
    let postgres = Postgres::start();
    let project = scratch();
    expect_success(project.script("helm_chart.py", &["run", BINARY, &postgres.url()]));
}

#[test]
#[ignore = "needs jsonschema"]
fn the_schema_of_the_settings_agrees_with_the_parser() {
    let project = scratch();
    expect_success(project.script("settings_schema.py", &[BINARY]));
}

#[test]
fn with_precompiled_code_a_first_start_compiles_nothing() {
    let project = admins("");
    project.run(&["plugin", "precompile", "compiled"]).expect(0, "Compiled");
    let [compiled, cache] = ["compiled", "cache"].map(|folder| project.path(folder).display().to_string());
    let project = project.with_variable("ATTRIUM_PRECOMPILED", Some(&compiled));
    let project = project.with_variable("XDG_CACHE_HOME", Some(&cache));
    let server = project.serve();
    assert!(ann(&server));
    set_role(&server, "guest");
    assert!(!ann(&server));
    // Whatever is compiled is put in the cache.
    assert_eq!(attrium_system::text::files_in(&project.path("cache/attrium")).unwrap().len(), 0);
}
