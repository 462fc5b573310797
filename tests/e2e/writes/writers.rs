//! Writers' credentials, and the rotation of theirs and of the admin's tokens.

use serde_json::{Value, json};

use super::imports::Begun;
use super::{config, project};
use crate::harness::{Client, Project, Reply, eventually};

const WRITERS: &str = "
[writers.docs]
token_file = 'docs.token'
write = { doc = ['title', 'blocked'], folder = ['*'] }
read.doc = ['title']

[writers.backup]
token_file = 'backup.token'
export = { doc = ['title'], user = ['*'] }

[log]
enabled = true
";

fn with_writers() -> Project {
    project(WRITERS).with("docs.token", "# the document service\ndocs-1\n").with("backup.token", "backup-1")
}

fn call(server: &Client, token: &str, line: &str, body: impl ToString) -> Reply {
    let (method, path) = line.split_once(' ').unwrap();
    server.send(method, path, &[("authorization", &format!("Bearer {token}"))], body.to_string())
}

fn transaction(write: Value) -> Value {
    json!({"writes": [{"type": "folder", "id": "f", "put": {}}, write]})
}

#[test]
fn a_writer_changes_only_what_its_credential_names() {
    let project = with_writers();
    let server = project.serve();
    let docs = |line: &str, body: Value| call(&server, "docs-1", line, body);
    server.put("user/eve", json!({"suspended": true}));
    server.put("doc/1", json!({"title": "Plan", "secret": "x"}));

    let block = json!({"type": "doc", "id": "1", "add": {"blocked": [{"type": "user", "id": "ann"}]}});
    let past = json!({"secret": "2000-01-01T00:00:00Z"});
    for (line, body, refusal) in [
        (
            "PATCH /v1/entities/user/eve",
            json!({"suspended": null}),
            r#"`writer:docs` may not write the type "user""#,
        ),
        ("DELETE /v1/entities/user/eve", json!({}), "may not write the type"),
        ("DELETE /v1/entities/__inactive/eve", json!({}), "may not write the type"),
        ("PATCH /v1/entities/doc/1", json!({"secret": null}), r#"may not write "secret" of the type "doc""#),
        ("PATCH /v1/entities/doc/1", json!({"__expires": past}), r#"may not write "secret""#),
        ("PUT /v1/entities/doc/1", json!({"title": "x"}), "has attributes that it may not write"),
        ("DELETE /v1/entities/doc/1", json!({}), "has attributes that it may not write"),
        ("PATCH /v1/entities/folder/1", json!({"__consent": {}}), r#"may not write "__consent""#),
        (
            "POST /v1/transactions",
            transaction(json!({"type": "doc", "id": "1", "add": {"secret": [1]}})),
            "in `writes[1]`",
        ),
        (
            "POST /v1/transactions",
            transaction(json!({"type": "user", "id": "eve", "if_match": "*"})),
            "in `writes[1]`",
        ),
        ("POST /v1/entities", json!([{"type": "user", "id": "eve"}]), "may not write the type"),
        ("POST /v1/entities", json!([{"type": "doc", "id": "1"}]), "has attributes that it may not write"),
        (
            "POST /v1/entities",
            json!([{"type": "__names", "id": "user", "properties": {"names": ["x"]}}]),
            "may not write",
        ),
        ("POST /v1/entities?replace=doc", json!([]), r#"may not replace the type "doc""#),
    ] {
        docs(line, body).expect(403, refusal);
    }
    for line in ["GET /scim/v2/Users", "GET /console/state", "POST /v1/origins/risk/ann"] {
        docs(line, json!({})).expect(401, "");
    }
    assert_eq!(
        (server.stored("doc/1"), server.stored("folder/f")),
        (json!({"title": "Plan", "secret": "x"}), Value::Null)
    );
    assert!(!server.permits("user/eve", "read", "doc/2") && server.permits("user/ann", "read", "doc/1"));

    docs("POST /v1/transactions", transaction(block)).expect(200, "version");
    assert!(!server.permits("user/ann", "read", "doc/1"));
    docs("PUT /v1/entities/doc/2", json!({"title": "New"})).expect(201, "New");
    docs("DELETE /v1/entities/doc/2", json!({})).expect(204, "");
    docs("POST /v1/entities?replace=folder", json!([])).expect(200, r#""removed":1"#);
}

#[test]
fn a_writer_cannot_lift_the_expiry_of_what_it_may_not_write() {
    let policy = "permit (principal, action, resource); forbid (principal, action, resource) unless { resource has open };";
    let project = with_writers().with("policies/main.cedar", policy);
    let server = project.serve();
    let past = "2000-01-01T00:00:00Z";
    server.put("doc/1", json!({"open": true, "__expires": {"open": past}}));
    server.put("folder/1", json!({"open": true, "__expires": {"open": past}}));
    let lift = |path: &str| {
        call(&server, "docs-1", &format!("PATCH /v1/entities/{path}"), json!({"__expires": null}))
    };

    lift("doc/1").expect(403, r#"may not remove all expiries of the type "doc""#);
    lift("folder/1").expect(200, "");
    assert_eq!(["doc/1", "folder/1"].map(|path| server.permits("user/ann", "read", path)), [false, true]);
}

#[test]
fn on_top_of_an_import_a_writer_s_deletion_takes_only_what_it_may_write() {
    let writers = "[writers.billing]\ntoken_file = 'billing.token'\nwrite.user = ['plan']";
    let project = project(writers).with("billing.token", "billing-1");
    let server = project.serve();
    server.put("user/bo", json!({"plan": "free"}));
    server.put("user/cy", json!({"plan": "free"}));
    let file = json!([
        {"type": "user", "id": "ann", "properties": {"plan": "pro", "suspended": true}},
        {"type": "user", "id": "bo", "properties": {"plan": "pro", "suspended": true}},
        {"type": "user", "id": "cy", "properties": {"plan": "pro"}},
    ]);
    let import = Begun::new(&server, "", file.to_string());
    // The writer's own import then leaves no Ann either, and passes that on to the admin's.
    let own_file = json!([{"type": "user", "id": "ann", "properties": {"plan": "free"}}]);
    let own_import = Begun::by("billing-1", &server, "", own_file.to_string());
    for (id, status) in [("ann", 404), ("bo", 204), ("cy", 204)] {
        call(&server, "billing-1", &format!("DELETE /v1/entities/user/{id}"), "").expect(status, "");
    }
    own_import.finish().expect(200, "");
    import.finish().expect(200, "");

    for user in ["user/ann", "user/bo"] {
        assert!(!server.permits(user, "read", "doc/1"), "{user}");
        assert_eq!(server.stored(user), json!({"suspended": true}));
    }
    assert_eq!(server.stored("user/cy"), Value::Null);
}

#[test]
fn writing_reading_and_exporting_are_separate_rights_and_the_log_says_who() {
    let project = with_writers();
    let server = project.serve();
    server.put("doc/1", json!({"title": "Plan", "secret": "x"}));
    server.put("doc/2", json!({"title": "Plan", "secret": "y"}));
    server.put("team/1", json!({"name": "Red"}));

    let read = call(&server, "docs-1", "GET /v1/entities/doc/1", "");
    assert_eq!(read.json(), json!({"title": "Plan"}));
    let digest = |reply: &Reply| reply.header("etag").split_once('-').unwrap().1.to_owned();
    let other = call(&server, "docs-1", "GET /v1/entities/doc/2", "");
    assert_eq!(digest(&read), digest(&other), "an ETag tells nothing of a value that is not shown");
    let headers = [("authorization", "Bearer docs-1"), ("if-match", read.header("etag"))];
    assert_eq!(
        server.send("PATCH", "/v1/entities/doc/1", &headers, r#"{"blocked": []}"#).json(),
        json!({"title": "Plan"})
    );
    assert_eq!(
        call(&server, "docs-1", "PUT /v1/entities/folder/1", json!({"a": 1})).expect(201, "").text,
        "{}"
    );
    call(&server, "docs-1", "GET /v1/entities/folder/1", "").expect(403, r#"may not read the type "folder""#);
    call(&server, "docs-1", "GET /v1/entities", "").expect(403, "may not export");
    assert_eq!(
        call(&server, "docs-1", "GET /v1/names", "").json(),
        json!({"doc": ["blocked", "title"], "folder": ["a"]})
    );

    call(&server, "backup-1", "GET /v1/entities/doc/1", "").expect(403, "may not read");
    call(&server, "backup-1", "PATCH /v1/entities/doc/1", json!({})).expect(403, "may not write");
    call(&server, "backup-1", "GET /v1/entities?type=team", "")
        .expect(403, r#"may not export the type "team""#);
    let export = project.run(&["export", "--authority", &server.url, "--token-file", "backup.token"]);
    let exported = &export.expect(0, "Plan").stdout;
    assert!(!exported.contains("secret") && !exported.contains("Red"), "{exported}");

    server.stop();
    let found = project.run(&["log", "search", "."]);
    let records = found.expect(0, "").stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let who = records.filter_map(|record| Some(record.get("by").or(record.get("to"))?.as_str()?.to_owned()));
    let docs = "writer:docs";
    assert_eq!(Vec::from_iter(who), ["admin", "admin", "admin", docs, docs, docs, docs, "writer:backup"]);
}

#[test]
fn writers_and_the_admin_s_tokens_rotate_while_the_authority_runs() {
    let project =
        with_writers().with_variable("ATTRIUM_ADMIN_TOKEN", None).with(".attrium/admin-token", "admin-1\n");
    let authority = project.authority();
    let status = |token: &str| call(&authority, token, "GET /v1/names", "").status;
    let expect = |tokens: [&str; 2], statuses| {
        eventually(&format!("{tokens:?} get {statuses:?}"), || tokens.map(status) == statuses)
    };
    for (file, tokens) in
        [("docs.token", ["docs-1", "docs-2"]), (".attrium/admin-token", ["admin-1", "admin-2"])]
    {
        expect(tokens, [200, 401]);
        project.write(file, tokens.join("\r\n"));
        expect(tokens, [200, 200]);
        project.write(file, tokens[1]);
        expect(tokens, [401, 200]);
    }
    assert_eq!(
        ["admin-1", "admin-2"].map(|token| call(&authority, token, "GET /console/state", "").status),
        [401, 200]
    );

    project.write("attrium.toml", config(&WRITERS.replace("folder = ['*']", "team = ['*']")));
    eventually("the rights change", || {
        call(&authority, "docs-2", "DELETE /v1/entities/folder/1", "").status == 403
    });
    project.write("attrium.toml", "[writers.docs]\nwrtie = 1");
    authority.await_log("the last good settings stay in force");
    std::fs::remove_file(project.path("docs.token")).unwrap();
    expect(["docs-2", "backup-1"], [401, 200]);
    assert!(!authority.log().contains("docs-2"));
}

#[test]
fn a_comment_with_no_space_is_no_token() {
    let project = with_writers()
        .with_variable("ATTRIUM_ADMIN_TOKEN", None)
        .with(".attrium/admin-token", "#admins\nadmin-1\n")
        .with("docs.token", "docs-2\n#docs-1\n")
        .with("backup.token", "#backup-1\n");
    let authority = project.authority();
    let status = |token: &str| call(&authority, token, "GET /v1/names", "").status;
    assert_eq!(["admin-1", "docs-2"].map(status), [200; 2]);
    assert_eq!(["#admins", "#docs-1", "docs-1", "#backup-1"].map(status), [401; 4]);

    // This is how a released authority reads the file, so it still holds.
    project.write(".attrium/admin-token", "#admin-2\n");
    authority.await_log("a line that begins with `#` and no space is a valid token here");
    eventually("the last line is the token", || status("#admin-2") == 200);
}

#[test]
fn a_setting_names_the_file_of_the_admin_s_tokens() {
    let project = project("server.admin_token_file = 'admins'");
    project.run(&["serve", ".", "--listen", "127.0.0.1:0"]).expect(1, "admins");
    project.write("admins", "one\ntwo\n");
    let server = project.serve();
    assert_eq!(["one", "two"].map(|token| call(&server, token, "GET /v1/names", "").status), [200, 200]);
    server.as_admin("GET", "/v1/names", "").expect(401, "admin token");
}

#[test]
fn faulty_rights_are_named() {
    for (rights, message) in [
        ("", "this writer may do nothing"),
        ("write.'*' = ['*']", "`*` can only stand alone"),
        ("read.doc = []", "list the attributes"),
        ("write.__inactive = ['*']", "need the admin token"),
        ("wirte.doc = ['*']", "did you mean `write`?"),
    ] {
        project(&format!("[writers.a]\ntoken_file = 'a'\n{rights}")).run(&["check", "."]).expect(1, message);
    }
    project("[writers.a]\ntoken_file = 'a'\nread.doc = ['*']")
        .run(&["check", "."])
        .expect(0, "`a` cannot call");
}
