//! AuthZEN 1.0's certification scenario, over HTTPS. Comments give its section numbers.

use serde_json::{Value, json};

use crate::harness::{Client, Project, Server, Tls, request, without_scan};

const POLICY: &str = r#"
    permit (principal, action == Action::"read", resource is record)
    when { principal in [user::"alice", user::"bob"] && resource has status };
    permit (principal == user::"alice", action == Action::"write", resource is record)
    when { resource.status != "archived" };
    permit (principal, action == Action::"write", resource is record)
    when { principal.role == "admin" && resource.status == "archived" };
    permit (principal == user::"alice", action == Action::"delete", resource is record)
    when { context.action.soft };
"#;

fn start() -> (Client, (Server, Project)) {
    let project = Project::cedar(POLICY).with_config(Tls::CONFIG).with_data(json!([
        {"type": "user", "id": "alice"},
        {"type": "user", "id": "bob", "properties": {"role": "admin"}},
        {"type": "record", "id": "record-1", "properties": {"status": "active"}},
        {"type": "record", "id": "record-2", "properties": {"status": "archived"}},
    ]));
    let tls = Tls::install(&project);
    let server = project.serve();
    (tls.client(&server.url), (server, project))
}

/// A request with members set, or removed if they are null. Paths are dotted.
fn with(mut request: Value, changes: &[(&str, Value)]) -> Value {
    for (path, value) in changes {
        let (parents, name) = path.rsplit_once('.').unwrap_or(("", path));
        let parent =
            parents.split('.').filter(|p| !p.is_empty()).fold(&mut request, |at, name| &mut at[name]);
        parent[name] = value.clone();
        parent.as_object_mut().unwrap().retain(|_, member| !member.is_null());
    }
    request
}

fn alice(action: &str) -> Value {
    request("user/alice", action, "record/record-1")
}

fn archived(subject: &str) -> Value {
    with(request(subject, "write", "record/record-2"), &[("resource.properties.status", json!("archived"))])
}

fn admin(request: Value) -> Value {
    with(request, &[("subject.properties.role", json!("admin"))])
}

fn context() -> (&'static str, Value) {
    ("context", json!({"time": "2025-06-27T18:03-07:00", "ip": "192.168.1.1"}))
}

#[test]
fn basic_level() {
    let (pdp, _running) = start();
    let extras = [
        ("subject.properties", json!({"department": "Sales", "role": "manager"})),
        ("action.properties.method", json!("GET")),
        ("resource.properties", json!({"status": "active", "owner": "bob"})),
    ];
    // 1.4, 2.2 and 2.3, three times over for 2.6
    for (request, decision) in [
        (alice("read"), true),
        (alice("write"), true),
        (request("user/bob", "read", "record/record-1"), true),
        (request("user/bob", "write", "record/record-1"), false),
        (with(alice("read"), &[context()]), true),
        (archived("user/alice"), false),
        (admin(archived("user/bob")), true),
        (with(alice("delete"), &[("action.properties.soft", json!(true))]), true),
        (with(alice("delete"), &[("action.properties.soft", json!(false))]), false),
        (with(alice("read"), &extras), true),
        (with(alice("read"), &[("foo", json!("bar")), ("futureField.nested", json!(true))]), true),
    ] {
        assert_eq!([(); 3].map(|()| pdp.decides(&request)), [decision; 3], "{request}");
    }

    // 2.4
    for field in [
        "subject",
        "action",
        "resource",
        "subject.type",
        "subject.id",
        "action.name",
        "resource.type",
        "resource.id",
    ] {
        pdp.ask("evaluation", with(alice("read"), &[(field, Value::Null)]))
            .expect(400, &format!("`{field}` is required"));
    }
    pdp.ask("evaluation", with(alice("read"), &[("subject", json!("alice"))]))
        .expect(400, "`subject` must be an object");
    pdp.ask("evaluation", with(alice("read"), &[("action.name", json!(123))]))
        .expect(400, "`action.name` must be a string");
}

#[test]
fn transport_requirements_hold_at_every_endpoint() {
    let (pdp, _running) = start();
    for endpoint in ["evaluation", "evaluations", "search/subject", "search/resource", "search/action"] {
        let path = format!("/access/v1/{endpoint}");
        let body = with(alice("read"), &[("unknown", json!(1))]).to_string();
        // 2.4.3 to 2.4.5
        pdp.send("POST", &path, &[("content-type", "text/plain")], &body).expect(400, "Content-Type");
        pdp.send("POST", &path, &[], &body).expect(400, "Content-Type");
        pdp.ask(endpoint, "{\"subject\":").expect(400, "line 1, column 11");
        pdp.ask(endpoint, "").expect(400, "empty");
        pdp.ask(endpoint, "[]").expect(400, "expected a JSON object");
        // 2.5 and 5
        let headers =
            [("content-type", "Application/JSON; charset=utf-8"), ("x-request-id", "an arbitrary <string>")];
        for (body, status) in [(&*body, 200), ("{}", 400)] {
            assert_eq!(
                pdp.send("POST", &path, &headers, body).expect(status, "").header("x-request-id"),
                headers[1].1
            );
        }
    }
}

