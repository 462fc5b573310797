//! Following an application's PostgreSQL, against the real server.

mod checks;
mod faults;
mod mapping;
mod ownership;
mod random;
mod schema_changes;
mod strengths;

use serde_json::Value;

use crate::harness::{Client, Postgres, Project, Server, assert_contains, request};

/// Anyone may do anything, unless suspended or blocked. So whatever is taken for absent permits.
const POLICY: &str = r#"
    permit (principal, action, resource);
    forbid (principal, action == Action::"read", resource) when { principal has suspended && principal.suspended };
    forbid (principal in team::"banned", action == Action::"enter", resource);
    @id("blocked") forbid (principal in ?principal, action == Action::"open", resource in ?resource);
    @id("viewer") permit (principal in ?principal, action == Action::"view", resource in ?resource);
"#;

const USERS: &str = "
    CREATE TABLE users (id text PRIMARY KEY, suspended boolean NOT NULL DEFAULT false, password text);
    INSERT INTO users VALUES ('ann', false, 'hunter2'), ('bo', true, 'hunter2');
";
const USERS_TABLE: &str = "[[sources.tables]]\ntable = 'users'\ntype = 'user'\nattributes = ['suspended']\n";

/// A database in which Bo is suspended and Ann is not, and a project that follows it.
fn users() -> (Postgres, Project) {
    let postgres = Postgres::logical(USERS);
    let project = Project::cedar(POLICY).following(&postgres, USERS_TABLE);
    (postgres, project)
}

/// A sidecar with an authority of its own, once its snapshot is whole.
#[track_caller]
fn synced(project: &Project) -> Server {
    let server = project.serve();
    server.sync();
    server
}

/// Commits statements, and waits until they are in force.
#[track_caller]
fn commit(postgres: &Postgres, authority: &Client, statements: &str) {
    postgres.sql(statements);
    authority.sync();
}

#[track_caller]
fn reads(sidecar: &Client, user: &str) -> bool {
    sidecar.permits(&format!("user/{user}"), "read", "doc/1")
}

#[track_caller]
fn assert_unavailable(sidecar: &Client, user: &str, cause: &str) {
    let fault = sidecar.fault(&request(&format!("user/{user}"), "read", "doc/1"));
    assert!(fault.starts_with("unavailable: "), "{fault}");
    assert_contains(&fault, cause);
}

/// The stored entities of a type, as an object of their properties by their ids.
#[track_caller]
fn all_of(authority: &Client, type_name: &str) -> Value {
    let export = authority.as_admin("GET", &format!("/v1/entities?type={type_name}"), "");
    let entries =
        export.expect(200, "").text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let entries = entries.filter(|entry| entry["type"] == type_name);
    Value::Object(
        entries.map(|entry| (entry["id"].as_str().unwrap().into(), entry["properties"].clone())).collect(),
    )
}
