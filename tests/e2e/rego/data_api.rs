//! What the data API adds to OPA's: tokens, limits, metrics, deactivation, and care for entities.

use serde_json::json;

use super::{MEMBERS, input_of, with_users};
use crate::harness::{Project, request};
use crate::sources::scim::Scim;

#[test]
fn every_route_but_health_needs_the_token() {
    let token = "api-token-of-the-tests";
    let project = with_users(MEMBERS).with_variable("ATTRIUM_API_TOKEN", Some(token));
    let server = project.serve();
    let bearer = format!("Bearer {token}");
    for line in ["POST /v1/data/authz", "GET /v1/data/authz", "POST /v0/data/authz", "GET /v1/policies/"] {
        let (method, path) = line.split_once(' ').unwrap();
        server.send(method, path, &[], "").expect(401, r#""code":"unauthorized""#);
        server.send(method, path, &[("authorization", &bearer)], "").json();
    }
    server.send("POST", "/", &[], "").expect(401, "unauthorized");
    assert_eq!(server.get("/health").json(), json!({}));
}

#[test]
fn a_query_is_counted_and_held_to_the_limits() {
    let policy = "package app\nyes := true\nslow := count([1 | some a in input; some b in input; some c in input; a == b + c])";
    let project = Project::rego(policy);
    let server = project.serve();
    assert_eq!(server.query("app/yes", &json!({})).json(), json!({"result": true}));
    assert_eq!(server.metric("attrium_decisions_total", &["permit"]), 1.0);

    server.query("app/slow", &(0..5000).collect()).expect(500, "time limit");
    assert_eq!(server.metric("attrium_decision_faults_total", &[]), 1.0);
    server.query("app/yes", &"x".repeat(1 << 20).into()).expect(413, "1 MiB");
    server.send("POST", "/v1/data/app/yes", &[], "[".repeat(100_000)).expect(400, "invalid_parameter");
    server.send("PUT", "/v1/data/app/yes", &[], "false").expect(405, "/v1/entities");
    assert_eq!(server.query("app/yes", &json!({})).json(), json!({"result": true}));
}

#[test]
fn entities_are_served_only_by_a_setting_and_never_a_masked_value() {
    let project = with_users(MEMBERS);
    project.serve().get("/v1/data/user/ann").expect(403, "rego.serve_entities");

    let project =
        project.with_config("rego.serve_entities = true\n[attributes.user]\nphone = { masked = true }");
    let server = project.serve();
    let shown = json!({"result": {"roles": ["member"], "phone": "(masked)"}});
    assert_eq!(server.get("/v1/data/user/ann").json(), shown);
    server.get("/v1/data/user/ann/phone").expect(403, "masked");
    server.get("/v1/data/user").expect(400, "name one by its id");
    server.query("authz/user", &input_of("ann")).expect(403, "would show a masked value");
    assert!(!server.get("/v1/data").text.contains("member"));
}

#[test]
fn a_deactivated_user_gets_no_answer_however_the_input_names_them() {
    let policy = r#"package app
        by_data if "member" in data.user[input.name].roles
        always := true"#;
    let project = with_users(policy).with_config("rego.subject = 'input.caller.id'");
    let server = project.serve();
    let queries = [("app/by_data", json!({"name": "ann"})), ("app/always", json!({"caller": {"id": "ann"}}))];
    for (path, input) in &queries {
        assert_eq!(server.query(path, input).json()["result"], true);
    }
    Scim(server.client.clone()).create(json!({"userName": "ann", "active": false}));
    for (path, input) in &queries {
        server.query(path, input).expect(403, "deactivated");
    }
    let of_another = json!({"caller": {"id": "cy"}, "name": "ann"});
    assert_eq!(server.query("app/by_data", &of_another).json()["result"], true);
}

#[test]
fn outputs_reach_an_authzen_caller_with_a_permit_or_a_denial() {
    let policy = r#"package authz
        allow := {"allowed": true, "rows": 10} if input.subject.id == "ann"
        allow := {"allowed": false, "reason": "closed"} if input.subject.id == "bo"
        allow := "yes" if input.subject.id == "cy""#;
    let project = Project::rego(policy);
    let server = project.serve();
    let answer = |user| server.ask("evaluation", request(user, "read", "doc/1")).json();
    assert_eq!(answer("user/ann"), json!({"decision": true, "context": {"outputs": {"rows": 10}}}));
    assert_eq!(answer("user/bo"), json!({"decision": false, "context": {"outputs": {"reason": "closed"}}}));
    assert!(server.fault(&request("user/cy", "read", "doc/1")).contains("must be true, false"));
}

#[test]
fn hiding_a_masked_value_never_changes_what_an_answer_means() {
    let policy = r#"package authz
        import data.user.ann as user
        verdict := {"deny": true} if user.nick
        by_value := "deny" if user.nick
        age := user.age
        health := user.record
        in_name := {sprintf("nick:%s", [user.nick]): 1}
        is_adult := user.age > 17
        allow := {"allowed": true, "deny": ["export"]} if user.nick"#;
    let settings = "[attributes.user]\nnick.masked = true\nage.masked = true\nrecord.masked = true";
    let ann = json!({"nick": "deny", "age": 42, "record": {"ok": true}});
    let project = Project::rego(policy)
        .with_data(json!([{"type": "user", "id": "ann", "properties": ann}]))
        .with_config(settings);
    let server = project.serve();
    for rule in ["verdict", "by_value", "age", "health", "in_name"] {
        server.get(&format!("/v1/data/authz/{rule}")).expect(403, "would show a masked value");
    }
    assert_eq!(server.get("/v1/data/authz/is_adult").json(), json!({"result": true}));
    assert!(server.fault(&request("user/ann", "read", "doc/1")).starts_with("withheld"));
}

#[test]
fn eval_takes_a_path_in_either_spelling_and_warns_of_a_wrapped_input() {
    let project = with_users(MEMBERS)
        .with("ann.json", input_of("ann").to_string())
        .with("wrapped.json", json!({"input": input_of("ann")}).to_string());
    for path in ["authz/allow", "data.authz.allow"] {
        project.run(&["eval", ".", "ann.json", "--query", path]).expect(0, r#"{"result":true}"#);
    }
    project.run(&["eval", ".", "wrapped.json", "--query", "authz/allow"]).expect(0, "`input.input`");
}
