//! What grants mean for decisions, and how they are written.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use super::{POLICY, lines, listed, project, with_policy, with_scope};
use crate::harness::{
    Client, Postgres, Project, assert_contains, entity, eventually, free_port, grant_of, request, within,
};

fn bo_views(server: &Client) -> bool {
    server.permits("user/bo", "view", "doc/plan")
}

fn ann_edits(server: &Client) -> bool {
    server.permits("user/ann", "edit", "doc/plan")
}

#[test]
fn a_grant_passes_down_groups_and_folders_to_any_depth_and_may_forbid() {
    let project = project("");
    let server = project.serve();
    let chain = (0..40).map(|at| json!({"type": "folder", "id": format!("f{at}"), "put": within(&[&format!("folder/f{}", at + 1)])}));
    server.transact(chain.collect()).expect(200, "");
    server.put("folder/outer", within(&["folder/f0"]));
    assert!(!server.permits("user/ann", "view", "doc/memo"));

    server.grant("g", "viewer", "group/all", "folder/f40");
    assert!(server.permits("user/ann", "view", "doc/memo") && !bo_views(&server));
    assert!(!server.permits("user/ann", "edit", "doc/memo"));
    server.grant("b", "blocked", "group/staff", "folder/f20");
    assert!(!server.permits("user/ann", "view", "doc/memo") && !ann_edits(&server));
    server.revoke("b");
    assert!(ann_edits(&server));
}

#[test]
fn a_template_with_one_slot_leaves_the_other_open() {
    let project = project("");
    let server = project.serve();
    server.grant("p", "public", "", "folder/outer");
    assert!(server.permits("user/nobody", "view", "folder/outer") && !bo_views(&server));
    server.grant("a", "auditor", "group/all", "");
    assert!(server.permits("user/ann", "view", "other/unknown") && !bo_views(&server));
    server.revoke("a");
    assert!(!server.permits("user/ann", "view", "other/unknown"));
}

/// Grants and revokes in each way, and asks each sidecar as soon as the write is acknowledged.
fn revocations_hold(authority: &Client, sidecars: &[&Client]) {
    let all =
        |holds: fn(&Client) -> bool, expected| assert!(sidecars.iter().all(|one| holds(one) == expected));
    for round in 0..6 {
        all(bo_views, false);
        authority.grant("g", "viewer", "user/bo", "folder/outer");
        all(bo_views, true);
        match round % 3 {
            0 => authority.revoke("g"),
            1 => authority.grant("g", "viewer", "user/bo", "folder/elsewhere"),
            _ => authority.grant("g", "viewer", "user/cy", "folder/outer"),
        }
        all(ann_edits, true);
        authority.grant("b", "blocked", "group/all", "doc/plan");
        all(ann_edits, false);
        authority.revoke("b");
    }
}

#[test]
fn a_change_of_a_grant_holds_at_once_under_every_strategy_and_through_a_relay() {
    for predictor in ["validate", "invalidate", "push"] {
        let project = project(&format!("consistency.predictor = '{predictor}'"));
        let authority = project.authority();
        let relay = project.relay(&authority.url);
        revocations_hold(&authority, &[&project.sidecar(&authority.url), &project.sidecar(&relay.url)]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_change_of_a_grant_holds_at_the_sidecars_of_another_replica() {
    let postgres = Postgres::start();
    let project = project("consistency.predictor = 'push'").on(&postgres);
    let replicas = [(); 2].map(|()| project.replica(free_port()));
    let sidecar = project.sidecar(&replicas[1].url);
    revocations_hold(&replicas[0], &[&sidecar]);
}

#[test]
fn a_transaction_of_grants_and_entities_is_seen_whole() {
    let project = project("consistency.predictor = 'push'");
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    let is_done = AtomicBool::new(false);
    // Ann's document is always in the folder that she is blocked from.
    let swap = |folder: &str| {
        let writes = json!([
            {"type": "doc", "id": "plan", "patch": within(&[folder])},
            {"grant": "b", "put": grant_of("blocked", "user/ann", folder)},
        ]);
        authority.transact(writes).expect(200, "");
    };
    swap("folder/left");
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for folder in ["folder/right", "folder/left"].repeat(40) {
                swap(folder);
            }
            is_done.store(true, Ordering::SeqCst);
        });
        while !is_done.load(Ordering::SeqCst) {
            assert!(!ann_edits(&sidecar));
        }
    });
}

