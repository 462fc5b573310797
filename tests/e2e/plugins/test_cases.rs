//! Decision tests that name their time, and those with a member that means nothing.

use serde_json::{Value, json};

use crate::harness::{Project, request};

const IN_2020: &str = r#"
    permit (principal, action, resource)
    when { context.__now < datetime("2021-01-01") && principal has member };
"#;

/// Ann is a member until July 2020. The rule permits no one after that year.
fn project(cases: Value) -> Project {
    let properties = json!({"member": true, "__expires": {"member": "2020-07-01T00:00:00Z"}});
    Project::cedar(IN_2020)
        .with_data(json!([{"type": "user", "id": "ann", "properties": properties}]))
        .with("tests/a.json", cases.to_string())
}

#[test]
fn a_past_time_holds_for_rules_and_expiries_in_every_kind_of_case_and_at_start() {
    let single = request("user/ann", "read", "doc/1");
    let mut batch = single.clone();
    batch["evaluations"] = json!([{}, {"subject": {"type": "user", "id": "bo"}}]);
    let mut search = single.clone();
    search["subject"] = json!({"type": "user"});
    let read = json!({"entity": single["subject"], "name": "member", "value": true});
    let logged = json!({"time": "2025-01-01T00:00:00Z", "attributes": [read]});
    let june = "2020-06-01T00:00:00Z";
    let august = "2020-08-01T00:00:00Z";
    let project = project(json!({
        "evaluation": [
            {"request": single, "time": june, "expected": true},
            {"request": single, "time": august, "expected": false},
            {"request": single, "expected": false},
            {"request": single, "time": june, "logged": logged, "expected": true},
            {"request": search, "time": june, "expected": {"results": [single["subject"]]}},
            {"request": search, "time": august, "expected": {"results": []}},
        ],
        "evaluations": [{"request": batch, "time": june, "expected": [true, false]}],
    }));
    project.run(&["test", "."]).expect(0, "7 passed, 0 failed");
    assert!(!project.serve().decides(&single));
}

#[test]
fn an_unknown_member_gets_a_warning() {
    let case = json!({
        "request": request("user/ann", "read", "doc/1"), "expected": false,
        "tiem": "2020-06-01T00:00:00Z", "because": "a reason", "$comment": "a note",
    });
    let project = project(json!({"evaluation": [case]}));
    for command in ["test", "check"] {
        let finished = project.run(&[command, "."]);
        finished
            .expect(0, r#"evaluation[0] has the unknown member "tiem""#)
            .expect(0, "did you mean `time`?");
        finished.expect(0, "a case has `request`");
        assert!(!finished.stderr.contains("$comment"));
    }
}
