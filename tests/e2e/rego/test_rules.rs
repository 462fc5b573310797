//! `attrium test` runs rules whose names begin with `test_`.

use super::{MEMBERS, with_users};
use crate::harness::eventually;

/// Six tests that pass, three that fail and one that is skipped, beside a rule `allow` that lets `data.lists.admins` in.
pub const MIXED: &str = r#"package authz_test

import data.authz

as_user(id) := {"subject": {"id": id}}

one(_) := 1

test_input if authz.allow with input as as_user("ann")

test_data if authz.allow with input as as_user("bo") with data.lists.admins as ["bo"]

test_built_in if count([]) == 1 with count as one

test_function if as_user("ann") == as_user("bo") with as_user as one

test_twice if true

test_twice if false

test_cases[id] if {
	some id in ["ann", "bo"]
	print("trying", id)
	authz.allow with input as as_user(id)
}

test_conflict if {
	{key: value | some value in [1, 2]; key := "a"}
}

todo_test_later if false
"#;

#[test]
fn tests_replace_input_data_and_functions_and_a_failure_shows_its_line_and_prints() {
    let project = with_users("package authz\nallow if input.subject.id in data.lists.admins")
        .with("policies/lists/data.json", r#"{"admins": ["ann"]}"#)
        .with("policies/authz_test.rego", MIXED);
    let finished = project.run(&["test", "."]);
    finished.expect(1, "6 passed, 3 failed, 1 skipped");
    finished.expect(1, "FAILED authz_test.rego:19: data.authz_test.test_twice");
    finished.expect(1, "data.authz_test.test_cases.bo");
    finished.expect(1, "authz_test.rego:23: trying bo");
    finished.expect(1, "two different values");
}

#[test]
fn tests_see_the_project_s_entities_and_keep_a_bad_change_from_going_live() {
    let test = r#"package authz
        test_bo_is_blocked if not allow with input.subject.id as "bo"
        test_ann_is_not if allow with input.subject.id as "ann""#;
    let project =
        with_users(MEMBERS).with("tests/authz_test.rego", test).with_config("policies.poll = '5ms'");
    project.run(&["test", "."]).expect(0, "2 passed, 0 failed");
    let server = project.serve();
    project.write("policies/main.rego", MEMBERS.replace("not blocked", "true"));
    server.await_log("test_bo_is_blocked");
    eventually("the gauge shows it", || {
        server.find_metric("attrium_plugin_broken", &["policy"]) == Some(1.0)
    });
    assert!(!server.permits("user/bo", "read", "doc/1"));
}
