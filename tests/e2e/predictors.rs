//! Predictors in a running authority.

use std::fs;

use serde_json::json;

use crate::fleet::{admins, ann, set_role};
use crate::harness::{Server, eventually, repository, request};

fn await_predictor(authority: &Server, name: &str) {
    eventually(&format!("{name} is in force"), || {
        authority.find_metric("attrium_plugin_info", &["predictor", name]) == Some(1.0)
    });
}

#[test]
fn a_predictor_is_swapped_by_its_name_or_its_file_and_a_broken_one_is_refused() {
    let config = |predictor: &str| format!("policies.poll = '5ms'\nconsistency.predictor = '{predictor}'");
    let built_in = |name: &str| fs::read(repository(&format!("plugins/prebuilt/{name}.wasm"))).unwrap();
    let project = admins(&config("validate")).with("mine.wasm", built_in("invalidate"));
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    let switches = |from: &str, to: &str| {
        sidecar.metric("attrium_strategy_switches_total", &[&format!(r#"from="{from}",to="{to}""#)])
    };
    assert!(ann(&sidecar));

    project.write("attrium.toml", config("mine.wasm"));
    await_predictor(&authority, "mine.wasm");
    assert!(ann(&sidecar));
    assert_eq!(switches("validate", "invalidate"), 1.0);

    project.write("mine.wasm", fs::read(repository("tests/fixtures/unruly.wasm")).unwrap());
    authority.await_log("mine.wasm: this is no predictor plugin");
    project.write("mine.wasm", built_in("push"));
    eventually("the new file is in force", || {
        authority.log().matches("the changed predictor is in force").count() == 2
    });
    set_role(&authority, "guest");
    assert!(!ann(&sidecar));
    assert_eq!(
        (switches("invalidate", "push"), sidecar.metric("attrium_sync_connections_total", &[])),
        (1.0, 1.0)
    );
    assert_eq!(authority.metric("attrium_plugin_info", &["predictor"]), 1.0);

    assert!(!authority.log().contains("next start"));
    project.write("attrium.toml", config("mine.wasm") + "\ncache.size = '2MiB'");
    authority.await_log("will take effect at the next start");
}

#[test]
fn a_predictor_that_fails_falls_back_to_invalidation_and_shows_in_metrics() {
    let unruly = fs::read(repository("tests/fixtures/unruly-predictor.wasm")).unwrap();
    for (set, cause) in [("trap", "trap"), ("spin", "timeout"), ("hog", "memory"), ("nonsense", "error")] {
        let project = admins("consistency.predictor = 'unruly.wasm'").with("unruly.wasm", &unruly);
        let server = project.serve();
        let subject = format!("{set}/ann");
        for role in ["admin", "guest"].repeat(5) {
            server.put(&subject, json!({"role": role}));
            assert_eq!([(); 2].map(|()| server.permits(&subject, "read", "doc/1")), [role == "admin"; 2]);
        }
        let faults =
            server.metric("attrium_plugin_faults_total", &["predictor", &format!("cause=\"{cause}\"")]);
        assert!((1.0..10.0).contains(&faults), "{set}: {faults} faults; it is set aside after each");
        if set != "nonsense" {
            assert_eq!(server.metric("attrium_cache_reads_total", &["hit"]), 10.0);
            assert_eq!(
                server.metric("attrium_strategy_choices_total", &[]),
                server.metric("attrium_strategy_choices_total", &["invalidate"])
            );
        }
    }
}

#[test]
fn a_predictor_that_is_slow_within_its_limit_is_held_to_a_share_of_the_time() {
    let unruly = fs::read(repository("tests/fixtures/unruly-predictor.wasm")).unwrap();
    let project = admins("consistency.predictor = 'unruly.wasm'").with("unruly.wasm", unruly);
    let server = project.serve();
    server.put("slow/0", json!({"role": "admin"}));
    let mut batch = request("slow/0", "read", "doc/1");
    batch["evaluations"] =
        (0..1000).map(|n| json!({"subject": {"type": "slow", "id": n.to_string()}})).collect();
    let expected: Vec<_> = (0..1000).map(|n| json!({"decision": n == 0})).collect();
    assert_eq!(server.ask("evaluations", batch).json(), json!({"evaluations": expected}));
    assert!(server.metric("attrium_predictor_skipped_total", &[]) > 0.0);
}

#[test]
fn with_waits_free_the_default_predictor_pushes_what_is_read_and_validates_what_is_written() {
    let project = admins("consistency.round_trip_bytes = 0");
    let server = project.serve();
    for round in 0..150 {
        server.put("read/1", json!({"role": round}));
        for _ in 0..5 {
            assert!(!server.permits("read/1", "read", "doc/1"));
        }
        for again in 0..2 {
            server.put("written/1", json!({"role": [round, again]}));
        }
        assert!(!server.permits("written/1", "read", "doc/1"));
    }
    for (set, strategy) in [("read", "push"), ("written", "validate")] {
        let chosen = server
            .metric("attrium_strategy_choices_total", &[&format!(r#"set="{set}",strategy="{strategy}""#)]);
        assert!(chosen > 130.0, "{set}: {strategy} {chosen} times");
    }
}

#[test]
fn an_authority_records_a_trace_in_order_and_without_ids() {
    let project = admins("consistency.predictor = 'push'");
    let record = ["authority", ".", "--listen", "127.0.0.1:0", "--record", "trace.csv"];
    let authority = Server::start(project.command(&record));
    let sidecar = project.sidecar(&authority.url);
    for (reads, role) in [(3, "guest"), (0, "admin"), (2, "guest")] {
        for _ in 0..reads {
            assert!(ann(&sidecar));
        }
        set_role(&authority, role);
    }
    authority.stop();

    let trace = fs::read_to_string(project.path("trace.csv")).unwrap();
    let operations: Vec<&str> = trace.lines().map(|line| line.split(',').next().unwrap()).collect();
    assert_eq!(operations.join(" "), "op read read read write write read read write");
    assert!(!trace.contains("ann") && !trace.contains("user"));
    project.run(&["simulate", "trace.csv"]).expect(0, "5 reads by 1 sidecar, and 3 writes.");
    project.run(&record).expect(1, "trace.csv: File exists");
}