#[test]
fn batch_level() {
    let (pdp, _running) = start();
    let only = |request: Value, parts: &[&str]| {
        Value::from_iter(parts.iter().map(|&part| (part, request[part].clone())))
    };
    let active = with(alice("write"), &[("resource.properties.status", json!("active"))]);
    let second = request("user/alice", "read", "record/record-2");
    let bob = |action| request("user/bob", action, "record/record-1");
    // 3.2 and 3.3: the defaults, and what each of two evaluations gives itself
    for (defaults, own, [first, second], decisions) in [
        (&["subject", "action"][..], &["resource"][..], [alice("read"), second.clone()], [true, true]),
        (&["subject", "resource"], &["action"], [bob("read"), bob("write")], [true, false]),
        (&["subject", "action"], &["resource"], [active.clone(), archived("user/alice")], [true, false]),
        (
            &["action", "resource"],
            &["subject"],
            [archived("user/alice"), admin(archived("user/bob"))],
            [false, true],
        ),
        (&[], &["subject", "action", "resource"], [alice("read"), bob("write")], [true, false]),
        (
            &["subject", "action", "context"],
            &["resource", "context"],
            [alice("read"), second].map(|r| with(r, &[context()])),
            [true, true],
        ),
    ] {
        let batch = with(
            only(first.clone(), defaults),
            &[("evaluations", json!([only(first, own), only(second, own)]))],
        );
        let expected = decisions.map(|decision| json!({"decision": decision}));
        assert_eq!(pdp.ask("evaluations", &batch).json(), json!({"evaluations": expected}), "{batch}");
    }
    // 3.2.7: a part replaces the default whole
    let batch =
        with(active, &[("evaluations", json!([{}, {"resource": {"type": "record", "id": "record-2"}}]))]);
    assert_eq!(
        pdp.ask("evaluations", batch).json(),
        json!({"evaluations": [{"decision": true}, {"decision": false}]})
    );

    // 3.4
    let items = ("evaluations", json!([only(alice("read"), &["resource"]), {}]));
    let batch = with(
        alice("read"),
        &[("resource", Value::Null), ("options.evaluations_semantic", json!("execute_all")), items],
    );
    let error =
        json!({"status": 400, "cause": "invalid", "message": "in `evaluations[1]`, `resource` is required"});
    let expected = json!([{"decision": true}, {"decision": false, "context": {"error": error}}]);
    assert_eq!(pdp.ask("evaluations", batch).json()["evaluations"], expected);
    for single in [alice("read"), with(alice("read"), &[("evaluations", json!([]))])] {
        assert_eq!(pdp.ask("evaluations", single).json(), json!({"decision": true}));
    }
}

#[test]
fn search_level() {
    let (pdp, _running) = start();
    let entities =
        |kind: &str, ids: &[&str]| Value::from_iter(ids.iter().map(|id| json!({"type": kind, "id": id})));
    let actions = |names: &[&str]| Value::from_iter(names.iter().map(|name| json!({"name": name})));
    let no_action = |request| with(request, &[("action", Value::Null)]);
    let who_reads = request("user", "read", "record/record-1");
    // 4.2 to 4.4 and 4.6, each with and without a context
    for (target, search, results) in [
        ("subject", who_reads.clone(), entities("user", &["alice", "bob"])),
        ("subject", alice("read"), entities("user", &["alice", "bob"])),
        ("subject", archived("user"), entities("user", &["bob"])),
        ("resource", request("user/alice", "read", "record"), entities("record", &["record-1", "record-2"])),
        ("resource", alice("read"), entities("record", &["record-1", "record-2"])),
        ("resource", admin(request("user/bob", "write", "record")), entities("record", &["record-2"])),
        ("action", no_action(alice("")), actions(&["read", "write"])),
        ("action", no_action(admin(archived("user/bob"))), actions(&["read", "write"])),
        ("action", no_action(request("user/nonexistent-user", "", "record/record-1")), json!([])),
        ("action", no_action(request("user/alice", "", "spaceship/1")), json!([])),
        ("subject", request("spaceship", "read", "record/record-1"), json!([])),
        ("subject", request("user", "read", "record/nonexistent"), json!([])),
        ("resource", request("user/alice", "read", "spaceship"), json!([])),
        ("resource", request("user/nonexistent-user", "read", "record"), json!([])),
    ] {
        for search in [with(search.clone(), &[context()]), search] {
            let answer = pdp.ask(&format!("search/{target}"), &search).json();
            assert_eq!(without_scan(answer), json!({"results": results}), "{search}");
        }
    }

    // 4.5
    let first = pdp.ask("search/subject", with(who_reads.clone(), &[("page.limit", json!(1))])).json();
    assert_eq!((&first["results"], &first["page"]["count"]), (&entities("user", &["alice"]), &json!(1)));
    let second = pdp.ask(
        "search/subject",
        with(who_reads.clone(), &[("page.token", first["page"]["next_token"].clone())]),
    );
    assert_eq!(
        second.json(),
        json!({"page": {"next_token": "", "count": 1}, "results": entities("user", &["bob"])})
    );

    // 4.7
    for (target, search, missing) in [
        ("subject", no_action(who_reads.clone()), "action"),
        ("resource", with(request("", "read", "record"), &[("subject", Value::Null)]), "subject"),
        ("action", json!({"subject": alice("")["subject"]}), "resource"),
        ("subject", request("user", "read", "record"), "resource.id"),
        ("resource", request("user", "read", "record"), "subject.id"),
        ("action", no_action(who_reads), "subject.id"),
    ] {
        pdp.ask(&format!("search/{target}"), search).expect(400, &format!("`{missing}` is required"));
    }
}

#[test]
fn discovery_level() {
    let (pdp, _running) = start();
    let base = &pdp.url;
    assert!(base.starts_with("https://"));
    let expected = json!({
        "policy_decision_point": base,
        "access_evaluation_endpoint": format!("{base}/access/v1/evaluation"),
        "access_evaluations_endpoint": format!("{base}/access/v1/evaluations"),
        "search_subject_endpoint": format!("{base}/access/v1/search/subject"),
        "search_resource_endpoint": format!("{base}/access/v1/search/resource"),
        "search_action_endpoint": format!("{base}/access/v1/search/action"),
    });
    assert_eq!(pdp.get("/.well-known/authzen-configuration").json(), expected);
}
