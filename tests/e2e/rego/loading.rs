//! How Rego is loaded, reloaded, tried in shadow and published, and what is refused.

use std::fs;

use serde_json::json;

use super::{MEMBERS, readers, with_users};
use crate::harness::{Project, eventually, request};
use crate::publishing::{PUBLISH_TOKEN, follower};

const ONLY_CY: &str = "package authz\nallow if input.subject.id == \"cy\"";

#[test]
fn the_example_passes_its_tests_and_has_no_warning() {
    let project = Project::example("todo-rego");
    project.run(&["check", ".", "--deny-warnings"]).expect(0, "is valid");
    project.run(&["test", "."]).expect(0, " 0 failed");
    let mut search = request("user/ann", "", "todo/1");
    search.as_object_mut().unwrap().remove("action");
    let found = project.serve().ask("search/action", search).json();
    assert_eq!(found["results"].as_array().unwrap().len(), 5, "{found}");
}

#[test]
fn a_cedar_forbid_overrules_rego_and_a_false_in_rego_leaves_cedar_to_permit() {
    let cedar = r#"permit (principal == user::"cy", action, resource);
        forbid (principal, action == Action::"purge", resource);"#;
    let project = with_users(MEMBERS).with("policies/main.cedar", cedar);
    let server = project.serve();
    assert_eq!(readers(&server), [true, false, true]);
    assert!(!server.permits("user/ann", "purge", "doc/1"));
    let explained = server.ask("evaluation?explain", request("user/ann", "read", "doc/1")).json();
    assert_eq!(explained["context"]["reasons"], json!(["main.rego:7: data.authz.allow"]));
}

#[test]
fn both_syntaxes_load_side_by_side() {
    let older = "package lists\nadmins[name] { name := [\"cy\"][_] }";
    let project = with_users("package authz\nallow if input.subject.id in data.lists.admins");
    assert_eq!(readers(&project.with("policies/older.rego", older).serve()), [false, false, true]);
}

#[test]
fn a_change_is_taken_up_unless_it_is_broken_and_can_be_tried_in_shadow_first() {
    let project = with_users(MEMBERS).with_config("policies.poll = '5ms'");
    let server = project.serve();
    project.write("policies/main.rego", "package authz\n\nallow if {");
    server.await_log("policies/main.rego:3");
    assert_eq!(readers(&server), [true, false, false]);

    project.write("shadow/main.rego", ONLY_CY);
    eventually("the shadow is loaded", || server.find_metric("attrium_plugin_info", &["shadow"]).is_some());
    readers(&server);
    server.query("authz/allow", &super::input_of("ann")).json();
    let counted = |result| server.find_metric("attrium_shadow_decisions_total", &[result]);
    eventually("all are compared", || {
        ["agreed", "would_permit", "would_deny"].map(counted) == [1.0, 1.0, 2.0].map(Some)
    });

    project.write("policies/main.rego", ONLY_CY);
    eventually("the change is live", || readers(&server) == [false, false, true]);
}

#[test]
fn a_published_set_brings_its_data_files_and_its_settings() {
    let fleet = follower("");
    let authority = fleet.authority();
    let sidecar = fleet.sidecar_unready(&authority.url);
    let author = Project::rego("package shop\nmay if data.user[input.subject.id].role == data.config.role")
        .with_config("rego.decision = 'shop/may'")
        .with_variable("ATTRIUM_PUBLISH_TOKEN", Some(PUBLISH_TOKEN));
    for (role, expected) in [("admin", [true, false, false]), ("guest", [false, true, false])] {
        author.write("policies/config/data.json", json!({"role": role}).to_string());
        author.run(&["policy", "publish", ".", "--authority", &authority.url]).expect(0, "");
        sidecar.await_readiness(200);
        assert_eq!(readers(&sidecar), expected);
    }
}

