//! Stored `parents` that a schema does not allow. They fail `in` for a decision, and so must for a plan.

use serde_json::{Value, json};

use super::{lines, listed};
use crate::harness::{Client, Project, request, within};

const SCHEMA: &str = r#"
    entity region enum ["eu", "us"];
    entity user, club;
    entity folder in [folder, region];
    entity doc in [folder] { home?: folder };
    action shared, inside, outside, housed appliesTo { principal: user, resource: doc };
"#;

const POLICY: &str = r#"
    @id("viewer") permit (principal == ?principal, action == Action::"shared", resource in ?resource);
    permit (principal, action == Action::"inside", resource in folder::"f0");
    permit (principal, action == Action::"outside", resource);
    forbid (principal, action == Action::"outside", resource in folder::"f1");
    permit (principal, action == Action::"housed", resource) when { resource has home && resource.home in folder::"f0" };
"#;

pub const ACTIONS: [&str; 4] = ["shared", "inside", "outside", "housed"];

pub fn project() -> Project {
    Project::cedar(POLICY).with("policies/main.cedarschema", SCHEMA)
}

/// Stores folders, and shares `f0` with Bo. `f2` and `f5` have a parent that the schema rules out, and `f3` is in `f2`.
pub fn add_folders(server: &Client) {
    let folders = [
        ("folder/f1", within(&["folder/f0"])),
        ("folder/f2", within(&["folder/f0", "club/chess"])),
        ("folder/f3", within(&["folder/f2"])),
        ("folder/f4", within(&["folder/f0", "region/eu"])),
        ("folder/f5", within(&["folder/f0", "region/EU"])),
        ("folder/f6", within(&["region/us"])),
    ];
    let entries = folders.map(|(path, properties)| listed(path, properties));
    server.as_admin("POST", "/v1/entities", lines(entries)).expect(200, "");
    server.grant("all", "viewer", "user/bo", "folder/f0");
}

/// A plan's SQL for Bo, where a row's parent is in a column of some type.
fn sql(server: &Client, action: &str, parent_type: &str) -> Value {
    let mut body = request("user/bo", action, "doc");
    let columns = json!({"id": "id", "parents": {"column": "parent", "type": parent_type}});
    body["sql"] = json!({"dialect": "sqlite", "columns": columns});
    server.plan(&body).expect(200, "").json()["sql"].take()
}

#[test]
fn a_forbid_that_fails_beneath_a_misplaced_folder_keeps_its_rows_out_until_it_is_mended() {
    let project = project();
    let server = project.serve();
    add_folders(&server);
    server.put("doc/1", within(&["folder/f3"]));
    let denial = server.ask("evaluation", request("user/bo", "outside", "doc/1"));
    assert_eq!(denial.expect(200, "which the schema does not put it in").json()["decision"], false);
    assert_eq!(sql(&server, "outside", "folder")["parameters"], json!(["f1", "f2", "f3", "f5"]));

    server.put("folder/f2", within(&["folder/f0"]));
    assert!(server.permits("user/bo", "outside", "doc/1"));
    assert_eq!(sql(&server, "outside", "folder")["parameters"], json!(["f1", "f5"]));
}

#[test]
fn a_row_whose_own_parent_does_not_fit_the_schema_is_kept_out() {
    let project = project();
    let server = project.serve();
    assert_eq!(sql(&server, "outside", "club")["where"], "parent IS NULL");
    let is_listed = "(parent IS NULL OR parent IN (?, ?) AND CAST(parent AS TEXT) COLLATE BINARY IN (?, ?))";
    let expected = json!({"where": is_listed, "parameters": ["eu", "us", "eu", "us"]});
    assert_eq!(sql(&server, "outside", "region"), expected);
}

#[test]
fn a_sidecar_beneath_a_relay_keeps_the_same_rows_out() {
    let project = project();
    let authority = project.authority();
    add_folders(&authority);
    let relay = project.relay(&authority.url);
    let sidecar = project.sidecar(&relay.url);
    assert_eq!(sql(&sidecar, "outside", "folder")["parameters"], json!(["f1", "f2", "f3", "f5"]));
}
