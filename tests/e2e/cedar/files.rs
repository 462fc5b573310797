//! The forms in which Cedar's tools keep policies and schemas, and files that would be ignored.

use serde_json::{Value, json};

use super::PERMIT_ALL;
use crate::harness::{Project, repository};

const FORBID_WRITES: &str = r#"forbid (principal, action in Action::"write", resource);"#;
const TYPES: &str = "entity user; entity doc;";
const ACTIONS: &str = "action write; action delete in [write] appliesTo { principal: user, resource: doc };
    action read appliesTo { principal: user, resource: doc };";

fn json_schema() -> String {
    let applies = json!({"principalTypes": ["user"], "resourceTypes": ["doc"]});
    let actions = json!({"write": {}, "delete": {"memberOf": [{"id": "write"}], "appliesTo": applies}, "read": {"appliesTo": applies}});
    format!("{:#}", json!({"": {"entityTypes": {"user": {}, "doc": {}}, "actions": actions}}))
}

fn json_forbid(principal: Value) -> Value {
    let action = json!({"op": "==", "entity": {"type": "Action", "id": "delete"}});
    json!({"effect": "forbid", "principal": principal, "action": action, "resource": {"op": "All"}, "conditions": []})
}

#[track_caller]
fn assert_forbids_deletion(project: &Project) {
    project.run(&["check", ".", "--deny-warnings"]).expect(0, "is valid");
    let server = project.serve();
    assert_eq!(["read", "delete"].map(|action| server.permits("user/ann", action, "doc/1")), [true, false]);
}

#[test]
fn a_schema_is_read_in_every_form() {
    let text = format!("{TYPES}{ACTIONS}");
    let json = json_schema();
    for files in [
        &[("app.cedarschema.json", &*json)][..],
        &[("cedarschema.json", &json)],
        &[("schema.json", &json)],
        &[("app.cedarschema", &json)],
        &[("cedarschema", &text)],
        &[("types.cedarschema", TYPES), ("more/actions.cedarschema", ACTIONS)],
        &[("app.cedarschema", &text), ("app.cedarschema.json", &json)],
    ] {
        let mut project =
            Project::cedar(&format!("{PERMIT_ALL}{FORBID_WRITES}")).with_config("writes.schema = 'refuse'");
        for (name, text) in files {
            project = project.with(&format!("policies/{name}"), text);
        }
        assert_forbids_deletion(&project);
        project.serve().entity("PUT", "User/ann", json!({})).expect(422, r#"did you mean "user"?"#);
    }
}

#[test]
fn policies_are_read_as_json() {
    let forbid = json_forbid(json!({"op": "All"}));
    let link = json!({"templateId": "t", "newId": "for-ann", "values": {"?principal": {"type": "user", "id": "ann"}}});
    let template = json_forbid(json!({"op": "==", "slot": "?principal"}));
    for (name, policies) in [
        ("a.cedar.json", forbid.clone()),
        ("a.json", json!([forbid])),
        ("a.cedar", forbid.clone()),
        ("a.json", json!({"staticPolicies": {"p": forbid}, "templates": {}, "templateLinks": []})),
        ("a.json", json!({"staticPolicies": {}, "templates": {"t": template}, "templateLinks": [link]})),
    ] {
        let project = Project::cedar(PERMIT_ALL).with(&format!("policies/{name}"), policies.to_string());
        assert_forbids_deletion(&project);
        assert_forbids_deletion(&project.with("policies/a.cedarschema", format!("{TYPES}{ACTIONS}")));
    }
}

#[test]
fn a_file_that_cannot_be_read_as_meant_is_refused() {
    let plugin = std::fs::read(repository("examples/todo-rust/policies/todo.wasm")).unwrap();
    let forbid = format!("{:#}", json_forbid(json!({"op": "All"})));
    let stale_schema = json_schema().replace(r#""id": "write""#, r#""id": "read""#);
    for (files, said) in [
        (
            vec![("deny.cedar.txt", FORBID_WRITES.as_bytes())],
            "deny.cedar.txt: this looks like a file of cedar rules",
        ),
        (vec![("deny", b"forbid(\n  principal, action, resource);")], "would be ignored"),
        (vec![("schema.txt", ACTIONS.as_bytes())], "would be ignored"),
        (
            vec![("agent.json", br#"[{"id": "a", "content": "forbid(\n  principal, action, resource);"}]"#)],
            "would be ignored",
        ),
        (vec![("deny.cedar.json", b"")], "deny.cedar.json:"),
        (vec![("todo.wasm.1", &plugin)], "this looks like a plugin"),
        (vec![("todo.wasm", &plugin), ("todo.wasm.json", b"{}")], "settings that belong in todo.json"),
        (vec![("a.json", forbid.replace("conditions", "condition").as_bytes())], "a.json:"),
        (vec![("a.json", &forbid.as_bytes()[..forbid.len() - 1])], "a.json:"),
        (vec![("a.cedarschema", TYPES.as_bytes()), ("b.cedarschema", b"entity user;")], "user"),
        (
            vec![("a.cedarschema", b"entity a in [none];"), ("b.cedarschema", TYPES.as_bytes())],
            "a.cedarschema:1:",
        ),
        (
            vec![
                ("a.cedarschema", format!("{TYPES}{ACTIONS}").as_bytes()),
                ("a.json", stale_schema.as_bytes()),
            ],
            "remove the one that is out of date",
        ),
    ] {
        let project = Project::cedar(PERMIT_ALL);
        for (name, bytes) in files {
            project.write(format!("policies/{name}"), bytes);
        }
        project.run(&["check", "."]).expect(1, said);
    }
    for (name, text) in
        [("deny.cedar.disabled", FORBID_WRITES), ("todo.txt", "Forbid more."), ("entities.json", "[]")]
    {
        Project::cedar(PERMIT_ALL)
            .with(&format!("policies/{name}"), text)
            .run(&["check", "."])
            .expect(0, "this is no policy, so it is ignored");
    }
}
