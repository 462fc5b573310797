//! A store that has run out of attribute names.

use serde_json::{Value, json};

use crate::harness::{Postgres, Project, Server, free_port};

fn with_names(prefix: &str, count: usize) -> Value {
    (0..count).map(|n| (format!("{prefix}{n}"), 1)).collect()
}

const POLICY: &str =
    "permit (principal, action, resource); forbid (principal, action, resource) when { principal has a7 };";

/// Fills the store with names and frees them, at one authority. The sidecar may be another's.
fn fill_and_free(authority: &Server, sidecar: &Server) {
    authority.put("user/ann", json!({"a1": 1}));
    authority.put("user/wide", with_names("a", 9990));
    assert!(!sidecar.permits("user/wide", "read", "doc/1"));
    authority.entity("DELETE", "user/wide", "").expect(204, "");
    authority.entity("PUT", "user/next", with_names("b", 100)).expect(400, "DELETE /v1/names/TYPE");

    let free = |query: &str| {
        let freed = authority.as_admin("DELETE", &format!("/v1/names/user{query}"), "").json();
        freed["freed"].as_array().unwrap().len()
    };
    authority.send("DELETE", "/v1/names/user", &[], "").expect(401, "");
    authority.as_admin("DELETE", "/v1/names/user?dryrun", "").expect(400, "dry_run");
    authority.as_admin("DELETE", "/v1/names/user?keep=a2,a3", "").expect(400, "does not own");
    assert_eq!([free("?dry_run"), free("?keep=a2&keep=a3"), free("?dry_run")], [9989, 9987, 2]);
    assert_eq!(authority.as_admin("GET", "/v1/names", "").json(), json!({"user": ["a1", "a2", "a3"]}));
    authority.put("user/next", with_names("b", 100));

    let explained =
        sidecar.ask("evaluation?explain", crate::harness::request("user/wide", "read", "doc/1")).json();
    assert_eq!(explained["context"]["attributes"][0]["source"], "unowned", "{explained}");
    authority.put("user/ann", json!({"a7": 1}));
    assert!(!sidecar.permits("user/ann", "read", "doc/1"));
}

#[test]
fn names_that_no_entity_has_can_be_freed_and_used_again() {
    let project = Project::cedar(POLICY);
    let authority = project.authority();
    fill_and_free(&authority, &project.sidecar(&authority.url));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn names_that_one_replica_frees_are_freed_at_the_others() {
    let postgres = Postgres::start();
    let project = Project::cedar(POLICY).on(&postgres);
    let [first, second] = [(); 2].map(|()| project.replica(free_port()));
    second.await_readiness(200);
    fill_and_free(&first, &project.sidecar(&second.url));
}
