//! Running a sidecar: its start, its metrics and logs, its bounds, and its stop.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Project, Tls, assert_contains, eventually, request};

#[test]
#[ignore = "needs curl"]
fn the_request_in_the_first_lines_works() {
    let project = Project::example("todo");
    let server = project.serve();
    server.await_log("listening");
    let said = server.stdout();
    let command = said.lines().take(3).find(|line| line.trim().starts_with("curl ")).unwrap();
    assert_eq!(project.program("sh", &["-c", command]).output().unwrap().stdout, br#"{"decision":true}"#);
}

#[test]
fn a_sidecar_does_not_start_without_its_policies() {
    let serve = ["serve", ".", "--listen", "127.0.0.1:0"];
    Project::cedar("permit (").run(&serve).expect(1, "policies/main.cedar:1:");
    let project = Project::new();
    std::fs::remove_dir(project.path("policies")).unwrap();
    project.run(&serve).expect(1, "policies: there is no such folder");
    assert!(!project.path(".attrium").exists());
}

#[test]
fn a_taken_address_and_a_bad_key_are_named() {
    let project = Project::new();
    let server = project.serve();
    Project::new()
        .run(&["serve", ".", "--listen", server.address()])
        .expect(1, &format!("cannot listen on {}", server.address()));

    let project = Project::new().with_config(Tls::CONFIG);
    Tls::install(&project);
    let key = std::fs::read_to_string(project.path("key.pem")).unwrap();
    Tls::install(&project);
    let project = project.with("key.pem", &key);
    let refusal = project.run(&["check", "."]);
    assert!(
        !refusal.expect(1, "key.pem: this key cannot serve").stderr.contains(key.lines().nth(1).unwrap())
    );
}

#[test]
fn metrics_count_decisions_reads_and_bytes_and_name_no_entity() {
    let project = Project::example("todo");
    let server = project.serve();
    server.get("/healthz").expect(200, "ok");
    server.get("/readyz").expect(200, "ready");
    assert_eq!(
        ["cy", "cy", "bo"].map(|id| server.permits(&format!("user/{id}"), "can_create_todo", "todo/9")),
        [true, true, false]
    );
    for (name, labels, value) in [
        ("attrium_decisions_total", r#"{decision="permit"}"#, 2.0),
        ("attrium_decisions_total", r#"{decision="deny"}"#, 1.0),
        ("attrium_decision_duration_seconds_count", "", 3.0),
        ("attrium_cache_reads_total", r#"{result="hit",set="user"}"#, 1.0),
        ("attrium_cache_reads_total", r#"{result="miss",set="user"}"#, 2.0),
        ("attrium_plugin_info", r#"{kind="policy",name="cedar",sha256=""#, 1.0),
    ] {
        assert_eq!(server.metric(name, &[labels]), value, "{name}{labels}");
    }
    assert!(server.metric("attrium_sync_bytes_total", &[r#"{direction="down",message="value"}"#]) > 100.0);
    assert!(!server.get("/metrics").text.contains("\"cy\""));
}

#[test]
fn logs_can_be_json() {
    let project = Project::unruly().with_config("logging.format = 'json'");
    let server = project.serve();
    server.fault(&request("user/ann", "fail", "doc/1"));
    server.await_log("failed as asked");
    let lines: Vec<Value> = server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "listening" && line["url"] == *server.url));
    assert!(lines.iter().any(|line| line["level"] == "WARN" && line["cause"] == "error"));
}

#[test]
fn sigterm_lets_a_request_in_progress_finish() {
    let project = Project::unruly();
    let server = project.serve();
    server.signal(Signal::HUP);
    let _idle = TcpStream::connect(server.address()).unwrap();
    let mut stream = TcpStream::connect(server.address()).unwrap();
    let body = request("user/ann", "permit", "doc/1").to_string();
    let head = "POST /access/v1/evaluation HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nExpect: 100-continue";
    write!(stream, "{head}\r\nContent-Length: {}\r\n\r\n", body.len()).unwrap();
    stream.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();

    server.signal(Signal::TERM);
    eventually("new connections are refused", || TcpStream::connect(server.address()).is_err());
    stream.write_all(body.as_bytes()).unwrap();
    assert_contains(&std::io::read_to_string(stream).unwrap(), r#"{"decision":true}"#);
    server.await_exit();
}

#[test]
fn the_cache_keeps_its_limit_and_decisions_stay_right() {
    let user = |n: usize| json!({"type": "user", "id": n.to_string(), "properties": {"allowed": n.is_multiple_of(3), "note": "x".repeat(200)}});
    let project = Project::cedar("permit (principal, action, resource) when { principal.allowed };");
    let project = project.with_config("cache.size = '1MiB'").with_data((0..10_000).map(user).collect());
    let server = project.serve();
    let sweep = |allowed: &dyn Fn(usize) -> bool| {
        for first in (0..10_000).step_by(1000) {
            let mut batch = request("user/unused", "read", "doc/1");
            batch["evaluations"] = (first..first + 1000)
                .map(|n| json!({"subject": {"type": "user", "id": n.to_string()}}))
                .collect();
            let expected = Value::from_iter((first..first + 1000).map(|n| json!({"decision": allowed(n)})));
            assert!(server.ask("evaluations", batch).json()["evaluations"] == expected, "from {first}");
            assert!((100_000.0..=1_048_576.0).contains(&server.metric("attrium_cache_bytes", &[])));
            assert!(server.metric("attrium_subscriptions", &[]) <= 1024.0);
        }
    };
    sweep(&|n| n.is_multiple_of(3));
    for n in (0..10_000).step_by(99) {
        server.put(&format!("user/{n}"), json!({"allowed": false}));
    }
    sweep(&|n| n.is_multiple_of(3) && !n.is_multiple_of(99));
}

#[test]
fn a_large_integer_is_exact_or_refused_and_never_rounded_into_a_match() {
    let project =
        Project::cedar("permit (principal, action, resource) when { principal.account == context.account };");
    let server = project.serve();
    let ask = |account: &str| {
        let body = request("user/ann", "read", "doc/1").to_string();
        server.ask("evaluation", body.replacen('{', &format!(r#"{{"context": {{"account": {account}}},"#), 1))
    };
    server.entity("PUT", "user/ann", r#"{"account": 9007199254740993}"#).expect(201, "9007199254740993");
    ask("9007199254740993").expect(200, "true");
    for near in ["9007199254740992", "9007199254740993.0", "9.007199254740993e15"] {
        ask(near).expect(200, "false");
    }
    server
        .entity("PUT", "user/ann", r#"{"account": 18446744073709551615}"#)
        .expect(200, "18446744073709551615");
    for near in ["18446744073709551614", "-1", "9223372036854775807"] {
        ask(near).expect(200, "false");
    }
    ask("18446744073709551616").expect(400, "an integer does not fit in 64 bits");
    server.entity("PUT", "user/ann", r#"{"account": 18446744073709551616}"#).expect(400, "64 bits");
}
