//! Queries in the decision log.

use serde_json::{Value, json};

use super::{MEMBERS, input_of, with_users};

#[test]
fn a_query_is_logged_without_its_credentials_and_can_be_replayed() {
    let project = with_users(MEMBERS).with_config("log.enabled = true");
    let server = project.serve();
    for user in ["ann", "bo"] {
        server.query("authz/allow", &input_of(user)).json();
    }
    server
        .query("authz/allow", &json!({"subject": {"type": "user", "id": "cy"}, "password": "hunter2"}))
        .json();
    server.stop();

    let record = |user| -> Value {
        serde_json::from_str(&project.run(&["log", "search", ".", "--subject", user]).stdout).unwrap()
    };
    let ann = record("ann");
    assert_eq!(json!([ann["via"], ann["path"], ann["result"]]), json!(["data", ["authz", "allow"], true]));
    assert_eq!(ann["input"], input_of("ann"));
    assert!(!record("cy").to_string().contains("hunter2"));

    project.write("next/main.rego", MEMBERS.replace("not blocked", "blocked"));
    let replayed = project.run(&["log", "replay", ".", "--policies", "next"]);
    replayed.expect(1, "ann").expect(1, "bo");
}

#[test]
fn a_query_s_record_has_no_masked_property_and_no_stored_credential() {
    let settings = "log.enabled = true\nrego.serve_entities = true\nattributes.user.phone.masked = true";
    let project = with_users(MEMBERS).with_config(settings);
    let server = project.serve();
    server.put("robot/ci", json!({"api_key": "hunter2"}));
    assert_eq!(server.get("/v1/data/robot/ci/api_key").json()["result"], "hunter2");
    let input = json!({"subject": {"type": "user", "id": "ann", "properties": {"phone": "555-0199"}}});
    server.query("authz/allow", &input).json();
    server.stop();
    let found = project.run(&["log", "search", "."]);
    let log = &found.expect(0, r#""path":["robot""#).expect(0, r#""path":["authz""#).stdout;
    assert!(!log.contains("hunter2") && !log.contains("555-0199"), "{log}");
}
