//! What a plan says, and when there is none. `databases` runs plans for real.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use super::{POLICY, project, with_policy};
use crate::harness::{Client, Reply, assert_contains, eventually, grant_of, request, within};
use crate::sources::scim::Scim;

fn columns() -> Value {
    json!({"id": "docs.id", "owner": {"column": "docs.owner_id", "type": "user"}, "parents": {"column": "docs.folder_id", "type": "folder"}})
}

fn plan_sql(server: &Client, subject: &str, sql: Value) -> Reply {
    let mut body = request(subject, "view", "doc");
    body["sql"] = sql;
    server.plan(&body)
}

fn sql(server: &Client, subject: &str) -> Value {
    plan_sql(server, subject, json!({"dialect": "postgres", "columns": columns()})).json()["sql"].take()
}

/// The test of the owner in PostgreSQL: one comparison for an index, and an exact one.
fn is_owner(first: &str, second: &str) -> String {
    format!(r#"CAST(docs.owner_id AS text) = {first} AND CAST(docs.owner_id AS text) COLLATE "C" = {second}"#)
}

fn kind(server: &Client, subject: &str, action: &str) -> Value {
    server.plan(&request(subject, action, "doc")).json()["filter"]["kind"].take()
}

#[test]
fn grants_and_folders_become_lists_of_ids_and_follow_each_change() {
    let project = project("");
    let server = project.serve();
    assert_eq!(sql(&server, "user/bo"), json!({"where": is_owner("$1", "$2"), "parameters": ["bo", "bo"]}));
    server.grant("g", "viewer", "user/bo", "folder/outer");
    server.grant("b", "blocked", "user/bo", "doc/only-in-the-database");
    let in_folder = r#"CAST(docs.folder_id AS text) IN ($2, $3) AND CAST(docs.folder_id AS text) COLLATE "C" IN ($4, $5)"#;
    let expected =
        format!(r#"CAST(docs.id AS text) COLLATE "C" <> $1 AND ({in_folder} OR {})"#, is_owner("$6", "$7"));
    let parameters = json!(["only-in-the-database", "inner", "outer", "inner", "outer", "bo", "bo"]);
    assert_eq!(sql(&server, "user/bo"), json!({"where": expected, "parameters": parameters}));

    let mut expired = within(&["folder/outer"]);
    expired["__expires"] = json!({"parents": "2000-01-01T00:00:00Z"});
    server.put("folder/inner", expired);
    let mut ended = grant_of("blocked", "user/bo", "doc/only-in-the-database");
    ended["expires"] = "2000-01-01T00:00:00Z".into();
    server.as_admin("PUT", "/v1/grants/b", ended.to_string()).expect(200, "");
    assert_eq!(sql(&server, "user/bo")["parameters"], json!(["outer", "outer", "bo", "bo"]));
    server.grant("lost", "no-such-template", "user/bo", "doc/doubtful");
    assert_eq!(sql(&server, "user/bo")["parameters"], json!(["doubtful", "outer", "outer", "bo", "bo"]));
}

#[test]
fn a_plan_may_allow_all_or_none_and_a_deactivated_user_gets_none() {
    let project = with_policy(
        &POLICY.replace(
            "\"owners\") permit (principal, action,",
            "\"owners\") permit (principal, action == Action::\"own\",",
        ),
        "",
    );
    let server = project.serve();
    server.grant("a", "auditor", "user/cy", "");
    assert_eq!(
        [kind(&server, "user/cy", "view"), kind(&server, "user/bo", "view")],
        ["KIND_ALWAYS_ALLOWED", "KIND_ALWAYS_DENIED"]
    );
    assert_eq!([&sql(&server, "user/cy")["where"], &sql(&server, "user/bo")["where"]], ["1 = 1", "1 = 0"]);
    Scim(server.client.clone()).create(json!({"userName": "cy", "active": false}));
    assert_eq!(kind(&server, "user/cy", "view"), "KIND_ALWAYS_DENIED");
}

#[test]
fn a_rule_that_cannot_be_expressed_is_named_and_never_dropped() {
    let policy = r#"
        permit (principal, action, resource);
        @id("sums") forbid (principal, action == Action::"sum", resource) when { resource.a + resource.b > 3 };
        forbid (principal, action == Action::"view", resource) when { resource.secret };
        forbid (principal, action == Action::"date", resource) when { datetime(resource.made) < context.__now };
        @id("banned") forbid (principal, action == Action::"ban", resource) when { principal.banned };
    "#;
    let project = with_policy(policy, "");
    let server = project.serve();
    server
        .plan(&request("user/bo", "sum", "doc"))
        .expect(422, r#"the rule "sums": no filter can say `resource.a + resource.b > 3`"#);
    plan_sql(&server, "user/bo", json!({"dialect": "mysql", "columns": columns()}))
        .expect(422, r#"read "secret", which `sql.columns` lacks"#);
    let mut dated = request("user/bo", "date", "doc");
    dated["sql"] =
        json!({"dialect": "sqlite", "columns": {"id": "id", "made": {"column": "made", "kind": "text"}}});
    server.plan(&dated).expect(422, "give its column the kind `time`");
    server.plan(&request("user/bo", "ban", "doc")).expect(500, "forbid banned failed");
    let searched = server.ask("search/resource", request("user/bo", "ban", "doc")).json();
    assert_eq!(searched["context"]["undecided"], 2, "{searched}");
    assert_eq!(kind(&server, "user/bo", "other"), "KIND_ALWAYS_ALLOWED");

    let released = std::fs::read(crate::harness::repository("tests/fixtures/1.0.0/policy.wasm")).unwrap();
    project.write("policies/old.wasm", released);
    eventually("the plugin is loaded", || server.plan(&request("user/bo", "other", "doc")).status != 200);
    server.plan(&request("user/bo", "other", "doc")).expect(422, "old.wasm: the plugin gives no condition");
}

#[test]
fn columns_are_checked_and_placeholders_can_be_chosen() {
    let project = project("");
    let server = project.serve();
    let with = |name: &str, column: Value| {
        let mut columns = columns();
        columns[name] = column;
        plan_sql(&server, "user/bo", json!({"dialect": "sqlite", "columns": columns}))
    };
    with("id", "id) OR (1 = 1".into())
        .expect(400, "`sql.columns.id` is \"id) OR (1 = 1\", which is no plain or quoted name");
    with("owner", json!({"column": "o", "type": "user", "table": "t; --", "key": "k"}))
        .expect(400, "owner.table");
    with("owner", json!({"column": "o", "typ": "user"})).expect(400, "did you mean `type`?");
    with("owner", "docs.owner_id".into()).expect(422, "give its column a `type`");
    with("parents", "docs.folder_id".into()).expect(400, "needs the type of its entities");
    plan_sql(&server, "user/bo", json!({"dialect": "oracle", "columns": columns()}))
        .expect(400, "must be postgres");
    // A team that has Bo's id owns nothing of his.
    assert_eq!(with("owner", json!({"column": "o", "type": "team"})).json()["sql"]["where"], "1 = 0");

    // Within a list's subquery, such an `id` could be the list's own.
    for id in ["id", "EDITORS.id"] {
        let editors = json!({"column": "user_id", "type": "user", "table": "app.editors", "key": "doc_id"});
        plan_sql(&server, "user/bo", json!({"dialect": "sqlite", "columns": {"id": id, "editors": editors}}))
            .expect(400, "must name its table");
    }

    for (placeholder, condition, parameters) in [
        ("$3", is_owner("$3", "$4"), json!(["bo", "bo"])),
        ("%s", is_owner("%s", "%s"), json!(["bo", "bo"])),
        (":name", is_owner(":attrium_1", ":attrium_2"), json!({"attrium_1": "bo", "attrium_2": "bo"})),
    ] {
        let options = json!({"dialect": "postgres", "columns": columns(), "placeholder": placeholder});
        let answer = plan_sql(&server, "user/bo", options).json();
        assert_eq!(answer["sql"], json!({"where": condition, "parameters": parameters}));
    }
}

#[test]
fn a_masked_or_stale_input_gives_an_error() {
    let policy = r#"
        permit (principal, action == Action::"pay", resource) when { resource.grade == principal.grade };
        permit (principal, action == Action::"view", resource) when { resource.team == principal.team };
    "#;
    let project = with_policy(policy, "[attributes.user]\ngrade.masked = true\nteam.max_stale = '1h'");
    let mut authority = project.authority();
    authority.put("user/bo", json!({"grade": "secret-grade", "team": "red"}));
    let sidecar = project.sidecar(&authority.url);
    let refusal = sidecar.plan(&request("user/bo", "pay", "doc"));
    assert!(!refusal.expect(403, "which is masked").text.contains("secret-grade"));
    assert_eq!(kind(&sidecar, "user/bo", "view"), "KIND_CONDITIONAL");
    authority.kill();
    eventually("the lease has run out", || sidecar.plan(&request("user/bo", "view", "doc")).status != 200);
    sidecar.plan(&request("user/bo", "view", "doc")).expect(503, "takes no stale value");
}

#[test]
fn folders_that_only_the_sidecar_masks_give_no_plan() {
    let project = project("");
    let authority = project.authority();
    authority.grant("g", "viewer", "user/bo", "folder/outer");
    let masking = super::project("attributes.folder.parents.masked = true")
        .with(".attrium/sidecar-token", std::fs::read(project.path(".attrium/sidecar-token")).unwrap());
    masking.sidecar(&authority.url).plan(&request("user/bo", "view", "doc")).expect(403, "is masked");
}

#[test]
fn a_plan_is_of_one_moment() {
    let project = project("consistency.predictor = 'push'");
    let authority = project.authority();
    let wire = crate::harness::Wire::to(&authority).with_round_trip(10);
    let sidecar = project.sidecar(&wire.url);
    // The group that Bo is in never has the share.
    let swap = |own: &str, other: &str| {
        let writes = json!([{"type": "user", "id": "bo", "put": within(&[own])}, {"grant": "g", "put": grant_of("viewer", other, "doc/shared")}]);
        authority.transact(writes).expect(200, "");
    };
    swap("group/left", "group/right");
    let is_done = AtomicBool::new(false);
    let mut plans = 0;
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for (own, other) in [("group/right", "group/left"), ("group/left", "group/right")].repeat(30) {
                swap(own, other);
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            is_done.store(true, Ordering::SeqCst);
        });
        while !is_done.load(Ordering::SeqCst) {
            let reply = sidecar.plan(&request("user/bo", "view", "doc"));
            assert!(!reply.text.contains("shared"), "{}", reply.text);
            plans += u32::from(reply.status == 200);
        }
    });
    assert!(plans > 0);
}

#[test]
fn a_plan_is_logged_and_needs_the_callers_token() {
    let project =
        project("log.enabled = true").with_variable("ATTRIUM_API_TOKEN", Some("token-of-the-callers"));
    let server = project.serve();
    let body = request("user/bo", "view", "doc");
    server.plan(&body).expect(401, "");
    let headers = [("content-type", "application/json"), ("authorization", "Bearer token-of-the-callers")];
    server.send("POST", "/v1/plan", &headers, body.to_string()).expect(200, "KIND_CONDITIONAL");
    server.stop();
    assert_contains(
        &project.run(&["log", "search", ".", "--kind", "plan", "--subject", "bo"]).stdout,
        r#""via":"plan""#,
    );
}
