//! What Cedar policies see, and what their errors do.

mod check;
mod files;
mod meaning;

use serde_json::{Value, json};

use crate::harness::{Project, assert_contains, request};

const PERMIT_ALL: &str = "permit (principal, action, resource);\n";

/// A project that permits all, but for where a condition holds.
fn forbidding(condition: &str) -> Project {
    Project::cedar(&format!("{PERMIT_ALL}forbid (principal, action, resource) when {{ {condition} }};"))
}

fn with_context(mut request: Value, context: Value) -> Value {
    request["context"] = context;
    request
}

#[test]
fn membership_follows_nested_groups_and_survives_a_cycle() {
    let group = |n: usize| json!({"parents": [{"type": "group", "id": n.to_string()}]});
    let chain =
        (0..20).map(|n| json!({"type": "group", "id": n.to_string(), "properties": group((n + 1) % 20)}));
    let project =
        Project::cedar(r#"permit (principal in group::"19", action, resource);"#).with_data(chain.collect());
    let server = project.serve();
    server.put("user/ann", group(0));
    assert!(server.permits("user/ann", "read", "doc/1"));
    server.put("group/10", group(0));
    assert!(!server.permits("user/ann", "read", "doc/1"));
}

#[test]
fn a_policy_reads_only_what_it_reaches_and_follows_references() {
    let policy = "permit (principal, action, resource) when { resource.public || resource.owner.team == principal.team };";
    let project = Project::cedar(policy).with_data(json!([
        {"type": "doc", "id": "open", "properties": {"public": true, "owner": {"type": "user", "id": "bo"}}},
        {"type": "doc", "id": "plain", "properties": {"public": false, "owner": {"type": "user", "id": "bo"}}},
        {"type": "doc", "id": "escaped", "properties": {"public": false, "owner": {"__entity": {"type": "user", "id": "bo"}}}},
        {"type": "user", "id": "ann", "properties": {"team": "a", "salary": 1}},
        {"type": "user", "id": "bo", "properties": {"team": "a"}},
    ]));
    let server = project.serve();
    let reads = |doc: &str| {
        let answer =
            server.ask("evaluation?explain", request("user/ann", "read", &format!("doc/{doc}"))).json();
        assert_eq!(answer["decision"], true);
        let name = |read: &Value| {
            format!("{}.{}", read["entity"]["id"].as_str().unwrap(), read["name"].as_str().unwrap())
        };
        answer["context"]["attributes"].as_array().unwrap().iter().map(name).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(reads("open"), "open.public");
    assert_eq!(reads("plain"), "plain.owner plain.public ann.team bo.team");
    assert_eq!(reads("escaped"), "escaped.owner escaped.public ann.team bo.team");
}

#[test]
fn a_cold_decision_fetches_the_subject_and_the_resource_together() {
    let project =
        Project::cedar("permit (principal, action, resource) when { principal.active && resource.open };");
    let server = project.serve();
    for (path, properties) in [
        ("user/ann", json!({"active": false})),
        ("user/bo", json!({"active": true})),
        ("doc/1", json!({"open": true})),
    ] {
        server.put(path, properties);
    }
    assert!(!server.permits("user/ann", "read", "doc/1"));
    assert_eq!(
        server.metric("attrium_strategy_choices_total", &[r#"set="doc""#]),
        1.0,
        "it was asked for before it was needed"
    );
    assert!(server.permits("user/bo", "read", "doc/1"));
}

#[test]
fn an_entity_in_authzen_s_form_is_an_entity_with_an_id() {
    let project = Project::cedar(
        r#"permit (principal, action, resource)
           when { context.by == principal && context.by.id == principal.id && context.by.properties.ok };"#,
    );
    let server = project.serve();
    let ask = |id| {
        with_context(
            request("user/ann", "read", "doc/1"),
            json!({"by": {"type": "user", "id": id, "properties": {"ok": true}}}),
        )
    };
    assert_eq!(["ann", "bo"].map(|id| server.decides(&ask(id))), [true, false]);
}

#[test]
fn an_error_in_a_rule_never_widens_access() {
    let project = Project::cedar(
        r#"permit (principal, action == Action::"read", resource);
           permit (principal, action == Action::"edit", resource) when { principal.missing };
           @id("blocked") forbid (principal, action == Action::"read", resource) when { principal.blocked };"#,
    );
    let server = project.serve();
    server.put("user/ann", json!({"blocked": false}));
    server.put("user/bo", json!({"blocked": "a secret"}));
    assert!(server.permits("user/ann", "read", "doc/1"));
    assert!(!server.permits("user/ann", "edit", "doc/1"));
    let fault = |subject| server.fault(&request(subject, "read", "doc/1"));
    assert_eq!(
        fault("user/cy"),
        r#"error: cedar: forbid blocked failed: user::"cy" has no attribute `blocked`"#
    );
    assert_eq!(
        fault("user/bo"),
        "error: cedar: forbid blocked failed: type error: expected bool, got string"
    );
}

#[test]
fn a_value_that_cedar_cannot_hold_fails_only_the_rules_that_use_it() {
    let project = Project::cedar(
        r#"permit (principal, action, resource) when { context.place.country == "NO" && context.place has north };
           forbid (principal, action == Action::"map", resource) when { context.place.north == 60 };"#,
    );
    let server = project.serve();
    let ask = |action| {
        with_context(
            request("service-account/1", action, "todo item/1"),
            json!({"place": {"country": "NO", "north": 60.5}}),
        )
    };
    assert!(server.decides(&ask("read")));
    assert_contains(&server.fault(&ask("map")), "holds a number that is no signed 64-bit integer");
}

const SCHEMA: &str = r#"
    namespace App {
        entity user { clearance: decimal, boss?: user } tags String;
        entity doc;
        action reading;
        action view, list in [reading] appliesTo { principal: user, resource: doc, context: { from: ipaddr, at?: datetime } };
        action purge appliesTo { principal: user, resource: doc };
    }
"#;

#[test]
fn a_schema_types_the_values_and_groups_the_actions() {
    let project = Project::cedar(
        r#"permit (principal, action in App::Action::"reading", resource) when {
               context.from.isInRange(ip("10.0.0.0/8")) && principal.clearance.greaterThan(decimal("0.5"))
               && principal has boss && principal.boss.hasTag("site") && principal.boss.getTag("site") == "Oslo"
               && !(context has at && context.at > datetime("2030-01-01").offset(duration("1h")))
           };"#,
    );
    let project = project.with("policies/app.cedarschema", SCHEMA).with_data(json!([
        {"type": "App::user", "id": "ann", "properties": {"clearance": 0.75, "boss": {"type": "App::user", "id": "bo"}}},
        {"uid": {"type": "App::user", "id": "bo"}, "attrs": {"clearance": "1.0"}, "parents": [], "tags": {"site": "Oslo"}},
    ]));
    let server = project.serve();
    let ask = |action, context| with_context(request("App::user/ann", action, "App::doc/1"), context);
    assert!(
        server.decides(&ask(
            "view",
            json!({"from": "10.1.2.3", "at": "2030-01-01T00:30:00Z", "undeclared": 0.5})
        ))
    );
    assert!(!server.decides(&ask("view", json!({"from": "10.1.2.3", "at": "2030-01-01T01:30:00Z"}))));
    assert!(!server.decides(&ask("list", json!({"from": "11.1.2.3"}))));
    assert!(!server.decides(&ask("unknown", json!({"from": "10.1.2.3"}))));
    assert_eq!(
        server.fault(&ask("view", json!({}))),
        "error: cedar: `from` in the context is missing, and the schema requires it"
    );
    assert_eq!(
        server.fault(&ask("view", json!({"from": "x"}))),
        "error: cedar: `from` in the context holds a value that `ip` does not take"
    );
    let actions = server.ask("search/action", ask("", json!({"from": "10.1.2.3"}))).json();
    assert_eq!(actions, json!({"results": [{"name": "list"}, {"name": "view"}]}));
}

#[test]
fn a_policy_that_cannot_be_right_is_refused_at_its_line() {
    let misspelt =
        "\npermit (principal, action, resource)\nwhen { principal.clearence == decimal(\"1.0\") };";
    let typed = Project::cedar(misspelt).with("policies/app.cedarschema", SCHEMA);
    typed.run(&["check", "."]).expect(1, "policies/main.cedar:3:8: ").expect(1, "did you mean `clearance`?");
    typed
        .with("policies/app.cedarschema", "entity a;\nentity b {")
        .run(&["check", "."])
        .expect(1, "policies/app.cedarschema:2:");
    let deep = format!(
        "permit (principal, action, resource) when {{ {}true{} }};",
        "(".repeat(50_000),
        ")".repeat(50_000)
    );
    Project::cedar(&deep).run(&["check", "."]).expect(1, "main.cedar");
}
