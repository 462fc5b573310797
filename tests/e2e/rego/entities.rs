//! Rules read entities lazily, and what is unknown never passes for absent.

use serde_json::{Value, json};

use super::{MEMBERS, input_of, readers, with_users};
use crate::harness::{Project, assert_contains, eventually, request};

#[test]
fn a_write_is_heeded_by_the_next_decision_and_without_the_authority_nothing_passes() {
    let project = with_users(MEMBERS).with_config("consistency.lease = '1s'\nconsistency.timeout = '300ms'");
    let mut authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    for round in 0..20 {
        let is_blocked = round % 2 == 0;
        authority.put("user/ann", json!({"roles": ["member"], "blocked": is_blocked}));
        assert_eq!(sidecar.permits("user/ann", "read", "doc/1"), !is_blocked);
        assert_eq!(sidecar.query("authz/allow", &input_of("ann")).json()["result"], !is_blocked);
    }
    authority.kill();
    eventually("the lease ends", || sidecar.query("authz/allow", &input_of("ann")).status == 503);
    assert_eq!(["/health", "/health?bundles"].map(|path| sidecar.get(path).status), [200, 500]);
    assert_contains(&sidecar.fault(&request("user/ann", "read", "doc/1")), "unavailable");
    // An empty result would say that Bo is not blocked.
    sidecar.query("authz/blocked", &input_of("bo")).expect(503, "internal_error");
}

#[test]
fn only_the_attributes_that_rules_reach_are_read() {
    let policy = r#"package authz
        import data.user as people
        me := people[input.subject.id]
        roles_of(person) := person.roles
        allow if { alias := me; "member" in roles_of(alias) }"#;
    let project = with_users(policy).with_config("log.enabled = true");
    let server = project.serve();
    assert!(server.permits("user/ann", "read", "doc/1"));
    server.stop();
    let found = project.run(&["log", "search", ".", "--subject", "ann"]);
    assert!(!found.expect(0, r#""name":"roles""#).stdout.contains("phone"), "{}", found.stdout);
}

#[test]
fn a_caller_s_properties_never_pass_for_stored_data() {
    let project = with_users(MEMBERS);
    let mut forged = request("user/nobody", "read", "doc/1");
    forged["subject"]["properties"] = json!({"roles": ["member"]});
    assert!(!project.serve().decides(&forged));
}

#[test]
fn a_failed_built_in_lets_no_not_default_else_or_comprehension_permit() {
    let policy = r#"package authz
        outside if not net.cidr_contains("10.0.0.0/8", input.context.ip)
        inside if net.cidr_contains("10.0.0.0/8", input.context.ip)
        default open := true
        open := false if inside
        level := 0 if inside else := 1
        allow if { input.action.name == "not"; outside }
        allow if { input.action.name == "default"; open }
        allow if { input.action.name == "else"; level == 1 }
        allow if { input.action.name == "count"; count([1 | inside]) == 0 }
        allow if { input.action.name == "other"; inside }
        allow if input.action.name == "other""#;
    let asked = |action, ip| {
        let mut asked = request("user/ann", action, "doc/1");
        asked["context"] = json!({"ip": ip});
        asked
    };
    let project = Project::rego(policy);
    let server = project.serve();
    for action in ["not", "default", "else", "count"] {
        assert!(server.decides(&asked(action, "192.0.2.1")) && !server.decides(&asked(action, "10.0.0.1")));
        let fault = server.fault(&asked(action, "10.0.0.1 secret"));
        assert_contains(&fault, "`net.cidr_contains` failed");
        assert!(!fault.contains("secret"), "{fault}");
    }
    assert!(server.decides(&asked("other", "nowhere")));
    server.query("authz/inside", &asked("", "nowhere")).expect(500, "main.rego:3");
}

#[test]
fn a_withheld_attribute_or_a_computed_walk_is_a_fault() {
    let walks = "package lists\nall := [id | some id, _ in data[input.type]]\nwhole := data.user.bo";
    let project = with_users(MEMBERS).with("policies/lists.rego", walks);
    project.serve().query("lists/all", &json!({"type": "user"})).expect(500, "would walk all entities");

    let token = "token-of-the-narrow-consumer";
    let project = project
        .with("narrow", token)
        .with_config("attributes.user.roles.set = 'work'\n[consumers.narrow]\ntoken_file = 'narrow'\nsets = ['user.work']")
        .with_variable("ATTRIUM_SIDECAR_TOKEN", Some(token));
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    assert_contains(&sidecar.fault(&request("user/bo", "read", "doc/1")), "withheld");
    for path in ["authz/allow", "authz/blocked", "lists/whole"] {
        sidecar.query(path, &input_of("bo")).expect(403, "withheld");
    }
}

#[test]
fn time_is_the_decision_s_in_real_zones() {
    let policy = r#"package authz
        allow if time.clock([time.now_ns(), "Europe/Paris"])[0] == 9"#;
    let project = Project::rego(policy).with("asked.json", request("user/ann", "read", "doc/1").to_string());
    for (time, expected) in [
        ("2030-01-15T08:30:00Z", "true"),
        ("2030-07-15T08:30:00Z", "false"),
        ("2030-07-15T07:30:00Z", "true"),
    ] {
        project.run(&["eval", ".", "asked.json", "--time", time]).expect(0, expected);
    }
}

#[test]
fn an_imported_data_document_reads_back_as_it_was() {
    let document = json!({
        "user": {"di": {"roles": ["member"], "manager": null, "": 1, "parents": "two"}, "ed": {}},
        "flag": {"beta": false, "list": [1, null]},
    });
    let project = Project::rego(MEMBERS)
        .with("policies/show.rego", "package show\none := data[input.type][input.id]")
        .with("dump/data.json", document.to_string())
        .with("dump/list.json", r#"{"user": {"cy": {"roles": ["member"]}}, "admins": ["cy"]}"#);
    let server = project.serve();
    let import = |file| project.run(&["import", file, "--authority", &server.url]);
    import("dump/data.json").expect(0, "4");
    for (type_name, entities) in document.as_object().unwrap() {
        for (id, value) in entities.as_object().unwrap() {
            let answer = server.query("show/one", &json!({"type": type_name, "id": id})).json();
            assert_eq!(answer, json!({"result": value}));
        }
    }
    assert_eq!(server.query("show/one", &json!({"type": "user", "id": "nobody"})).json(), json!({}));

    import("dump/list.json").expect(1, "beside the rules");
    assert_eq!(server.stored("user/cy"), Value::Null);
    assert_eq!(readers(&server), [false; 3]);
}

#[test]
fn a_data_file_cannot_hide_entities_of_its_name() {
    let stale = json!({"user": {"bo": {"roles": ["member"]}}});
    let project = with_users(MEMBERS).with("policies/data.json", stale.to_string());
    assert_contains(&project.serve().fault(&request("user/bo", "read", "doc/1")), "keep it in one place");
}
