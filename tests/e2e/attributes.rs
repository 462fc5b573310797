//! The entity routes, and what decisions see of a write.

use serde_json::json;

use crate::harness::{Project, assert_contains, request};

const ADMINS: &str = r#"permit (principal, action, resource) when { principal.role == "admin" };"#;

#[test]
fn the_very_next_decision_sees_a_write() {
    let project = Project::cedar(ADMINS);
    let server = project.serve();
    for round in 0..100 {
        server.put("user/ann", json!({"role": "admin"}));
        assert!(server.permits("user/ann", "read", "doc/1"));
        match round % 3 {
            0 => server.entity("PUT", "user/ann", "{}").expect(200, "{}"),
            1 => server.entity("PATCH", "user/ann", r#"{"role": null}"#).expect(200, "{}"),
            _ => server.entity("DELETE", "user/ann", "").expect(204, ""),
        };
        assert!(!server.permits("user/ann", "read", "doc/1"));
    }
}

#[test]
fn a_name_that_was_never_written_costs_no_query_until_it_is() {
    let project = Project::cedar("permit (principal, action, resource) unless { resource has locked };");
    let server = project.serve();
    assert!(server.permits("user/ann", "read", "doc/1"));
    assert_eq!(server.find_metric("attrium_sync_bytes_total", &["query"]), None);
    server.put("doc/1", json!({"locked": true}));
    assert!(!server.permits("user/ann", "read", "doc/1"));
    assert!(server.metric("attrium_sync_bytes_total", &["query"]) > 0.0);
}

#[test]
fn entities_are_created_read_patched_and_deleted() {
    let project = Project::new();
    let server = project.serve();
    let path = "Org%3A%3Auser/a%2Fb%20%C3%AB";
    server.entity("GET", path, "").expect(404, r#"there is no Org::user::"a/b ë""#);
    server.entity("PATCH", path, r#"{"a": {"x": 1}, "b": null}"#).expect(201, r#"{"a":{"x":1}}"#);
    server.entity("PATCH", path, r#"{"a": {"y": 2}}"#).expect(200, "");
    assert_eq!(server.entity("GET", path, "").json(), json!({"a": {"x": 1, "y": 2}}));
    server.entity("PUT", path, "[]").expect(400, "expected a JSON object, not a list");
    server.entity("PUT", path, r#"{"parents": "admins"}"#).expect(400, "`parents` must be a list");
    server.entity("PATCH", path, json!({"big": "x".repeat(600_000)})).expect(200, "");
    server
        .entity("PATCH", path, json!({"bigger": "x".repeat(600_000)}))
        .expect(400, "the entity is over the limit of 1 MiB");
    server.entity("PATCH", path, r#"{"properties": {"a": null}}"#).expect(400, "the properties themselves");
    server.entity("GET", "user/%FF", "").expect(400, "UTF-8");
    server.entity("POST", path, "{}").expect(405, "does not take POST");
    server.entity("DELETE", path, "").expect(204, "");
    server.entity("DELETE", path, "").expect(404, "there is no");
}

#[test]
fn a_conditional_write_applies_only_to_the_version_that_was_read() {
    let project = Project::new();
    let server = project.serve();
    let write = |method, header, tag: &str, n: u8| {
        server.try_entity(method, "user/ann", &[(header, tag)], json!({"n": n})).unwrap()
    };
    write("PUT", "if-match", "*", 1).expect(412, "If-Match");
    let first = write("PUT", "if-none-match", "*", 1).expect(201, "").header("etag").to_owned();
    write("PUT", "if-none-match", "*", 2).expect(412, "If-None-Match");
    assert_eq!(write("PUT", "if-match", &first, 1).expect(200, "").header("etag"), first, "nothing changed");
    write("PUT", "if-match", &format!("W/{first}"), 2).expect(412, "");
    let second = write("PATCH", "if-match", &format!("\"other\", {first}"), 2)
        .expect(200, "")
        .header("etag")
        .to_owned();
    assert_eq!(server.entity("GET", "user/ann", "").header("etag"), second);
    write("DELETE", "if-match", &first, 0).expect(412, "");
    write("DELETE", "if-match", &second, 0).expect(204, "");
    server.put("user/ann", json!({"n": 1}));
    write("PUT", "if-match", &first, 3).expect(412, "");
}

#[test]
fn concurrent_patches_lose_nothing() {
    let project = Project::new();
    let server = project.serve();
    std::thread::scope(|scope| {
        for writer in 0..8 {
            let client = &server.client;
            scope.spawn(move || {
                for n in 0..10 {
                    drop(client.entity("PATCH", "user/ann", json!({format!("a{writer}{n}"): n})))
                }
            });
        }
    });
    assert_eq!(server.entity("GET", "user/ann", "").json().as_object().unwrap().len(), 80);
}

#[test]
fn the_store_takes_names_up_to_its_limit() {
    let project = Project::new();
    let server = project.serve();
    server.put("wide/1", (0..10_000).map(|n| (n.to_string(), 1)).collect());
    server
        .entity("PUT", "wide/2", r#"{"0": 1, "one more": 1}"#)
        .expect(400, "limit of 10000 attribute names");
    server.entity("GET", "wide/2", "").expect(404, "");
    server.put("wide/2", json!({"0": 1}));
}

#[test]
fn a_caller_s_properties_win_unless_the_attribute_is_authoritative() {
    let claiming = |subject, role| {
        let mut request = request(subject, "read", "doc/1");
        request["subject"]["properties"] = json!({"role": role});
        request
    };
    let project = Project::cedar(ADMINS).with_config("[attributes.staff.role]\nauthoritative = true");
    let server = project.serve();
    for kind in ["user", "staff"] {
        server.put(&format!("{kind}/ann"), json!({"role": "admin"}));
    }
    assert!(server.decides(&claiming("user/bo", json!("admin"))));
    assert!(!server.decides(&claiming("user/ann", json!("guest"))));
    assert!(server.decides(&claiming("user/ann", json!(null))));
    assert!(!server.decides(&claiming("staff/bo", json!("admin"))));
    assert!(server.decides(&claiming("staff/ann", json!("guest"))));

    let mut twice = claiming("user/bo", json!("guest"));
    twice["resource"] = json!({"type": "user", "id": "bo", "properties": {"role": "admin"}});
    assert_contains(&server.fault(&twice), r#"invalid: user::"bo" is both the subject and the resource"#);
}

#[test]
fn the_entity_routes_need_the_admin_token_which_is_made_if_none_is_set() {
    use std::os::unix::fs::PermissionsExt;
    let project = Project::new().with_variable("ATTRIUM_ADMIN_TOKEN", None);
    let server = project.serve();
    for method in ["GET", "PUT", "PATCH", "DELETE"] {
        server.send(method, "/v1/entities/user/ann", &[], "").expect(401, "send the admin token");
        server.entity(method, "user/ann", "").expect(401, "this is not the admin token");
    }
    let file = project.path(".attrium/admin-token");
    let token = std::fs::read_to_string(&file).unwrap().trim().to_owned();
    assert_eq!((token.len(), file.metadata().unwrap().permissions().mode() & 0o777), (64, 0o600));
    assert!(!(server.stdout() + &server.log()).contains(&token));
    server.stop();
    project
        .serve()
        .send("PUT", "/v1/entities/user/ann", &[("authorization", &format!("Bearer {token}"))], "{}")
        .expect(201, "");
}