#[test]
fn a_resource_with_thousands_of_grants_keeps_them_apart() {
    let project = project("");
    let server = project.serve();
    assert!(!bo_views(&server));
    let share = |at| json!({"grant": format!("g{at}"), "put": grant_of("viewer", &format!("user/u{at}"), "folder/outer")});
    server.transact((0..3000).map(share).collect()).expect(200, "");
    assert!((0..3000).step_by(100).all(|at| server.permits(&format!("user/u{at}"), "view", "doc/plan")));
    assert!(!bo_views(&server) && ann_edits(&server));

    server.revoke("g100");
    server.grant("b", "blocked", "group/all", "folder/outer");
    assert!(!server.permits("user/u100", "view", "doc/plan") && !ann_edits(&server));
    let unshare = |at| json!({"grant": format!("g{at}"), "delete": true});
    server.transact((1..3000).map(unshare).collect()).expect(200, "");
    assert!(
        server.permits("user/u0", "view", "doc/plan") && !server.permits("user/u200", "view", "doc/plan")
    );
    assert!(!ann_edits(&server));
}

#[test]
fn a_grant_ends_at_its_expiry() {
    let project = project("");
    let server = project.serve();
    let mut grant = grant_of("viewer", "user/bo", "doc/plan");
    let end = jiff::Timestamp::now() + std::time::Duration::from_secs(3);
    grant["expires"] = end.to_string().into();
    server.as_admin("PUT", "/v1/grants/g", grant.to_string()).expect(201, "expires");
    assert!(bo_views(&server) || jiff::Timestamp::now() >= end);
    eventually("it has expired", || jiff::Timestamp::now() >= end);
    assert!(!bo_views(&server));
    assert_eq!(server.search_indexed("user/bo", "view", "doc"), [""; 0]);
}

