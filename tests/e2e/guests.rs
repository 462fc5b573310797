//! Plugins that misbehave, and the compiled code of those that do not.

use std::fs;

use serde_json::json;

use crate::harness::{Project, assert_contains, eventually, request};

#[test]
fn a_guest_that_fails_gives_a_denial_with_the_cause() {
    let project = Project::unruly().with("policies/open.cedar", "permit (principal, action, resource);");
    let server = project.serve();
    server.put("user/ann", json!({"age": 30}));
    for (action, amount, fault) in [
        ("spin", 0, "timeout: unruly.wasm: ran past its time limit of 100ms"),
        ("trap", 0, "trap: unruly.wasm: trapped: wasm `unreachable` instruction executed"),
        ("recurse", 0, "trap: unruly.wasm: trapped: "),
        ("allocate", 129, "memory: unruly.wasm: went past its memory limit of 128 MiB"),
        ("fail", 0, "error: unruly.wasm: failed as asked"),
        ("shout", 5 << 20, "trap: unruly.wasm: "),
        ("wander", 0, "limit: the policies still lacked attributes after the limit of 100 fetches"),
    ] {
        assert_contains(&server.fault(&request("user/ann", action, &format!("amount/{amount}"))), fault);
        assert!(server.permits("user/ann", "permit", "doc/1"), "after {action}");
    }
    assert!(server.permits("user/ann", "allocate", "amount/16"));
    assert!(!server.permits("user/ann", "deny", "doc/1"), "a deny beats another policy's permit");
    assert_eq!(server.metric("attrium_plugin_faults_total", &["unruly.wasm", "trap"]), 3.0);
    assert_eq!(server.metric("attrium_decision_faults_total", &[]), 7.0);
}

#[test]
fn a_decision_may_read_entities_up_to_the_limit() {
    let project = Project::unruly().with_config("policies.time_limit = '10s'\nconsistency.timeout = '60s'");
    let server = project.serve();
    server.put("other/0", json!({"x": 1}));
    assert!(server.permits("user/ann", "read_many", "amount/10000"));
    assert_contains(
        &server.fault(&request("user/ann", "read_many", "amount/10001")),
        "limit of 10000 entities",
    );
}

#[test]
fn other_requests_go_on_while_guests_spin() {
    // With one worker, a guest that spun on it would stop everything.
    let project = Project::unruly()
        .with_config("policies.time_limit = '2s'")
        .with_variable("TOKIO_WORKER_THREADS", Some("1"));
    let server = project.serve();
    let mut batch = request("user/ann", "unused", "doc/1");
    batch["evaluations"] = json!([{"action": {"name": "deny"}}, {"action": {"name": "spin"}}]);
    std::thread::scope(|scope| {
        let spinner = scope.spawn(|| server.ask("evaluations", batch));
        eventually("the batch has reached the spin", || {
            server.metric("attrium_decisions_total", &["deny"]) > 0.0
        });
        assert!(server.permits("user/ann", "permit", "doc/1"));
        assert_eq!(server.metric("attrium_decision_faults_total", &[]), 0.0, "the guest is still spinning");
        spinner.join().unwrap().expect(200, "time limit of 2s");
    });
}

#[test]
fn a_verdict_that_ignored_a_pending_read_is_thrown_away() {
    let project =
        Project::unruly().with_data(json!([{"type": "user", "id": "ann", "properties": {"blocked": true}}]));
    let server = project.serve();
    assert!(!server.permits("user/ann", "unless_blocked", "doc/1"));
    assert!(server.permits("user/bo", "unless_blocked", "doc/1"));
}

#[test]
fn a_condition_is_answered_from_the_value() {
    let project = Project::unruly();
    let server = project.serve();
    for (age, holds) in [
        (json!(26), true),
        (json!(25), false),
        (json!(25.5), true),
        (json!("26"), false),
        (json!(null), false),
    ] {
        server.put("user/ann", json!({"age": age}));
        assert_eq!(server.permits("user/ann", "over_25", "doc/1"), holds, "{age}");
    }
}

#[test]
fn an_instance_is_reused_unless_it_trapped_or_is_isolated() {
    let project = Project::unruly();
    let server = project.serve();
    assert_eq!([(); 2].map(|()| server.permits("user/ann", "first_call", "doc/1")), [true, false]);
    server.fault(&request("user/ann", "trap", "doc/1"));
    assert!(server.permits("user/ann", "first_call", "doc/1"));

    let isolated = Project::unruly().with_config("policies.isolate = true");
    let server = isolated.serve();
    assert_eq!([(); 3].map(|()| server.permits("user/ann", "first_call", "doc/1")), [true; 3]);
}

