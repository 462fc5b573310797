//! The same rules, data and requests in OPA and in Attrium.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::harness::{Client, Opa, Project, Reply, repository};
use crate::interop::read_json;

const GATEWAY: &str = r#"package authz

default allow := false

roles := data.identity[input.subject.id].roles

allow if input.action.name == "GET"

allow if {
	input.action.name in {"POST", "DELETE"}
	some role in roles
	role in {"admin", "editor"}
}

allow if {
	input.action.name == "PUT"
	roles[_] in {"evil_genius", "editor"}
}
"#;

fn fixture(name: &str) -> String {
    fs::read_to_string(repository("tests/fixtures/rego").join(name)).unwrap()
}

/// A value in which `1.0` is `1`, as it is to a client.
fn with_plain_numbers(value: Value) -> Value {
    match value {
        Value::Number(number) if number.is_f64() => {
            let float = number.as_f64().unwrap();
            if float.fract() == 0.0 && float.abs() < 1e15 { json!(float as i64) } else { json!(float) }
        }
        Value::Array(items) => items.into_iter().map(with_plain_numbers).collect(),
        Value::Object(members) => {
            members.into_iter().map(|(name, member)| (name, with_plain_numbers(member))).collect()
        }
        other => other,
    }
}

/// The status, with the body if that is an answer. The two word their errors differently.
fn answer(reply: &Reply) -> (u16, Value) {
    let mut body: Value = serde_json::from_str(&reply.text).unwrap_or_default();
    if reply.status != 200 {
        body = body["code"].take();
    }
    (reply.status, with_plain_numbers(body))
}

/// The names of the rules of a file that are no functions.
fn rule_names(source: &str) -> BTreeSet<&str> {
    let is_in_name = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let heads = source.lines().map(|line| line.strip_prefix("default ").unwrap_or(line));
    let parts = heads.filter_map(|head| Some(head.split_at(head.find(|character| !is_in_name(character))?)));
    let names = parts.filter(|(_, rest)| !rest.starts_with('(')).map(|(name, _)| name);
    names.filter(|name| !["", "package", "import", "else"].contains(name)).collect()
}

fn assert_none_differ(differences: &[String]) {
    assert!(differences.is_empty(), "{} answers differ:\n{}", differences.len(), differences.join("\n"));
}

#[test]
#[ignore = "needs OPA"]
fn every_rule_gives_opa_s_answer_with_its_data_as_entities_or_beside_it() {
    let inputs: Vec<Value> = serde_json::from_str(&fixture("inputs.json")).unwrap();
    let mut differences = Vec::new();
    let mut statuses = BTreeSet::new();
    let mut doubted = 0;
    for (packages, flags) in
        [(&["roles", "sharing", "conditions", "language"][..], &[][..]), (&["older"], &["--v0-compatible"])]
    {
        let project = |data_path, settings| {
            let project = Project::rego("package nothing").with(data_path, fixture("data.json"));
            for package in packages {
                let path = format!("policies/{package}.rego");
                project.write(&path, fixture(&path));
            }
            project.with_config(settings)
        };
        let projects = [
            project("data/data.json", "rego.builtin_errors = 'undefined'"),
            project("policies/data.json", "rego.builtin_errors = 'undefined'"),
            project("data/data.json", ""),
        ];
        let opa = Opa::start(&projects[1], &[flags, &["policies"]].concat());
        let [as_entities, beside, cautious] = projects.each_ref().map(Project::serve);
        for package in packages {
            let source = fixture(&format!("policies/{package}.rego"));
            let rules = rule_names(&source).into_iter().map(|rule| format!("{package}/{rule}"));
            for path in rules.chain([package.to_string()]) {
                for input in &inputs {
                    let expected = answer(&opa.query(&path, input));
                    statuses.insert((expected.0, expected.1.get("result").is_some()));
                    // By default, a failed built-in may be a fault, as it is in OPA's strict mode.
                    let has_failed =
                        || opa.query(&format!("{path}?strict-builtin-errors"), input).status == 500;
                    for (name, server) in
                        [("entities", &as_entities), ("files", &beside), ("default", &cautious)]
                    {
                        let reply = server.query(&path, input);
                        if answer(&reply) == expected {
                            continue;
                        }
                        if name == "default" && reply.status == 500 && has_failed() {
                            doubted += 1;
                        } else {
                            differences
                                .push(format!("{name}: {path} {input}: {} for {expected:?}", reply.text));
                        }
                    }
                }
            }
        }
    }
    assert_none_differ(&differences);
    assert_eq!(statuses, [(200, false), (200, true), (500, false)].into());
    assert!(doubted > 0);
}