#[test]
fn a_changed_template_applies_to_its_grants_and_a_missing_one_denies() {
    let project = project("");
    let server = project.serve();
    server.grant("g", "viewer", "user/bo", "doc/plan");
    project.write("policies/main.cedar", POLICY.replacen(r#""view""#, r#""edit""#, 1));
    eventually("the share lets him edit", || server.permits("user/bo", "edit", "doc/plan"));
    assert!(!bo_views(&server));

    server.grant("b", "blocked", "user/ann", "folder/outer");
    project.write("policies/main.cedar", "permit (principal, action, resource);");
    eventually("the templates are gone", || server.permits("user/cy", "edit", "doc/plan"));
    let fault = server.fault(&request("user/ann", "edit", "doc/plan"));
    assert_eq!(fault, r#"error: the grant "b" links the template "blocked", which no policy has"#);
    assert!(server.permits("user/ann", "edit", "doc/elsewhere"));
}

#[test]
fn a_grant_that_does_not_fit_its_template_denies_and_never_widens() {
    let project = project("");
    let server = project.serve();
    server.grant("g", "veiwer", "user/ann", "doc/plan");
    assert_contains(&server.fault(&request("user/ann", "edit", "doc/plan")), "did you mean `viewer`?");
    for (principal, resource) in [("", "doc/plan"), ("user/bo", "")] {
        server.grant("g", "viewer", principal, resource);
        assert_contains(
            &server.fault(&request("user/bo", "view", "doc/plan")),
            "does not fill just the slots",
        );
    }
}

#[test]
fn a_plugin_that_knows_no_grants_permits_nothing_past_one() {
    let project = Project::example("todo-rust");
    let server = project.serve();
    assert!(server.permits("user/ann", "can_read_todos", "todo/1"));
    server.grant("b", "blocked", "user/ann", "todo/1");
    assert_contains(&server.fault(&request("user/ann", "can_read_todos", "todo/1")), "which no policy has");
}

#[test]
fn no_property_of_a_request_gives_or_hides_a_grant() {
    let project = project("");
    let server = project.serve();
    server.grant("b", "blocked", "user/ann", "doc/plan");
    for (user, grants) in
        [("user/ann", json!([])), ("user/bo", json!([grant_of("viewer", "user/bo", "doc/plan")]))]
    {
        let mut asked = request(user, "view", "doc/plan");
        asked["resource"]["properties"] = json!({"__grants": grants, "grants": grants});
        assert!(!server.decides(&asked));
    }
    server.entity("PUT", "__grants_on_doc/%2Fplan", "{}").expect(409, "is worked out from grants");
}

#[test]
fn withheld_grants_deny_if_a_template_forbids() {
    let only_permits = POLICY.replace("@id(\"blocked\") forbid", "@id(\"blocked\") permit");
    for (policy, scope, is_permitted) in [
        (POLICY, "types = ['user', 'group', 'doc']", false),
        (&only_permits, "types = ['user', 'group', 'doc']", true),
        (POLICY, "types = ['user', 'group', 'doc', 'folder']", true),
    ] {
        let (owner, holder) = with_scope(policy, scope);
        let authority = owner.authority();
        authority.grant("g", "viewer", "user/bo", "folder/outer");
        authority.put("folder/inner", json!({}));
        let sidecar = holder.sidecar(&authority.url);
        let answer = sidecar.ask("evaluation", request("user/ann", "edit", "doc/plan")).json();
        assert_eq!(answer["decision"], is_permitted, "{answer}");
        assert_eq!(answer["context"]["error"]["cause"] == "withheld", !is_permitted);
    }
}

#[test]
fn a_credential_of_sets_sees_the_grants_that_are_pinned_to_one() {
    for (set, is_withheld) in [("work", false), ("other", true)] {
        let pins = format!("[attributes.folder]\nparents.set = 'work'\n__grants.set = '{set}'");
        let (owner, holder) =
            with_scope(POLICY, &format!("types = ['user', 'group', 'doc']\nsets = ['folder.work']\n{pins}"));
        let authority = owner.authority();
        authority.grant("g", "viewer", "user/bo", "folder/outer");
        authority.grant("b", "blocked", "user/ann", "folder/outer");
        let sidecar = holder.sidecar(&authority.url);
        let shared = sidecar.ask("evaluation", request("user/bo", "view", "doc/plan")).json();
        assert_eq!(shared["decision"], !is_withheld);
        let answer = sidecar.ask("evaluation", request("user/ann", "edit", "doc/plan")).json();
        assert_eq!(answer["decision"], false);
        assert_eq!(answer["context"]["error"]["cause"] == "withheld", is_withheld, "{answer}");
    }
}

#[test]
fn grants_outlast_a_lease_under_max_stale() {
    let policy = r#"
        @id("viewer") permit (principal == ?principal, action, resource == ?resource);
        @id("blocked") forbid (principal == ?principal, action == Action::"edit", resource == ?resource);
    "#;
    let settings = "[attributes]\ndoc.__grants.max_stale = '1h'\ndoc.parents.max_stale = '1h'\nuser.parents.max_stale = '1h'\n\
        user.__grants.max_stale = '1h'";
    let project = with_policy(policy, settings);
    let mut authority = project.authority();
    authority.put("doc/plan", json!({}));
    authority.grant("g", "viewer", "user/bo", "doc/plan");
    authority.grant("b", "blocked", "user/bo", "doc/plan");
    let sidecar = project.sidecar(&authority.url);
    assert!(bo_views(&sidecar));
    authority.kill();
    eventually("the lease has run out", || sidecar.get("/readyz").status == 503);
    assert!(bo_views(&sidecar));
    assert!(!sidecar.permits("user/bo", "edit", "doc/plan"));
}

#[test]
fn without_a_lease_a_sidecar_with_templates_cannot_know_that_there_are_no_grants() {
    let open = "permit (principal, action, resource);";
    let project = with_policy(&format!("{open} forbid (principal == ?principal, action, resource);"), "");
    let mut authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    let plain = with_policy(open, "");
    plain.write(".attrium/sidecar-token", std::fs::read(project.path(".attrium/sidecar-token")).unwrap());
    let without_templates = plain.sidecar(&authority.url);
    assert!(bo_views(&sidecar) && bo_views(&without_templates));
    assert_eq!(authority.find_metric("attrium_subscriptions", &[]), Some(0.0));
    authority.kill();
    let asked = request("user/bo", "view", "doc/plan");
    eventually("the lease has run out", || sidecar.ask("evaluation", &asked).json()["decision"] == false);
    assert_contains(&sidecar.fault(&asked), "unavailable");
    assert!(bo_views(&without_templates));
}

#[test]
fn grants_are_read_listed_in_pages_and_refused_when_they_could_be_misread() {
    let project = project("");
    let server = project.serve();
    let share = |at| {
        let template = if at % 2 == 0 { "viewer" } else { "blocked" };
        json!({"grant": format!("g{at:04}"), "put": grant_of(template, &format!("user/u{}", at % 3), &format!("doc/{}", at % 5))})
    };
    server.transact((0..2500).map(share).collect()).expect(200, "");
    assert_eq!(
        server.as_admin("GET", "/v1/grants/g0001", "").json(),
        grant_of("blocked", "user/u1", "doc/1")
    );
    assert_eq!(
        server.grant_ids("principal=user/u1&resource=doc::%221%22&template=viewer&limit=2"),
        ["g0016", "g0046"]
    );
    for (query, count) in
        [("", 2500), ("template=viewer", 1250), ("resource=doc/1", 500), ("principal=user/u9", 0)]
    {
        let mut found = 0;
        let mut after = String::new();
        loop {
            let page = server.as_admin("GET", &format!("/v1/grants?limit=1000&{query}{after}"), "").json();
            found += page["grants"].as_array().unwrap().len();
            let Some(next) = page["next"].as_str() else { break };
            after = format!("&after={next}");
        }
        assert_eq!(found, count, "{query}");
    }

    let put = |body: Value| server.as_admin("PUT", "/v1/grants/x", body.to_string());
    put(json!({"template": "viewer", "principal": null, "resource": entity("doc/1")}))
        .expect(400, "`principal` is null");
    put(json!({"template": "viewer", "principal": entity("user/a"), "resouce": "doc/1"}))
        .expect(400, "did you mean `resource`?");
    server.entity("PUT", "__grant/x", r#"{"template": "viewer"}"#).expect(400, "needs a `principal`");
    server.as_admin("GET", "/v1/grants?subject=user/a", "").expect(400, "takes `principal`");
    server.as_admin("DELETE", "/v1/grants/x", "").expect(404, r#"there is no grant "x""#);
    server.send("GET", "/v1/grants", &[], "").expect(401, "");
    let stale =
        json!([{"grant": "g0001", "delete": true}, {"grant": "g0002", "delete": true, "if_match": "1-00"}]);
    server.transact(stale).expect(412, "in `writes[1]`");
    server.as_admin("GET", "/v1/grants/g0001", "").expect(200, "blocked");
}

#[test]
fn a_writer_reaches_only_the_grants_of_its_templates_by_any_route() {
    let writers = "[writers.app]\ntoken_file = 'app'\ngrants = ['viewer']\nwrite.doc = ['*']\nexport.doc = ['*']\n\
                   [writers.other]\ntoken_file = 'other'\nwrite.doc = ['*']";
    let project = project(writers).with("app", "app").with("other", "other");
    let server = project.serve();
    let call = |token: &str, line: &str, body: &str| {
        let (method, path) = line.split_once(' ').unwrap();
        server.send(method, path, &[("authorization", &format!("Bearer {token}"))], body)
    };
    let viewer = grant_of("viewer", "user/bo", "doc/plan");
    server.grant("b", "blocked", "user/ann", "doc/plan");
    call("other", "PUT /v1/grants/g", &viewer.to_string()).expect(403, "may not write grants");
    call("app", "PUT /v1/grants/g", &viewer.to_string()).expect(201, "");

    for (line, body) in [
        ("PUT /v1/grants/new", grant_of("blocked", "user/bo", "doc/plan").to_string()),
        ("PUT /v1/grants/b", viewer.to_string()),
        ("DELETE /v1/grants/b", String::new()),
        ("PATCH /v1/entities/__grant/b", r#"{"expires": "2000-01-01T00:00:00Z"}"#.into()),
        ("DELETE /v1/entities/doc/plan", String::new()),
        ("POST /v1/entities", lines([listed("__grant/b", viewer.clone())])),
        ("POST /v1/entities?replace=doc", "[]".into()),
    ] {
        call("app", line, &body).expect(403, r#"grants of the template "blocked""#);
    }
    call("app", "POST /v1/entities?replace=__grant", "[]").expect(403, "may not replace");
    call("app", "GET /v1/grants/b", "").expect(404, "");
    for line in ["GET /v1/grants", "GET /v1/entities"] {
        let shown = call("app", line, "").text;
        assert!(shown.contains("viewer") && !shown.contains("blocked"), "{shown}");
    }
    assert!(bo_views(&server) && !ann_edits(&server));
}

#[test]
fn templates_are_named_as_cedar_s_tools_name_them_and_two_of_one_name_are_refused() {
    let unnamed = "forbid (principal, action, resource) when { false };\npermit (principal == ?principal, action, resource);";
    let links = json!([{"template_id": "policy1", "link_id": "l", "args": {"?principal": r#"user::"bo""#}}]);
    let project = with_policy(unnamed, "").with("data/links.json", links.to_string());
    assert!(bo_views(&project.serve()));
    project.run(&["check", "."]).expect(0, r#"grants know this template as "policy1""#);
    project.write("policies/more.cedar", unnamed);
    project.run(&["check", "."]).expect(1, r#"several templates have the name "policy1""#);
}

#[test]
fn check_finds_a_grant_in_the_data_that_fits_no_template() {
    let project = project("")
        .with("data/grants.jsonl", lines([listed("__grant/g", grant_of("veiwer", "user/bo", "doc/1"))]));
    project.run(&["check", ".", "--deny-warnings"]).expect(1, "did you mean `viewer`?");
}
