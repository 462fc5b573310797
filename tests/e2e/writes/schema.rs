//! Writes that are checked against the project's Cedar schema.

use serde_json::{Value, json};

use super::{config, project};
use crate::harness::{Project, eventually};

const SCHEMA: &str = "
    entity user { suspended?: Bool };
    entity doc { blocked?: Set<user> };
    action read appliesTo { principal: user, resource: doc };
";
const REFUSE: &str = "writes.schema = 'refuse'";

fn with_schema(settings: &str) -> Project {
    project(settings).with("policies/app.cedarschema", SCHEMA)
}

#[test]
fn a_revocation_that_would_miss_is_refused_by_every_way_in() {
    let project =
        with_schema(REFUSE).with_data(json!([{"type": "user", "id": "ann", "properties": {"legacy": 1}}]));
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    for (properties, message) in [
        (json!({"suspendd": true}), r#"no attribute "suspendd"; did you mean "suspended"?"#),
        (
            json!({"suspended": "true"}),
            r#""suspended" of user::"ann" is a string, and the schema expects a boolean"#,
        ),
    ] {
        authority.entity("PATCH", "user/ann", &properties).expect(422, message);
        authority.entity("PUT", "user/ann", &properties).expect(422, message);
        authority.transact(json!([{"type": "user", "id": "ann", "patch": properties}])).expect(422, message);
        project.write(
            "users.jsonl",
            format!("\n{}", json!({"type": "user", "id": "ann", "properties": properties})),
        );
        project.run(&["import", "users.jsonl", "--authority", &authority.url]).expect(1, "users.jsonl:2");
    }
    authority.entity("PATCH", "user/ann", json!({"suspendd": null})).expect(422, "did you mean");
    authority.entity("DELETE", "usr/ann", "").expect(422, r#"no type "usr"; did you mean "user"?"#);
    for verb in ["add", "remove"] {
        let write = json!([{"type": "doc", "id": "1", verb: {"blocked": ["ann"]}}]);
        authority.transact(write).expect(422, r#"an element of "blocked" of doc::"1" is a string"#);
    }
    assert_eq!(authority.metric("attrium_schema_misfits_total", &["refused"]), 12.0);
    assert!(sidecar.permits("user/ann", "read", "doc/1"));

    // What was stored before the schema holds up no revocation, and can be removed.
    authority.entity("PATCH", "user/ann", json!({"suspended": true})).expect(200, "legacy");
    assert!(!sidecar.permits("user/ann", "read", "doc/1"));
    assert_eq!(
        authority.entity("PATCH", "user/ann", json!({"legacy": null})).json(),
        json!({"suspended": true})
    );
}

#[test]
fn an_existing_project_gets_a_warning_and_a_metric() {
    let project = with_schema("");
    let server = project.serve();
    assert_eq!(server.metric("attrium_schema_misfits_total", &[]), 0.0);
    server.put("user/ann", json!({"suspendd": "hunter2"}));
    server.await_log(r#"did you mean "suspended"?"#);
    assert_eq!(server.metric("attrium_schema_misfits_total", &["stored"]), 1.0);
    assert!(!server.log().contains("hunter2"));
}

#[test]
fn the_check_follows_the_schema_and_the_setting() {
    let project = with_schema(REFUSE);
    let authority = project.authority();
    let status = |properties: Value| authority.entity("PATCH", "user/ann", properties).status;
    authority.put("user/ann", json!({}));
    project.write(
        "policies/app.cedarschema",
        SCHEMA.replace("suspended?: Bool", "suspended?: Bool, age?: Long"),
    );
    eventually("the new attribute is taken", || status(json!({"age": 3})) == 200);
    project.write("policies/app.cedarschema", "entity user {");
    authority.await_log("the last good schema stays in force");
    assert_eq!([status(json!({"age": 4})), status(json!({"age": "4"}))], [200, 422]);
    project.write("attrium.toml", config("writes.schema = 'ignore'"));
    eventually("nothing is checked", || status(json!({"age": "4"})) == 200);
}

#[test]
fn a_faulty_schema_stops_only_an_authority_that_is_to_refuse() {
    let project = project(REFUSE).with("policies/app.cedarschema", "entity user;\nentity {");
    project.run(&["authority", ".", "--listen", "127.0.0.1:0"]).expect(1, "app.cedarschema:2");
    project.write("attrium.toml", "");
    project.authority().await_log("writes are not checked against it");
}

#[test]
fn a_new_project_refuses_once_it_has_a_schema() {
    let project = Project::new();
    project.run(&["init", "app"]).expect(0, "");
    project.write("app/policies/app.cedarschema", SCHEMA);
    let authority =
        crate::harness::Server::start(project.command(&["authority", "app", "--listen", "127.0.0.1:0"]));
    authority.entity("PATCH", "user/ann", json!({"suspendd": true})).expect(422, "did you mean");
}
