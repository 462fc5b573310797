//! Why a request was permitted or denied, and the time that it was decided at.

use serde_json::{Value, json};

use super::{project, with_policy};
use crate::harness::{Client, Project, entity, request, within};

fn rules(server: &Client, subject: &str, action: &str) -> Value {
    server.ask("evaluation?explain", request(subject, action, "doc/plan")).json()["context"]["rules"].take()
}

fn path(entities: &[&str]) -> Value {
    entities.iter().map(|path| entity(path)).collect()
}

#[test]
fn an_explanation_names_the_grant_and_the_groups_and_folders_that_led_to_it() {
    let project = project("");
    let server = project.serve();
    server.grant("g", "viewer", "group/all", "folder/outer");
    let paths = [
        path(&["user/ann", "group/staff", "group/all"]),
        path(&["doc/plan", "folder/inner", "folder/outer"]),
    ];
    let expected =
        json!([{"rule": "viewer", "grant": "g", "effect": "permit", "holds": true, "paths": paths}]);
    assert_eq!(rules(&server, "user/ann", "view"), expected);
    let page = server.ask("search/resource?explain", request("user/ann", "view", "doc")).json();
    let explained =
        json!({"result": entity("doc/plan"), "reasons": [r#"viewer (grant "g")"#], "rules": expected});
    assert_eq!(page["context"]["explanations"][1], explained);

    server.grant("b", "blocked", "user/ann", "folder/inner");
    let paths = [path(&["doc/plan", "folder/inner"])];
    let expected =
        json!([{"rule": "blocked", "grant": "b", "effect": "forbid", "holds": true, "paths": paths}]);
    assert_eq!(rules(&server, "user/ann", "view"), expected);
}

#[test]
fn a_denial_names_the_rules_that_came_closest_and_where_each_failed() {
    let policy = r#"
        @id("far") permit (principal == user::"cy", action, resource);
        @id("near") permit (principal in group::"all", action, resource is doc)
        when { resource.owner == principal }
        unless { principal has parents };
        @id("broken") permit (principal, action, resource) when { resource has owner && resource.size > 3 };
        @id("other") permit (principal, action == Action::"other", resource);
    "#;
    let project = with_policy(policy, "");
    let found = rules(&project.serve(), "user/ann", "view");
    let summary = |rule: &Value| {
        [&rule["rule"], &rule["failed_at"], &rule["error"]]
            .map(|part| part.as_str().unwrap_or_default().to_owned())
    };
    assert_eq!(
        Vec::from_iter(found.as_array().unwrap().iter().map(summary)),
        [
            ["near", "unless { principal has parents }", ""],
            ["broken", "resource.size > 3", r#"doc::"plan" has no attribute `size`"#],
            ["far", r#"principal == user::"cy""#, ""],
        ]
    );
}

#[test]
fn masked_groups_stay_out_of_explanations_and_the_log_and_a_replay_uses_the_logged_grants() {
    let project = project("log.enabled = true\nattributes.user.parents.masked = true");
    let server = project.serve();
    server.put("user/ann", within(&["group/hiv-clinic"]));
    server.grant("g", "viewer", "group/hiv-clinic", "folder/outer");
    let explained =
        server.as_admin("POST", "/console/try", request("user/ann", "view", "doc/memo").to_string());
    let searched = server.ask("search/resource?explain", request("user/ann", "view", "doc"));
    for answer in [explained, searched] {
        assert!(!answer.expect(200, "(masked)").text.contains("hiv-clinic"), "{}", answer.text);
    }
    server.stop();
    assert!(
        !project
            .run(&["log", "search", ".", "--kind", "decision"])
            .expect(0, "__grants")
            .stdout
            .contains("hiv-clinic")
    );

    let project = super::project("log.enabled = true");
    let server = project.serve();
    server.grant("b", "blocked", "group/all", "folder/outer");
    assert!(!server.permits("user/ann", "edit", "doc/plan"));
    server.stop();
    project.run(&["log", "replay", "."]).expect(0, "1 decision");
    project.write("policies/main.cedar", super::POLICY.replace("forbid", "permit"));
    project.run(&["log", "replay", "."]).expect(1, r#"blocked (grant "b")"#);
}

#[test]
fn a_failed_condition_does_not_show_which_of_its_constants_a_masked_value_is() {
    let policy =
        r#"permit (principal, action, resource) unless { ["asthma", "gout"].contains(principal.illness) };"#;
    let project = with_policy(policy, "attributes.user.illness.masked = true");
    let server = project.serve();
    server.put("user/bo", json!({"illness": "asthma"}));
    assert_eq!(
        rules(&server, "user/bo", "view")[0]["failed_at"],
        "a condition on `illness`, which is masked"
    );
}

const AFTER_2020: &str = r#"
    permit (principal, action, resource) when { context has now && context.now == "mine" };
    forbid (principal, action, resource) when { context.__now > datetime("2020-01-01") };
"#;

#[test]
fn rules_get_the_time_which_only_eval_and_tests_can_fix() {
    let mut asked = request("user/ann", "view", "doc/1");
    asked["context"] = json!({"now": "mine", "__now": {"__extn": {"fn": "datetime", "arg": "2019-01-01"}}});
    asked["time"] = "2019-01-01T00:00:00Z".into();
    let cases = json!({"evaluation": [
        {"request": asked, "expected": false},
        {"request": asked, "time": "2019-12-31T23:59:59Z", "expected": true},
    ]});
    let project = Project::cedar(AFTER_2020)
        .with("asked.json", asked.to_string())
        .with("tests/a.json", cases.to_string());
    assert!(!project.serve().decides(&asked));
    project.run(&["test", "."]).expect(0, "2 passed");
    project.run(&["eval", ".", "asked.json", "--time", "2020-01-01T00:59:59+01:00"]).expect(0, "true");
    project
        .run(&["eval", ".", "asked.json", "--time", "2020-01-01"])
        .expect(2, "expected a time with its zone");

    let schema = |context| {
        format!(
            "entity user, doc; action view appliesTo {{ principal: user, resource: doc, context: {{ now?: String{context} }} }};"
        )
    };
    project.write("policies/a.cedarschema", schema(""));
    project.run(&["check", "."]).expect(1, "declare `__now: datetime`");
    project.write("policies/a.cedarschema", schema(", __now: datetime"));
    project.run(&["test", "."]).expect(0, "2 passed");
}
