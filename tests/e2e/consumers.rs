//! Who may see what: credentials, their scopes, and consent.

use serde_json::json;

use crate::harness::{Project, Server, assert_contains, eventually, request};

const POLICY: &str = r#"
    permit (principal, action == Action::"work", resource) when { principal.role == "admin" };
    permit (principal, action == Action::"enter", resource);
    forbid (principal, action == Action::"enter", resource) when { principal has at && principal.at == "abroad" };
    permit (principal, action == Action::"either", resource) when { principal.at == "home" };
    permit (principal, action == Action::"either", resource) when { principal.role == "admin" };
"#;

/// An authority's project. Each consumer's token is its name.
fn owner(settings: &str, consumers: &[(&str, &str)]) -> Project {
    let project = Project::new().with_data(json!([
        {"type": "user", "id": "ann", "properties": {"role": "admin", "at": "home"}},
        {"type": "user", "id": "bo", "properties": {"role": "guest"}},
    ]));
    let mut config = format!("policies.poll = '10ms'\nconsistency.lease = '1s'\n{settings}\n");
    for (name, more) in consumers {
        project.write(name, name);
        config += &format!("[consumers.{name}]\ntoken_file = '{name}'\n{more}\n");
    }
    project.with_config(&config)
}

fn holder(token: &str) -> Project {
    Project::cedar(POLICY).with_config("consistency.token_file = 'token'").with("token", token)
}

fn fault(sidecar: &Server, user: &str, action: &str) -> String {
    sidecar.fault(&request(&format!("user/{user}"), action, "doc/1"))
}

