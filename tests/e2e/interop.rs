//! The AuthZEN working group's interop cases, and Cedar's integration tests.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::{Client, Project, Server, assert_contains, request};

const GATEWAY: &str = r#"
    permit (principal, action == Action::"GET", resource);
    permit (principal, action in [Action::"POST", Action::"DELETE"], resource)
    when { principal.roles.containsAny(["admin", "editor"]) };
    permit (principal, action == Action::"PUT", resource)
    when { principal.roles.containsAny(["evil_genius", "editor"]) };
"#;

const SEARCH: &str = r#"
    permit (principal is user, action, resource is record) when { resource.owner == principal.id };
    permit (principal, action == Action::"view", resource)
    when { principal.role == "manager" || principal.department == resource.department };
    permit (principal, action == Action::"edit", resource)
    when { principal.role == "manager" && principal.department == resource.department };
    forbid (principal, action, resource)
    unless { action in [Action::"view", Action::"edit", Action::"delete"] };
"#;

pub fn read(path: &str) -> String {
    let folder = std::env::var_os("ATTRIUM_TEST_DATA")
        .expect("set ATTRIUM_TEST_DATA to the public test data's folder");
    std::fs::read_to_string(PathBuf::from(folder).join(path))
        .unwrap_or_else(|error| panic!("{path}: {error}"))
}

pub fn read_json(path: &str) -> Value {
    serde_json::from_str(&read(path)).unwrap()
}

/// Sends each case of a list, and returns how many there were.
fn run(server: &Server, endpoint: &str, cases: &Value, answer: impl Fn(Value) -> Value) -> usize {
    let sorted = |mut value: Value| {
        if let Some(all) = value.get_mut("results").and_then(Value::as_array_mut) {
            all.sort_by_key(Value::to_string);
        }
        value
    };
    for case in cases.as_array().unwrap() {
        assert_eq!(
            sorted(server.ask(endpoint, &case["request"]).json()),
            sorted(answer(case["expected"].clone())),
            "{case}"
        );
    }
    cases.as_array().unwrap().len()
}

#[test]
#[ignore = "needs the public test data, in ATTRIUM_TEST_DATA, and Python and Node"]
fn the_todo_cases_pass_in_cedar_rust_python_and_javascript() {
    let cases = read_json("authzen/todo/decisions.json");
    let built_in = ["todo", "todo-rust"].map(|name| (Project::example(name), false));
    let with_locks = ["python", "js"].map(|language| (Project::todo_in(language), true));
    for (project, has_locks) in built_in.into_iter().chain(with_locks) {
        let project = project
            .with("data/entities.json", read("authzen/todo/entities.json"))
            .with("tests/decisions.json", cases.to_string());
        project.run(&["test", "."]).expect(0, "43 passed, 0 failed");
        let server = project.serve();
        assert_eq!(
            run(&server, "evaluation", &cases["evaluation"], |expected| json!({"decision": expected})),
            40
        );
        assert_eq!(
            run(&server, "evaluations", &cases["evaluations"], |expected| json!({"evaluations": expected})),
            3
        );
        if has_locks {
            a_lock_denies_and_shows_in_plans_and_explanations(&server);
        }
    }
}

fn a_lock_denies_and_shows_in_plans_and_explanations(server: &Client) {
    server.put("user/ed", json!({"roles": ["editor"], "email": "ed@example.com"}));
    for todo in ["todo/open", "todo/shut"] {
        server.put(todo, json!({"ownerID": "ed@example.com"}));
    }
    server.grant("lock", "locked", "user/ed", "todo/shut");
    assert_eq!(server.search_indexed("user/ed", "can_delete_todo", "todo"), ["open"]);
    let mut plan = request("user/ed", "can_delete_todo", "todo");
    plan["sql"] = json!({"dialect": "sqlite", "columns": {"id": "id", "ownerID": "owner"}});
    assert_contains(
        &server.plan(&plan).json()["sql"]["parameters"].to_string(),
        r#""ed@example.com","shut""#,
    );
    let answer = server.ask("evaluation?explain", request("user/ed", "can_delete_todo", "todo/shut")).json();
    assert_eq!(answer["decision"], false);
    assert_eq!(
        answer["context"]["rules"],
        json!([{"rule": "locked", "grant": "lock", "effect": "forbid", "holds": true}])
    );
}

#[test]
#[ignore = "needs the public test data, in ATTRIUM_TEST_DATA"]
fn the_gateway_cases_pass() {
    let project = Project::cedar(GATEWAY).with("data/entities.json", read("authzen/gateway/entities.json"));
    let cases = read_json("authzen/gateway/decisions.json");
    assert_eq!(
        run(&project.serve(), "evaluation", &cases["evaluation"], |expected| json!({"decision": expected})),
        25
    );
}

#[test]
#[ignore = "needs the public test data, in ATTRIUM_TEST_DATA"]
fn the_search_cases_pass() {
    let project = Project::cedar(SEARCH).with("data/entities.json", read("authzen/search/entities.json"));
    let server = project.serve();
    for (target, count) in [("subject", 60), ("resource", 18), ("action", 120)] {
        let cases = read_json(&format!("authzen/search/{target}.json"));
        assert_eq!(
            run(&server, &format!("search/{target}"), &cases["evaluation"], |expected| expected),
            count
        );
    }
}

#[test]
#[ignore = "needs the public test data, in ATTRIUM_TEST_DATA"]
fn cedar_s_integration_cases_pass() {
    let uses = ["1a", "2a", "2b", "2c", "3a", "3b", "3c", "4a", "4d", "4e", "4f", "5b"]
        .map(|n| format!("example_use_cases/{n}"));
    let mut count = 0;
    for name in uses.into_iter().chain(["ip/1", "ip/2", "ip/3"].map(Into::into)) {
        let file = read_json(&format!("cedar/tests/{name}.json"));
        let part = |name: &str| read(&format!("cedar/{}", file[name].as_str().unwrap()));
        let project = Project::cedar(&part("policies")).with("policies/main.cedarschema", part("schema"));
        let project = project.with("data/entities.json", part("entities"));
        let server = project.serve();
        for case in file["requests"].as_array().unwrap() {
            let subject = &case["principal"];
            let resource = &case["resource"];
            let context = &case["context"];
            let request = json!({"subject": subject, "action": {"name": case["action"]["id"]}, "resource": resource, "context": context});
            assert_eq!(server.decides(&request), case["decision"] == "allow", "{name}: {case}");
            count += 1;
        }
    }
    assert_eq!(count, 54);
}
