//! The settings that keep a process up, each against today's default.

use rustix::process::Signal;
use serde_json::json;

use super::{project, quick};
use crate::fleet::{ann, set_role};
use crate::harness::{Project, Server, assert_contains, eventually, request};

const KEEPING: &str = "server.keep_last_good = true";
const CLOSED: &str = "permit (principal, action, resource); forbid (principal, action, resource);";
const SERVE: [&str; 4] = ["serve", ".", "--listen", "127.0.0.1:0"];

#[test]
fn a_restart_on_a_refused_folder_uses_the_last_good_set_only_if_it_is_told_to() {
    for settings in ["", KEEPING] {
        let project = project(settings);
        let server = project.serve();
        project.write("policies/main.cedar", CLOSED);
        eventually("the forbid is in force", || !ann(&server));
        server.stop();
        project.write("policies/main.cedar", "permit (principal, action");
        if settings.is_empty() {
            project.run(&SERVE).expect(1, "main.cedar");
            continue;
        }
        let server = project.serve();
        server.await_readiness(200);
        server.await_log("the last good policies stay in force: ./policies/main.cedar");
        assert!(!ann(&server));
        project.run(&["check", "."]).expect(1, "main.cedar");
        project.write("policies/main.cedar", "permit (principal, action, resource);");
        eventually("the mended folder is in force", || ann(&server));
    }
}

#[test]
fn a_restart_on_refused_settings_uses_the_last_good_ones() {
    let guarded = format!("{KEEPING}\nserver.api_token_file = 'api.token'");
    let project = project(&guarded).with("api.token", "token-of-the-callers");
    project.serve().stop();
    let faults = [
        "server.tls = { certificate = 'no', key = 'no' }",
        "server.api_token_file = 'no'",
        "consistency.predictor = 'no.wasm'",
    ];
    let unstartable = faults.map(|fault| quick(&format!("{KEEPING}\n{fault}")));
    for faulty in unstartable.into_iter().chain(["[server".into(), String::new()]) {
        project.write("attrium.toml", faulty);
        let server = project.serve();
        server.await_log("starting with the last good settings");
        server.ask("evaluation", request("user/ann", "read", "doc/1")).expect(401, "");
        assert_eq!(server.metric("attrium_settings_broken", &[]), 1.0);
        project.write("attrium.toml", quick(&guarded));
        eventually("the settings are mended", || {
            server.find_metric("attrium_settings_broken", &[]) == Some(0.0)
        });
        server.stop();
    }
}

#[test]
fn a_blanket_max_stale_covers_all_that_was_read_and_readiness_lasts_as_long_if_it_is_told_to() {
    let policy = r#"permit (principal in group::"staff", action, resource);
        forbid (principal, action, resource) when { resource.locked };"#;
    for is_told in [false, true] {
        let settings =
            format!("server.ready_while_stale = {is_told}\n[consistency]\nlease = '1s'\nmax_stale = '5s'");
        let project = Project::cedar(policy).with_config(&settings).with_data(json!([
            {"type": "user", "id": "ann", "properties": {"parents": [{"type": "group", "id": "staff"}]}},
            {"type": "doc", "id": "1", "properties": {"locked": false}},
            {"type": "doc", "id": "2", "properties": {"locked": true}},
        ]));
        let mut authority = project.authority();
        let sidecar = project.sidecar(&authority.url);
        assert_eq!(["doc/1", "doc/2"].map(|doc| sidecar.permits("user/ann", "read", doc)), [true, false]);
        authority.kill();
        eventually("the lease ends", || {
            sidecar.find_metric("attrium_lease_remaining_seconds", &[]) == Some(0.0)
        });
        assert_eq!(sidecar.get("/readyz").status == 200, is_told);
        for (doc, decision) in [("doc/1", true), ("doc/2", false)] {
            let answer = sidecar.ask("evaluation", request("user/ann", "read", doc)).json();
            assert_eq!(answer, json!({"decision": decision, "context": {"stale": true}}));
        }
        if is_told {
            sidecar.await_readiness(503);
            assert_contains(&sidecar.fault(&request("user/ann", "read", "doc/1")), "unavailable");
        }
    }
}

#[test]
fn after_sigterm_a_server_is_not_ready_but_serves_for_the_delay_or_until_a_second_signal() {
    let project = project("server.shutdown_delay = '5m'");
    let server = project.serve();
    server.signal(Signal::TERM);
    server.await_readiness(503);
    assert_eq!(server.raw("GET /healthz", &[]).status, 200);
    assert!(ann(&server));
    set_role(&server, "guest");
    assert!(!ann(&server));
    server.stop();

    project.write("attrium.toml", "server.shutdown_delay = '100ms'");
    project.serve().stop();
}

#[test]
fn the_test_data_of_a_new_project_passes_its_tests_and_seeds_no_store() {
    let project = Project::new();
    project.run(&["init", "shop"]).expect(0, "");
    project.run(&["test", "shop"]).expect(0, "passed");
    let users = |more: &[&str]| {
        let server =
            Server::start(project.command(&[&["serve", "shop", "--listen", "127.0.0.1:0"], more].concat()));
        let exported = project.run(&["export", "--authority", &server.url]);
        server.stop();
        exported.expect(0, "").stdout.matches(r#""user""#).count()
    };
    assert_eq!(users(&[]), 0);
    assert!(users(&["--test-data", "--state", "trial"]) > 0);
    assert_eq!(users(&[]), 0);
}

#[test]
fn a_forbid_that_only_test_data_sets_off_is_tested() {
    let policy = "permit (principal, action, resource); forbid (principal, action, resource) when { principal has banned };";
    let case = json!({"evaluation": [{"request": request("user/bo", "read", "doc/1"), "expected": false}]});
    let project = Project::cedar(policy)
        .with_config("tests.data = 'tests/data'")
        .with("tests/cases.json", case.to_string())
        .with(
            "tests/data/users.json",
            json!([{"type": "user", "id": "bo", "properties": {"banned": true}}]).to_string(),
        );
    project.run(&["test", "."]).expect(0, "1 passed");
    assert_eq!(project.serve().stored("user/bo"), json!(null));
    project.write("tests/data/users.json", "[]");
    project.run(&["test", "."]).expect(1, "cases.json");
}