#[test]
#[ignore = "needs OPA"]
fn every_built_in_gives_opa_s_value_or_fails_where_opa_s_does() {
    let text = fixture("builtins.txt");
    let calls = Vec::from_iter(text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')));
    let rules = calls.iter().enumerate().map(|(number, call)| format!("r{number} = {call}\n"));
    // The older syntax still has the deprecated functions.
    let project =
        Project::rego(&format!("package calls\nimport future.keywords\n{}", String::from_iter(rules)));
    let opa = Opa::start(&project, &["--v0-compatible", "policies"]);
    let server = project.serve();
    let differs = |(number, call): (usize, &&str)| {
        let path = format!("calls/r{number}?strict-builtin-errors");
        let [expected, reply] = [&*opa, &*server].map(|client| client.query(&path, &json!({})));
        (answer(&reply) != answer(&expected)).then(|| format!("{call}: {} for {}", reply.text, expected.text))
    };
    assert!(calls.len() > 500);
    assert_none_differ(&Vec::from_iter(calls.iter().enumerate().filter_map(differs)));
}

#[test]
#[ignore = "needs OPA, and the public test data in ATTRIUM_TEST_DATA"]
fn the_todo_and_gateway_policies_give_opa_s_answers_and_the_expected_ones() {
    let todo = fs::read_to_string(repository("examples/todo-rego/policies/todo.rego")).unwrap();
    for (name, policy, count) in [("todo", &*todo, 40), ("gateway", GATEWAY, 25)] {
        let entities = read_json(&format!("authzen/{name}/entities.json"));
        let mut document = json!({});
        for entity in entities.as_array().unwrap() {
            let [type_name, id] = ["type", "id"].map(|member| entity[member].as_str().unwrap());
            document[type_name][id] = entity["properties"].clone();
        }
        let project = Project::rego(policy).with_data(entities).with("data.json", document.to_string());
        let opa = Opa::start(&project, &["policies", "data.json"]);
        let server = project.serve();
        let cases = read_json(&format!("authzen/{name}/decisions.json"))["evaluation"].take();
        assert_eq!(cases.as_array().unwrap().len(), count);
        for case in cases.as_array().unwrap() {
            for client in [&*opa, &*server] {
                assert_eq!(client.query("authz/allow", &case["request"]).json()["result"], case["expected"]);
            }
            assert_eq!(server.decides(&case["request"]), case["expected"], "{case}");
        }
    }
}

fn service() -> Project {
    let policy = r#"package app
        allow if "admin" in data.user[input.user].roles
        echo := input
        list := [{"a/b": 1}, {1, 2}]
        broken := 1 if input.user
        broken := 2 if input.user"#;
    let users = json!({"user": {"ann": {"roles": ["admin"]}, "bo": {"roles": []}}});
    Project::rego(policy)
        .with("policies/main_rule.rego", "package system\nmain := {\"allow\": data.app.allow}")
        .with("data/data.json", users.to_string())
        .with_config("rego.serve_entities = true")
}

#[test]
#[ignore = "needs OPA"]
fn every_form_of_request_is_answered_as_opa_answers_it() {
    let project = service();
    let opa = Opa::start(&project, &["policies", "data"]);
    let server = project.serve();
    let ann = r#"{"input": {"user": "ann"}}"#;
    let requests = [
        ("POST /v1/data/app/allow", ann),
        ("POST /v1/data/app/allow?pretty=true", r#"{"input": {"user": "bo"}}"#),
        ("POST /v1/data/app/allow", r#"{"user": "ann"}"#),
        ("POST /v1/data/app/allow", r#"{"Input": {"user": "ann"}}"#),
        ("POST /v1/data/app/echo", ""),
        ("POST /v1/data/app/echo", r#"{"input": null}"#),
        ("POST /v1/data/app/echo", r#"{"input": [1.5, "é\u0000", {"": null}, 18446744073709551615]}"#),
        ("POST /v1/data/app/echo", r#"{"input": "#),
        ("POST /v1/data/app/echo", "[]"),
        ("POST /v1/data/app/echo/user", ann),
        ("POST /v1/data/app/list/0/a%2Fb", ann),
        ("POST /v1/data/app/list/1", ann),
        ("POST /v1/data/app/echo/2", r#"{"input": [0]}"#),
        ("POST /v1/data/app/broken", ann),
        ("POST /v1/data/app/nothing", ann),
        ("POST /v1/data/nothing", ann),
        ("GET /v1/data/app", ""),
        ("GET /v1/data/app/allow?input=%7B%22user%22:%22ann%22%7D", ""),
        ("GET /v1/data/app/allow?input=%7B", ""),
        ("GET /v1/data/user/ann", ""),
        ("GET /v1/data/user/ann/roles/0", ""),
        ("GET /v1/data/user/nobody", ""),
        ("POST /v0/data/app/allow", r#"{"user": "ann"}"#),
        ("POST /v0/data/app/allow", r#"{"user": "bo"}"#),
        ("POST /v0/data/app/broken", r#"{"user": "bo"}"#),
        ("POST /", r#"{"user": "ann"}"#),
        ("POST /", r#"{"user": "bo"}"#),
        ("GET /health", ""),
        ("GET /health?bundles&plugins", ""),
    ];
    let differs = |(line, body): &(&str, &str)| {
        let (method, path) = line.split_once(' ').unwrap();
        let send = |client: &Client| client.send(method, path, &[("content-type", "application/json")], body);
        let [expected, reply] = [&*opa, &*server].map(send);
        (answer(&reply) != answer(&expected)).then(|| format!("{line} {body}: {reply:?} for {expected:?}"))
    };
    assert_none_differ(&Vec::from_iter(requests.iter().filter_map(differs)));
}

#[test]
#[ignore = "needs OPA, Node and Python"]
fn opa_s_clients_get_from_us_what_they_get_from_opa() {
    let project = service().with_variable("ATTRIUM_API_TOKEN", Some("api-token-of-the-tests"));
    let opa = Opa::start(&project, &["policies", "data"]);
    let server = project.serve();
    for script in ["opa_sdk.cjs", "opa_python_client.py"] {
        let [expected, got] = [&opa.url, &server.url].map(|url| {
            let output = project.script(script, &[url, "api-token-of-the-tests"]).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            serde_json::from_slice::<Value>(&output.stdout).unwrap()
        });
        assert_eq!(
            [&got["ann"], &got["bo"], &got["broken"]],
            [&json!(true), &Value::Null, &json!("internal_error")]
        );
        assert_eq!(got, expected, "{script}");
    }
}

#[test]
#[ignore = "needs OPA"]
fn a_bundle_that_opa_built_loads_and_its_tests_are_counted_as_opa_counts_them() {
    let project = Project::rego("package nothing")
        .with("source/authz.rego", "package authz\nallow if input.subject.id in data.lists.admins")
        .with("source/lists/data.yaml", "admins: [ann]")
        .with("source/authz_test.rego", super::test_rules::MIXED);
    let run = |arguments: &[&str]| project.outside("opa", arguments).output().unwrap();
    assert!(run(&["build", "--bundle", "source", "--output", "policies/bundle.tar.gz"]).status.success());
    let report = String::from_utf8(run(&["test", "source"]).stdout).unwrap();
    let count = |label: &str| {
        let line = report.lines().rev().find_map(|line| line.strip_prefix(label));
        line.map_or(0, |line| line.split('/').next().unwrap().trim().parse().unwrap())
    };
    let failed: usize = count("FAIL:") + count("ERROR:");
    let summary = format!("{} passed, {failed} failed, {} skipped", count("PASS:"), count("SKIPPED:"));
    project.run(&["test", "."]).expect(1, &summary);

    let project = project.with_config("policies.require_tests = false");
    assert_eq!(super::readers(&project.serve()), [true, false, false]);
}
