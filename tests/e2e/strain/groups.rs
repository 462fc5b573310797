//! Long lists, many groups and deep ones.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{entity, reference};
use crate::harness::{Project, Server, Wire, assert_contains, eventually, request};

const UNLESS_BANNED: &str = r#"
    permit (principal in group::"staff", action, resource);
    forbid (principal in group::"banned", action, resource);
"#;

fn within(groups: impl IntoIterator<Item = impl ToString>) -> Value {
    json!({"parents": Value::from_iter(groups.into_iter().map(|id| reference("group", id)))})
}

/// Ann is in `staff`, and in some groups with numbers.
fn project(groups: usize, settings: &str) -> Project {
    let names = (0..groups).map(|n| n.to_string()).chain(["staff".into()]);
    Project::cedar(UNLESS_BANNED)
        .with_data(json!([entity("user", "ann", within(names)), entity("group", "staff", within(["all"]))]))
        .with_config(&format!("consistency.timeout = '60s'\n{settings}"))
}

fn group_reads(server: &Server) -> f64 {
    server.metric("attrium_cache_reads_total", &["group"])
}

#[test]
fn a_thousand_groups_are_read_once_and_again_only_when_one_of_them_changes() {
    for predictor in ["invalidate", "push"] {
        let project = project(1000, &format!("consistency.predictor = '{predictor}'"));
        let server = project.serve();
        let permits = || server.permits("user/ann", "read", "doc/1");
        assert!(permits());
        server.put("user/bo", within(["other"]));
        assert!(!server.permits("user/bo", "read", "doc/1"));
        let before = group_reads(&server);
        server.put("group/other", within(["banned"]));
        assert!(permits() && permits());
        assert_eq!(group_reads(&server), before);

        server.put("group/777", within(["other"]));
        assert!(!permits() && !permits());
        server.put("group/other", json!({}));
        assert!(permits() && permits());
    }
}

#[test]
fn remembered_groups_give_way_to_a_property_to_an_expiry_and_to_a_name_that_is_new() {
    let project = project(10, "");
    let server = project.serve();
    server.put("user/ann", json!({"parents": [reference("team", 1), reference("group", "staff"), reference("group", 1), reference("group", 2)]}));
    let permits = || server.permits("user/ann", "read", "doc/1");
    assert!(permits() && permits());

    let mut asked = request("user/ann", "read", "group/1");
    asked["resource"]["properties"] = within(["banned"]);
    assert!(!server.decides(&asked) && permits());

    server.put("team/1", within(["banned"]));
    assert!(!permits());

    let mut until_soon = within(["banned"]);
    until_soon["__expires"] =
        json!({"parents": (jiff::Timestamp::now() + jiff::SignedDuration::from_secs(2)).to_string()});
    server.put("team/1", until_soon);
    eventually("the ban has expired", permits);
}

#[test]
fn under_random_changes_every_answer_is_that_of_the_graph_as_it_then_is() {
    const GROUPS: usize = 30;
    let project = Project::cedar(
        "permit (principal, action, resource); forbid (principal, action, resource) when { principal in resource };",
    );
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    let mut random = fastrand::Rng::with_seed(1);
    let mut parents = BTreeMap::<usize, Vec<usize>>::new();
    let mut denials = 0;
    for _ in 0..1500 {
        let [member, group] = [(); 2].map(|()| random.usize(..GROUPS));
        if random.u8(..8) == 0 {
            let chosen = Vec::from_iter((0..random.usize(..4)).map(|_| random.usize(..GROUPS)));
            authority.put(&format!("group/{group}"), within(&chosen));
            parents.insert(group, chosen);
            continue;
        }
        let member = member % 4;
        let mut reached = BTreeSet::new();
        let mut unvisited = vec![member];
        while let Some(next) = unvisited.pop() {
            if reached.insert(next) {
                unvisited.extend(parents.get(&next).into_iter().flatten());
            }
        }
        let is_permitted = sidecar.permits(&format!("group/{member}"), "read", &format!("group/{group}"));
        assert_eq!(is_permitted, !reached.contains(&group), "{member} in {group}, with {parents:?}");
        denials += usize::from(!is_permitted);
    }
    assert!(denials > 200);
}

