//! Requests, which go to a running server.

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde_json::json;

use crate::harness::{ADMIN_TOKEN, Project, request};
use crate::mutations::{assert_mixed, mutations};

const JSON: (&str, &str) = ("content-type", "application/json");

#[test]
fn a_scim_filter_or_path_gets_an_answer_or_a_400() {
    let project = Project::new();
    let server = project.authority();
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let send = |method, path: &str, body: String| {
        server.send(
            method,
            &format!("/scim/v2/Users{path}"),
            &[("authorization", &bearer), ("content-type", "application/scim+json")],
            body,
        )
    };
    let user = json!({"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"], "userName": "zoë", "emails": [{"type": "work", "value": "z@example.com"}]});
    let place = format!(
        "/{}",
        send("POST", "", user.to_string()).expect(201, "").header("location").rsplit('/').next().unwrap()
    );
    let is_taken = |status: u16, text: &[u8]| {
        assert!([200, 204, 400].contains(&status), "{status} for {:?}", String::from_utf8_lossy(text));
        status != 400
    };
    let filters = [
        r#"userName eq "zoë" and not (title pr or active eq false)"#,
        r#"emails[type eq "work" and value co "@"]"#,
        r#"meta.lastModified gt "2020-01-01T00:00:00Z""#,
        r#"urn:ietf:params:scim:schemas:core:2.0:User:name.familyName sw "O\u0027""#,
    ];
    assert_mixed(mutations(&filters, 1500).map(|text| {
        is_taken(
            send("GET", &format!("?filter={}", percent_encode(&text, NON_ALPHANUMERIC)), String::new())
                .status,
            &text,
        )
    }));
    assert_mixed(mutations(&[r#"emails[type eq "work"].value"#, "name.givenName", "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User:manager.value"], 500).map(|text| {
        let patch = json!({"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], "Operations": [{"op": "remove", "path": String::from_utf8_lossy(&text)}]});
        is_taken(send("PATCH", &place, patch.to_string()).status, &text)
    }));
}

#[test]
fn a_transaction_is_refused_or_leaves_a_store_that_can_be_exported_and_imported() {
    let project = Project::new();
    let server = project.authority();
    let samples = [
        r#"{"writes": [{"type": "doc", "id": "roadmap", "put": {"parents": [{"type": "folder", "id": "launch"}], "size": 12}}]}"#,
        r#"{"writes": [{"type": "user", "id": "zoë", "add": {"roles": ["viewer"]}, "remove": {"tags": ["old"]}}]}"#,
        r#"{"writes": [{"type": "user", "id": "ann", "patch": {"__expires": {"roles": "2030-01-31T12:00:00Z"}, "roles": []}}]}"#,
        r#"{"writes": [{"grant": "for-bo", "put": {"template": "editor", "principal": "user/bo", "resource": "doc/roadmap"}}]}"#,
        r#"{"writes": [{"grant": "for-bo", "delete": true, "if_match": "*"}, {"type": "doc", "id": "roadmap", "delete": true}]}"#,
    ];
    assert_mixed(mutations(&samples, 2000).map(|bytes| {
        let reply = server.as_admin("POST", "/v1/transactions", &bytes);
        assert!(reply.status < 500, "{} for {:?}", reply.text, String::from_utf8_lossy(&bytes));
        reply.status == 200
    }));
    let all = server.as_admin("GET", "/v1/entities", "").expect(200, "zoë").text.clone();
    server.as_admin("POST", "/v1/entities?dry_run", all).expect(200, r#""changed":0,"created":0"#);
}

#[test]
fn no_column_s_name_brings_anything_else_into_a_plan() {
    let rules = r#"permit (principal, action, resource) when { resource.owner == principal || resource.tags.contains("open") };
        forbid (principal, action, resource) when { resource.trashed };"#;
    let project = Project::cedar(rules);
    let server = project.serve();
    let columns = [
        r#""id": "docs.id", "trashed": {"column": "docs.trashed", "kind": "boolean"}, "owner": {"column": "owner_id", "type": "user"},
           "tags": {"table": "public.tags", "key": "doc_id", "column": "name"}"#,
        r#""id": "documents.\"the id\"", "trashed": "\"is trashed\"", "owner": [{"column": "owner_id", "type": "user", "kind": "text"}],
           "tags": {"table": "\"Tags of documents\"", "key": "doc_id", "column": "name", "kind": "text"}"#,
    ];
    assert_mixed(mutations(&columns, 2000).map(|columns| {
        let start = r#"{"subject": {"type": "user", "id": "ann"}, "action": {"name": "view"}, "resource": {"type": "doc"},
            "sql": {"dialect": "postgres", "columns": {"#;
        let reply = server.send("POST", "/v1/plan", &[JSON], [start.as_bytes(), &columns, b"}}}"].concat());
        assert!([200, 400, 422].contains(&reply.status), "{}", reply.text);
        if reply.status == 200 {
            let sql = reply.json()["sql"]["where"].as_str().unwrap().to_owned();
            let unquoted = String::from_iter(sql.split('"').step_by(2));
            assert!(sql.matches('"').count().is_multiple_of(2), "{sql}");
            assert!(![";", "--", "/*", "\\", "\0"].iter().any(|sign| unquoted.contains(sign)), "{sql}");
            assert_eq!(unquoted.matches('(').count(), unquoted.matches(')').count(), "{sql}");
        }
        reply.status == 200
    }));
}

#[test]
fn an_evaluation_is_answered_alike_alone_and_as_a_batch_of_one() {
    let rules = r#"permit (principal, action, resource);
        forbid (principal, action, resource) when { context has level && context.level > 2 };"#;
    let project = Project::cedar(rules);
    let server = project.serve();
    let with_level = |level: u8| {
        let mut request = request("user/zoë-of-the-platform-team", "read_the_roadmap", "doc/roadmap");
        request["context"] = json!({"level": level, "note": "any text at all, \"quoted\" too"});
        request.to_string()
    };
    assert_mixed(mutations(&[with_level(1), with_level(3)], 2000).map(|bytes| {
        let alone = server.send("POST", "/access/v1/evaluation", &[JSON], &bytes);
        assert!([200, 400].contains(&alone.status), "{}", alone.text);
        if alone.status == 200 {
            let batch = [br#"{"options": {}, "evaluations": ["#, &bytes[..], b"]}"].concat();
            let batch = server.send("POST", "/access/v1/evaluations", &[JSON], batch);
            assert_eq!(batch.json()["evaluations"][0], alone.json(), "{}", String::from_utf8_lossy(&bytes));
        }
        alone.status == 200
    }));
}