#[test]
fn what_is_outside_a_scope_is_withheld_and_never_taken_for_absent() {
    let project = owner(
        "attributes.user.role.set = 'work'",
        &[("shop", "sets = ['user.work']"), ("docs", "types = ['doc']")],
    );
    let authority = project.authority();
    let holders = ["shop", "docs"].map(holder);
    let [shop, docs] = holders.each_ref().map(|holder| holder.sidecar(&authority.url));
    assert!(shop.permits("user/ann", "work", "doc/1") && shop.permits("user/ann", "either", "doc/1"));
    for user in ["ann", "bo", "nobody"] {
        assert_eq!(
            fault(&shop, user, "enter"),
            format!(
                r#"withheld: "at" of user::"{user}" is withheld: the credential of `shop` does not cover it"#
            )
        );
    }
    assert_contains(&fault(&docs, "ann", "work"), "withheld");
    let search = |sidecar: &Server, action| sidecar.ask("search/subject", request("user", action, "doc/1"));
    assert_eq!(search(&shop, "work").json()["results"], json!([{"type": "user", "id": "ann"}]));
    assert_eq!(search(&shop, "enter").json()["results"], json!([]));
    search(&docs, "work").expect(403, r#"does not cover the type "user""#);
}

#[test]
fn a_guest_that_passes_over_a_withheld_read_permits_nothing() {
    let project = Project::example("todo-rust").with("token", "narrow");
    project.write(
        "attrium.toml",
        "consistency.token_file = 'token'\nconsumers.narrow = {token_file = 'token', types = ['todo']}",
    );
    let authority = project.authority();
    assert_contains(
        &project.sidecar(&authority.url).fault(&request("user/cy", "can_delete_todo", "todo/1")),
        "withheld",
    );
}

#[test]
fn only_a_conclusive_verdict_stands_beside_a_withheld_read() {
    let project = owner("", &[("docs", "types = ['doc']")])
        .with_data(json!([{"type": "user", "id": "ann", "properties": {"blocked": true}}]));
    let holder = Project::unruly().with_config("consistency.token_file = 'token'").with("token", "docs");
    let authority = project.authority();
    let sidecar = holder.sidecar(&authority.url);
    assert_contains(&fault(&sidecar, "ann", "unless_blocked"), "withheld");
    assert!(sidecar.permits("user/ann", "even_if_blocked", "doc/1"));
}

#[test]
fn a_relay_passes_on_no_more_than_both_it_and_its_sidecar_may_see() {
    let project = owner("attributes.user.role.set = 'work'", &[("edge", "sets = ['user.work']")]);
    let authority = project.authority();
    let edge = owner("consistency.token_file = 'up'", &[("wide", ""), ("docs", "types = ['doc']")])
        .with("up", "edge");
    let relay = edge.relay(&authority.url);
    let holders = ["wide", "docs"].map(holder);
    let [wide, docs] = holders.each_ref().map(|holder| holder.sidecar(&relay.url));
    assert!(wide.permits("user/ann", "work", "doc/1"));
    assert_contains(&fault(&wide, "ann", "enter"), "withheld");
    assert_contains(&fault(&docs, "ann", "work"), "withheld");
}

#[test]
fn a_token_is_rotated_narrowed_and_revoked_with_no_restart() {
    let project = owner("", &[("shop", "")]);
    let shop = holder("shop");
    let authority = project.authority();
    let sidecar = shop.sidecar(&authority.url);
    let decision = || sidecar.ask("evaluation", request("user/ann", "work", "doc/1")).text;
    let knows = |token| {
        authority.send("GET", "/v1/discovery", &[("authorization", &format!("Bearer {token}"))], "").status
            == 200
    };

    project.write("shop", "\u{feff}# old, then new\r\nshop\r\n\r\n  second \r\n");
    eventually("both are good", || knows("second") && knows("shop"));
    shop.write("token", "second\n");
    project.write("shop", "second");
    eventually("the sidecar has taken up the new one", || {
        sidecar.find_metric("attrium_sync_connections_total", &[]) == Some(2.0)
    });
    assert!(!knows("shop") && sidecar.permits("user/ann", "work", "doc/1"));

    project.write(
        "attrium.toml",
        "policies.poll = '10ms'\nconsumers.shop = {token_file = 'shop', types = ['doc']}",
    );
    eventually("it is narrowed", || decision().contains("withheld"));
    project.write("attrium.toml", "[broken");
    authority.await_log("the last good settings");
    std::fs::remove_file(project.path("shop")).unwrap();
    eventually("it is shut out", || sidecar.get("/readyz").text.contains("this is not the sidecar token"));
    assert!(!authority.log().contains("second"));
}

#[test]
fn the_shared_token_ends_with_the_first_consumer_and_a_faulty_edit_hides_no_revocation() {
    let project = owner("", &[]).with("a", "a").with_variable("ATTRIUM_SIDECAR_TOKEN", Some("shared"));
    let authority = project.authority();
    let knows = |token| {
        authority.send("GET", "/v1/discovery", &[("authorization", &format!("Bearer {token}"))], "").status
            == 200
    };
    let configure = |settings| project.write("attrium.toml", format!("policies.poll = '10ms'\n{settings}"));
    configure("consumers.a.token_file = 'a'");
    eventually("the consumer is in force", || knows("a") && !knows("shared"));
    configure("consumers.b = {token_file = 'b', sets = ['user.none']}");
    authority.await_log("the last good settings stay in force");
    project.write("a", "other");
    eventually("its file is still watched", || knows("other") && !knows("a"));
    configure("");
    eventually("the consumer is gone", || !knows("other"));
    assert!(!knows("shared"));
}

#[test]
fn settings_that_would_grant_by_mistake_are_refused() {
    let check = |project: Project| project.with("policies/main.cedar", POLICY).run(&["check", "."]);
    check(owner("", &[("shop", "sets = ['user.wrok']")])).expect(1, "which no attribute is pinned to");
    check(owner("", &[("shop", "region = 'a b'")])).expect(1, "letters, digits");
    check(owner("[[relays]]\nurl = 'http://a'", &[("shop", "")])).expect(1, "`consumer` must name");
    check(owner("attributes.user.at.consent = 'regoin'", &[])).expect(1, "did you mean `region`?");
    let pointer = "attributes.user.at.consent = 'region'\n[[origins]]\nname = 'gps'\ntype = 'user'\nattributes = ['at']\npointer = 'url'\nallow = ['http://a/']";
    check(owner(pointer, &[]).with_data(json!([]))).expect(1, "ask for consent to `url` instead");

    let project = owner("", &[("one", ""), ("two", "")])
        .with("two", "one")
        .with_variable("ATTRIUM_SIDECAR_TOKEN", Some("shared"));
    let authority = project.authority();
    authority.await_log("good for neither");
    for token in ["Bearer one", "Bearer shared"] {
        authority.send("GET", "/v1/discovery", &[("authorization", token)], "").expect(401, "");
    }
}

#[test]
fn consent_is_for_one_recipient_outlasts_other_writes_and_ends_before_its_withdrawal_returns() {
    for predictor in ["validate", "push"] {
        let settings =
            format!("consistency.predictor = '{predictor}'\nattributes.user.at.consent = 'consumer'");
        let project = owner(&settings, &[("maps", ""), ("shop", "")]);
        let authority = project.authority();
        let holders = ["maps", "shop"].map(holder);
        let relay = holders[0].relay(&authority.url);
        let below = Project::cedar(POLICY).with_variable(
            "ATTRIUM_SIDECAR_TOKEN",
            Some(&std::fs::read_to_string(holders[0].path(".attrium/sidecar-token")).unwrap()),
        );
        let maps = [holders[0].sidecar(&authority.url), below.sidecar(&relay.url)];
        let shop = holders[1].sidecar(&authority.url);
        let consent = |value| authority.entity("PATCH", "user/ann", json!({"__consent": value}));
        for _ in 0..3 {
            for maps in &maps {
                assert_contains(&fault(maps, "ann", "enter"), "`consumer:maps` needs its consent")
            }
            consent(json!({"at": ["consumer:maps"]})).expect(200, "");
            for at in ["abroad", "home"] {
                authority.put("user/ann", json!({"role": "admin", "at": at}));
                assert_eq!(
                    maps.each_ref().map(|maps| maps.permits("user/ann", "enter", "doc/1")),
                    [at == "home"; 2]
                );
            }
            project.write("ann.csv", "id,role,at\nann,admin,home");
            project
                .run(&["import", "ann.csv", "--type", "user", "--authority", &authority.url])
                .expect(0, "");
            assert!(maps[0].permits("user/ann", "enter", "doc/1"));
            assert_contains(&fault(&shop, "ann", "enter"), "`consumer:shop` needs its consent");
            consent(json!(null)).expect(200, "");
        }
        consent(json!({"at": true})).expect(400, "`__consent` must be like");
    }
}
