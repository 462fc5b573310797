//! Deciding logged requests again.

use serde_json::json;

use super::{ADMINS, logging};
use crate::harness::{Project, assert_contains, request};

fn replayed(project: &Project, policy: &str, status: i32, summary: &str) -> String {
    project.write("other/main.cedar", policy);
    project.run(&["log", "replay", ".", "--policies", "other"]).expect(status, summary).stdout.clone()
}

#[test]
fn requests_are_decided_again_on_the_attributes_that_they_had_then() {
    let project = logging("");
    let server = project.serve();
    assert!(server.permits("user/ann", "read", "doc/1") && !server.permits("user/bo", "read", "doc/2"));
    server.put("user/ann", json!({"role": "guest"}));
    assert!(!server.permits("user/ann", "read", "doc/3"));
    server.stop();
    project.run(&["log", "replay", "."]).expect(0, "3 decisions: 3 the same, 0 changed, 0 undecidable");

    let said = replayed(&project, &ADMINS.replace("admin", "guest"), 1, "0 the same, 3 changed");
    assert_contains(&said, r#"permit -> deny: user::"ann" "read" doc::"1""#);
    assert_contains(&said, r#"deny -> permit: user::"bo" "read" doc::"2""#);
    project
        .run(&["log", "replay", ".", "--policies", "other", "--subject", "bo"])
        .expect(1, "1 decision: 0 the same, 1 changed");
    project.run(&["log", "replay", ".", "--policies", "none"]).expect(2, "no such folder");
    Project::new().run(&["log", "replay", "."]).expect(1, "there is no log here");
}

#[test]
fn what_a_record_lacks_is_never_guessed() {
    let project = logging("[attributes.user]\nclearance.authoritative = true\nrole.masked = true");
    let project = project.with(
        "policies/main.cedar",
        r#"permit (principal, action, resource) when { principal.age > 30 && principal.role != "" };"#,
    );
    let server = project.serve();
    let mut asked = request("user/ann", "read", "doc/1");
    asked["subject"]["properties"] = json!({"team": "red", "clearance": 9});
    assert!(server.decides(&asked));
    server.stop();

    let when = |condition| format!("permit (principal, action, resource) when {{ {condition} }};");
    for (condition, cause) in [
        ("principal has email", r#""email" of user::"ann" is not in the record"#),
        ("!(principal in group::\"a\")", r#""parents" of user::"ann" is not in the record"#),
        ("principal.clearance > 5", r#""clearance" of user::"ann" is not in the record"#),
        ("principal.role == \"admin\"", r#""role" of user::"ann" is masked"#),
    ] {
        assert_contains(
            &replayed(&project, &when(condition), 0, "0 the same, 0 changed, 1 undecidable"),
            cause,
        );
    }
    replayed(&project, &when("principal.team == \"red\""), 0, "1 the same");
    replayed(&project, &when("principal.age > 50 && principal has email"), 1, "1 changed");
}

#[test]
fn both_examples_replay_to_the_same_answers_with_a_searchs_results() {
    for example in ["todo", "todo-rust"] {
        let project = Project::example(example).with_config("log.enabled = true");
        let server = project.serve();
        for (user, action) in ["ann", "bo", "cy"]
            .into_iter()
            .flat_map(|user| ["can_read_todos", "can_delete_todo"].map(|action| (user, action)))
        {
            server.permits(&format!("user/{user}"), action, "todo/1");
        }
        let found =
            server.ask("search/subject", request("user", "can_delete_todo", "todo/1")).json()["results"]
                .as_array()
                .unwrap()
                .len();
        server.stop();
        project
            .run(&["log", "replay", "."])
            .expect(0, &format!("{} the same, 0 changed, 0 undecidable", 6 + found));
    }
}

#[test]
fn saved_tests_hold_whatever_becomes_of_the_data_and_fail_when_the_policy_differs() {
    let project = logging("");
    let server = project.serve();
    for user in ["user/ann", "user/ann", "user/bo"] {
        server.permits(user, "read", "doc/1");
    }
    server.stop();
    let save = ["log", "replay", ".", "--save", "tests/logged.json"];
    project.run(&save).expect(0, "Saved 2 tests");
    project.run(&save).expect(2, "overwrites none");
    let project = project.with_data(json!([]));
    project.run(&["test", "."]).expect(0, "2 passed, 0 failed");
    project
        .write("policies/main.cedar", r#"permit (principal, action, resource) when { principal has role };"#);
    project.run(&["test", "."]).expect(1, "1 passed, 1 failed");
    project
        .write("policies/main.cedar", r#"permit (principal, action, resource) when { principal.age > 1 };"#);
    project.run(&["test", "."]).expect(1, "add it under `logged.attributes`");
}

#[test]
fn a_context_with_a_part_left_out_is_undecidable_only_for_rules_that_use_that_part() {
    let project = logging("");
    let server = project.serve();
    let mut asked = request("user/ann", "read", "doc/1");
    asked["context"] = json!({"ip": "a", "query": {"page": 1, "access_token": "b"}});
    assert!(server.decides(&asked));
    server.stop();
    let forbid = |condition| {
        format!(
            "permit (principal, action, resource); forbid (principal, action, resource) when {{ {condition} }};"
        )
    };
    replayed(&project, &forbid("context.query.page == 2"), 0, "1 the same");
    replayed(&project, &forbid("context.query has access_token"), 1, "1 changed");
    for condition in
        ["context.query.access_token == \"b\"", "context.query == {page: 1, access_token: \"b\"}"]
    {
        replayed(&project, &forbid(condition), 0, "1 undecidable");
        replayed(
            &project,
            &format!("permit (principal, action, resource) when {{ {condition} }};"),
            0,
            "1 undecidable",
        );
    }
}