fn with_bundle_source() -> Project {
    let project = Project::rego("package nothing");
    project
        .with("bundle/.manifest", r#"{"revision": "1"}"#)
        .with("bundle/authz/main.rego", "package authz\nallow if input.subject.id in data.lists.open.admins")
        .with("bundle/lists/open/data.yaml", "admins:\n  - bo\n")
}

#[test]
fn a_bundle_loads_as_a_folder_or_a_tarball_and_not_when_it_is_cut_short() {
    let project = with_bundle_source();
    pack(&project, "bundle");
    assert_eq!(readers(&project.serve()), [false, true, false]);

    let whole = fs::read(project.path("policies/all.tar.gz")).unwrap();
    project.write("policies/all.tar.gz", &whole[..whole.len() - 9]);
    project.run(&["check", "."]).expect(1, "no whole tarball");

    fs::remove_file(project.path("policies/all.tar.gz")).unwrap();
    fs::rename(project.path("bundle"), project.path("policies/bundle")).unwrap();
    assert_eq!(readers(&project.serve()), [false, true, false]);
}

#[test]
fn what_cannot_run_is_refused_at_load_with_its_line() {
    let project = Project::rego("");
    for (rules, said) in [
        ("allow if data.user[_].admin", "all entities"),
        ("allow if { some user in data.user; user.admin }", "all entities"),
        ("allow if count(data.user) > 1", "all entities"),
        ("allow if { everyone := users; everyone[_].admin }\nusers := data.user", "all entities"),
        ("has_admin(all) if all[_].admin\nallow if has_admin(data.user)", "all entities"),
        (r#"allow if not http.send({"url": "http://localhost"})"#, "`http.send` is not available"),
        (r#"allow if rand.intn("a", 2) == 0"#, "`rand.intn` is not available"),
        ("allow if not is_blocked(input)", "no function `is_blocked`"),
        ("allow if not blocked", "`blocked`"),
        ("allow if allow", "itself"),
        ("allow if $\"{input.a\"", "template string"),
    ] {
        project.write("policies/main.rego", format!("package authz\n\n{rules}\n"));
        project.run(&["check", "."]).expect(1, said).expect(1, "policies/main.rego:3");
    }
    project.write("policies/main.rego", MEMBERS);
    let project = project.with_config("rego.decision = 'authz/alow'");
    project.run(&["check", "."]).expect(1, "there is no such rule");
}

fn pack(project: &Project, folder: &str) {
    let packed = project.program("tar", &["czf", "policies/all.tar.gz", "-C", folder, "."]).status();
    assert!(packed.unwrap().success());
}

#[test]
fn rules_and_data_that_would_be_ignored_are_refused() {
    for (name, content) in [("block.rego.txt", "package authz\n\nblocked if true"), ("banned.json", "{}")] {
        let project = Project::rego(MEMBERS).with(&format!("policies/{name}"), content);
        project.run(&["check", "."]).expect(1, name).expect(1, "would be ignored");
    }
    for name in ["deny.cedar", "deny.rego.txt"] {
        let project = with_bundle_source().with(&format!("bundle/{name}"), "");
        pack(&project, "bundle");
        project.run(&["check", "."]).expect(1, name).expect(1, "would be ignored");
    }
}

#[test]
fn data_that_nothing_supplies_gets_a_warning() {
    let project = Project::rego("package authz\nallow if not data.banned[input.subject.id]")
        .with("policies/bundle/data.json", r#"{"banned": {"bo": true}}"#);
    project.run(&["check", ".", "--deny-warnings"]).expect(1, r#"rules read "banned""#);
    project.write("policies/bundle/.manifest", "{}");
    project.run(&["check", ".", "--deny-warnings"]).expect(0, "is valid");
    assert_eq!(readers(&project.serve()), [true, false, true]);
}

#[test]
fn files_that_only_rego_would_read_do_not_stop_a_project_without_it() {
    let project = Project::example("todo")
        .with("policies/plugin/main.go", "package main")
        .with("tests/lint.rego", "package lint\ndeny if http.send({})")
        .with("backup/data.json", "[]")
        .with("backup/plan.json", "{}");
    pack(&project, "backup");
    project.run(&["check", "."]).expect(0, "is valid");
    project.run(&["test", "."]).expect(0, " 0 failed");
}

#[test]
fn a_project_without_rego_never_compiles_its_plugin() {
    let cache = tempfile::tempdir().unwrap();
    let project = Project::example("todo-rust").with_variable("XDG_CACHE_HOME", cache.path().to_str());
    let server = project.serve();
    assert_eq!(server.find_metric("attrium_plugin_info", &["rego"]), None);
    let compiled = attrium_system::text::files_in(cache.path()).unwrap();
    let bytes: u64 = compiled.iter().map(|file| file.metadata().unwrap().len()).sum();
    let plugin = crate::harness::repository("plugins/prebuilt/rego.wasm").metadata().unwrap().len();
    assert!((1..plugin).contains(&bytes), "{compiled:?}");
}