/// A policy that calls one function of WASI as it is configured, and abstains.
pub fn calling(
    interface: &str,
    function: &str,
    signature: &str,
    core_signature: &str,
    call: &str,
) -> Vec<u8> {
    let mut resolve = wit_parser::Resolve::default();
    let wit = crate::harness::repository("wit");
    let (package, name) = interface.split_once('/').unwrap();
    resolve.push_dir(wit).unwrap();
    resolve
        .push_str(
            "import.wit",
            &format!("package {package}@0.2.0; interface {name} {{ {function}: {signature}; }}"),
        )
        .unwrap();
    let world = format!(
        "package test:guest; world guest {{ include attrium:plugin/policy@1.1.0; import {interface}@0.2.0; }}"
    );
    let package = resolve.push_str("guest.wit", &world).unwrap();
    let mut module = wat::parse_str(format!(
        r#"(module
            (import "{interface}@0.2.0" "{function}" (func $imported {core_signature}))
            (memory (export "memory") 1)
            (data (i32.const 68) "\02")
            (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32) i32.const 1024)
            (func (export "configure") (param i32 i32) (result i32) {call} i32.const 0)
            (func (export "decide") (param i32) (result i32) i32.const 64))"#
    ))
    .unwrap();
    let world = resolve.select_world(&[package], None).unwrap();
    wit_component::embed_component_metadata(
        &mut module,
        &resolve,
        world,
        wit_component::StringEncoding::UTF8,
    )
    .unwrap();
    module
}

#[test]
fn wasi_links_and_grants_nothing() {
    let check = |module| Project::new().with("policies/guest.wasm", module).run(&["check", "."]);
    let stopped_clock = "(if (i64.ne (call $imported) (i64.const 0)) (then unreachable))";
    check(calling("wasi:clocks/monotonic-clock", "now", "func() -> u64", "(result i64)", stopped_clock))
        .expect(0, "is valid");
    let no_variables = "(call $imported (i32.const 128)) (if (i32.load (i32.const 132)) (then unreachable))";
    let environment = calling(
        "wasi:cli/environment",
        "get-environment",
        "func() -> list<tuple<string, string>>",
        "(param i32)",
        no_variables,
    );
    check(environment).expect(0, "is valid");
    check(calling("wasi:sockets/tcp", "connect", "func()", "", "(call $imported)"))
        .expect(1, "called wasi:sockets/tcp#connect");
    check(calling("other:host/disk", "erase", "func()", "", "(call $imported)")).expect(1, "other:host/disk");
}

#[test]
fn a_file_that_is_no_policy_is_refused_with_the_reason() {
    let whole = fs::read(Project::unruly().path("policies/unruly.wasm")).unwrap();
    for (bytes, reason) in [
        (b"<html>".to_vec(), "this is not WebAssembly"),
        (whole[..whole.len() / 2].to_vec(), "this is no valid component"),
        (wat::parse_str("(component)").unwrap(), "this is no policy plugin"),
    ] {
        Project::new()
            .with("policies/a.wasm", bytes)
            .run(&["check", "."])
            .expect(1, &format!("policies/a.wasm: {reason}"));
    }
    let configured = |settings| Project::unruly().with("policies/unruly.json", settings).run(&["check", "."]);
    configured(r#""refuse""#).expect(1, "policies/unruly.wasm: these settings will not do");
}

#[test]
fn compiled_code_is_reused_and_a_damaged_cache_is_rebuilt() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    let cache = tempfile::tempdir().unwrap();
    let project = Project::example("todo-rust").with_variable("XDG_CACHE_HOME", cache.path().to_str());
    let passes = |said| {
        project.run(&["test", "."]).expect(0, said);
    };
    passes("0 failed");
    let entry = fs::read_dir(cache.path().join("attrium")).unwrap().next().unwrap().unwrap().path();
    let good = fs::read(&entry).unwrap();
    let inode = entry.metadata().unwrap().ino();
    passes("0 failed");
    assert_eq!(entry.metadata().unwrap().ino(), inode, "it was not compiled again");

    let mut flipped = good.clone();
    flipped[good.len() / 2] ^= 1;
    for damaged in [&flipped[..], &good[..good.len() / 2], &[]] {
        fs::write(&entry, damaged).unwrap();
        passes("is damaged; compiling it again");
        assert!(fs::read(&entry).unwrap() == good);
    }

    fs::set_permissions(entry.parent().unwrap(), fs::Permissions::from_mode(0o777)).unwrap();
    passes("other users can write there");
}
