//! Many rules, slow calls, and a first start.

use serde_json::json;

use crate::harness::{Project, eventually, request};

fn rules(count: usize, rule: impl Fn(usize) -> String) -> String {
    (0..count).map(|n| rule(n) + "\n").collect()
}

fn for_one_user(n: usize) -> String {
    format!(r#"permit (principal == user::"u{n}", action == Action::"read", resource == doc::"d{n}");"#)
}

#[test]
fn twenty_five_thousand_rules_load_and_the_last_forbid_fires() {
    let forbid = r#"forbid (principal == user::"u24999", action, resource);"#;
    let project = Project::cedar(&(rules(25_000, for_one_user) + forbid));
    let server = project.serve();
    assert!(server.permits("user/u24998", "read", "doc/d24998"));
    assert!(
        !server.permits("user/u24998", "read", "doc/d1")
            && !server.permits("user/u24999", "read", "doc/d24999")
    );
}

#[test]
fn ten_thousand_rules_load_with_a_schema_of_a_hundred_types() {
    let declare = |n| {
        format!(
            "entity t{n} {{ level: Long }}; action read{n}, write{n}, share{n} appliesTo {{ principal: user, resource: t{n} }};"
        )
    };
    let rule = |n| {
        let kind = n % 100;
        format!(
            r#"permit (principal in team::"g{n}", action == Action::"read{kind}", resource is t{kind}) when {{ resource.level < 5 }};"#
        )
    };
    let schema = format!("entity team; entity user in team;\n{}", rules(100, declare));
    let project = Project::cedar(&rules(10_000, rule)).with("policies/main.cedarschema", schema);
    let server = project.serve();
    server.put("user/ann", json!({"parents": [{"type": "team", "id": "g9907"}]}));
    server.put("t7/1", json!({"level": 1}));
    assert!(server.permits("user/ann", "read7", "t7/1") && !server.permits("user/ann", "write7", "t7/1"));

    project.write(
        "policies/main.cedar",
        rules(10_000, rule).replace("t99) when { resource.level", "t99) when { resource.rank"),
    );
    project.run(&["check", "."]).expect(1, "main.cedar:100:");
}

#[test]
fn rules_that_do_not_fit_name_the_remedy() {
    let project = Project::cedar(&rules(10_000, for_one_user)).with_config("policies.memory_limit = '8MiB'");
    project.run(&["check", "."]).expect(1, "raise `policies.memory_limit`");
}

#[test]
fn waiting_requests_share_the_instances_that_fit_and_a_swap_builds_as_many() {
    // Each instance takes more than half of this, so two are the most.
    let project = Project::cedar(&rules(5000, for_one_user)).with_config("policies.memory_limit = '20MiB'");
    let server = project.serve();
    let crowd = || {
        std::thread::scope(|scope| {
            for n in 0..32 {
                let server = &server;
                scope.spawn(move || {
                    for _ in 0..20 {
                        assert!(server.permits(&format!("user/u{n}"), "read", &format!("doc/d{n}")));
                    }
                });
            }
        });
        server.metric("attrium_policy_instances", &[])
    };
    assert!(crowd() <= 2.0);
    project.write("policies/main.cedar", rules(5001, for_one_user));
    eventually("the swap is made", || server.permits("user/u5000", "read", "doc/d5000"));
    assert!(crowd() <= 2.0);
}

#[test]
fn a_slow_call_keeps_its_instance_and_idle_ones_are_given_back() {
    let project = Project::unruly().with_config("policies.time_limit = '10s'");
    let server = project.serve();
    assert!(server.permits("user/ann", "allocate", "amount/100"));
    assert!(!server.permits("user/ann", "first_call", "doc/1"), "the instance has been replaced");

    let project = Project::unruly().with_config("policies.time_limit = '300ms'");
    let server = project.serve();
    let instances = || server.metric("attrium_policy_instances", &[]);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| server.fault(&request("user/ann", "spin", "doc/1")));
        }
    });
    eventually("there are several", || instances() > 1.0);
    eventually("one is left", || instances() == 1.0);
}

#[test]
fn with_no_home_a_server_says_that_it_compiles_and_caches_in_its_state_folder() {
    let without_home =
        |project: Project| project.with_variable("HOME", None).with_variable("XDG_CACHE_HOME", None);
    let project = without_home(Project::rego("package authz\nallow := true"));
    let first = project.serve();
    first.await_log("compiling the plugin rego");
    first.stop();
    assert!(project.path(".attrium/code").read_dir().unwrap().count() > 0);
    assert!(!project.serve().log().contains("compiling"));
}
