//! Released stores and exports open whole.

use serde_json::{Value, json};

use super::{fixture_bytes, project};
use crate::harness::{ADMIN_TOKEN, Postgres, Project, Reply, Server, assert_contains, request};

/// A released store or export, in which the one expiry that has passed is a century later.
///
/// A provider deletes what has expired from a user's record, so the proof's holder could not be compared otherwise.
/// The new time is as long as the old one, which keeps a SQLite file valid.
fn unexpired_bytes(path: &str) -> Vec<u8> {
    let old_expiry = br#""__holder":"2026-"#;
    let new_expiry = br#""__holder":"2126-"#;
    let mut bytes = fixture_bytes(path);
    while let Some(start) = bytes.windows(old_expiry.len()).position(|window| window == old_expiry) {
        bytes[start..start + new_expiry.len()].copy_from_slice(new_expiry);
    }
    bytes
}

fn unexpired_text(path: &str) -> String {
    String::from_utf8(unexpired_bytes(path)).unwrap()
}

fn scim(authority: &Server, method: &str, path: &str, body: impl ToString) -> Reply {
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    authority.send(method, &format!("/scim/v2/{path}"), &[("authorization", &bearer)], body.to_string())
}

/// Checks that an authority holds the entities of a released export, and that they still take effect.
fn assert_whole(project: &Project, authority: &Server, export: &str) {
    let exported = project.run(&["export", "--authority", &authority.url, "--format", "jsonl"]);
    assert_eq!(exported.expect(0, "").stdout, unexpired_text(export));

    let sidecar = project.sidecar(&authority.url);
    assert!(sidecar.permits("user/ann", "read", "doc/open"), "SCIM's membership counts");
    assert!(!sidecar.permits("user/ann", "read", "doc/locked"), "the forbid fires");
    assert!(sidecar.permits("user/ann", "read", "doc/deleted"), "the deleted document stays deleted");
    assert!(!sidecar.permits("user/cy", "read", "doc/open"), "the deactivated user stays denied");
    assert!(sidecar.permits("user/ann", "locate", "doc/open"), "the consent counts");
    assert_contains(&sidecar.fault(&request("user/bo", "locate", "doc/open")), "withheld");
    assert!(sidecar.permits("user/nora", "borrow", "doc/open"), "the proof counts");
    let unproven = sidecar.ask("evaluation", request("user/ann", "borrow", "doc/open")).json();
    assert_eq!(unproven["decision"], false);

    // SCIM's indexes still find a user, and keep names unique.
    let found = scim(authority, "GET", "Users?filter=externalId%20eq%20%22id-ann%22", "");
    let found: Value = serde_json::from_str(&found.expect(200, "Readers").text).unwrap();
    let ann = found["Resources"][0]["id"].as_str().unwrap();
    scim(authority, "POST", "Users", json!({"userName": "ANN"})).expect(409, "");
    scim(authority, "DELETE", &format!("Users/{ann}"), "").expect(204, "");
    assert!(!sidecar.permits("user/ann", "read", "doc/open"));
}

#[test]
fn a_released_sqlite_store_opens_whole() {
    let project = project().with(".attrium/store.sqlite", unexpired_bytes("store.sqlite"));
    let authority = project.authority();
    assert_whole(&project, &authority, "export-sqlite.jsonl");
    assert!(!authority.log().contains("differs"), "the seed's digest is still understood");
    authority.stop();
    project.run(&["seed", "."]).expect(0, "Wrote 0 entities, and removed 0.");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_released_postgres_store_opens_whole() {
    let postgres = Postgres::start();
    // Lines that begin with a backslash are commands to `psql` itself.
    let dump = unexpired_text("store.sql");
    postgres.sql(&Vec::from_iter(dump.lines().filter(|line| !line.starts_with('\\'))).join("\n"));
    let project = project().on(&postgres);
    assert_whole(&project, &project.authority(), "export-postgres.jsonl");
    assert_eq!(postgres.sql("SELECT to_regclass('attrium.staged_rows')"), "attrium.staged_rows");
}

#[test]
fn a_released_export_imports_whole() {
    let project = project().with("export.jsonl", unexpired_bytes("export-sqlite.jsonl"));
    std::fs::remove_dir_all(project.path("data")).unwrap();
    let authority = project.authority();
    project.run(&["import", "export.jsonl", "--authority", &authority.url]).expect(0, "");
    assert_whole(&project, &authority, "export-sqlite.jsonl");
}