#[test]
fn a_batch_for_a_member_of_five_thousand_groups_has_no_wrong_denial() {
    let project = project(5000, "");
    let server = project.serve();
    let mut batch = request("user/ann", "read", "doc/0");
    batch["evaluations"] = (0..1000).map(|n| json!({"resource": reference("doc", n)})).collect();
    assert_eq!(
        server.ask("evaluations", batch).json()["evaluations"],
        json!(vec![json!({"decision": true}); 1000])
    );
}

#[test]
fn groups_nested_150_deep_give_the_same_answer_cold_and_warm() {
    let chain = |name: &'static str, top: &'static str| {
        (0..150).map(move |n| {
            let above = if n == 149 { top.into() } else { format!("{name}{}", n + 1) };
            entity("group", format!("{name}{n}"), within([above]))
        })
    };
    let users = [entity("user", "ann", within(["a0"])), entity("user", "bo", within(["staff", "b0"]))];
    let project = Project::cedar(UNLESS_BANNED)
        .with_data(chain("a", "staff").chain(chain("b", "banned")).chain(users).collect())
        .with_config("consistency.timeout = '60s'");
    let server = project.serve();
    for _ in 0..2 {
        assert!(server.permits("user/ann", "read", "doc/1"));
        assert_eq!(
            server.ask("evaluation", request("user/bo", "read", "doc/1")).json(),
            json!({"decision": false})
        );
    }
}

#[test]
fn a_long_list_is_searched_and_not_read_and_a_removal_holds_at_once() {
    // The guest would run out of memory if it had to read a list.
    let project = Project::cedar(
        r#"permit (principal, action, resource) when { resource has viewers && resource.viewers.contains(principal) };
           permit (principal, action, resource) when { principal in resource.viewers };
           forbid (principal, action, resource) when { resource.barred.containsAny([principal.id, "*"]) };"#,
    )
    .with_config("policies = { memory_limit = '4MiB', time_limit = '10s' }");
    let server = project.serve();
    let document = |first| {
        let viewers = (first..10_000).map(|n| reference("user", n)).chain([reference("group", "staff")]);
        json!({"viewers": Value::from_iter(viewers), "barred": Value::from_iter((5000..20_000).map(|n| n.to_string()))})
    };
    server.put("doc/1", document(0));
    server.put("user/ann", within(["staff"]));
    let answers = || {
        ["0", "4999", "5000", "ann", "bo"].map(|id| server.permits(&format!("user/{id}"), "read", "doc/1"))
    };
    assert_eq!(answers(), [true, true, false, true, false]);
    server.put("doc/1", document(1));
    assert_eq!(answers(), [false, true, false, true, false]);
    assert_eq!(server.metric("attrium_decision_faults_total", &[]), 0.0);
}

#[test]
fn a_long_list_that_does_not_fit_the_schema_still_fails_a_forbid() {
    let schema = "entity user; entity doc { barred: Set<user> }; action read appliesTo { principal: user, resource: doc };";
    let project = Project::cedar(
        "permit (principal, action, resource); forbid (principal, action, resource) when { resource.barred.contains(principal) };",
    )
    .with("policies/main.cedarschema", schema);
    let server = project.serve();
    server.put("doc/1", json!({"barred": Value::from_iter((0..100).map(|n| reference("User", n)))}));
    assert_contains(&server.fault(&request("user/1", "read", "doc/1")), "does not fit the schema");
}

#[test]
fn a_decision_that_runs_out_of_time_in_deep_groups_says_so() {
    let chain = (0..150).map(|n| entity("group", n.to_string(), within([n + 1])));
    let project =
        Project::cedar(UNLESS_BANNED).with_data(chain.chain([entity("user", "ann", within([0]))]).collect());
    let authority = project.authority();
    let far = Wire::to(&authority).with_round_trip(40);
    let sidecar = project.sidecar(&far.url);
    sidecar
        .ask("evaluation", request("user/ann", "read", "doc/1"))
        .expect(200, "each level of nested groups");
}
