//! What every SDK gives an author: a log, the decision's time, nested groups and outputs.
//!
//! Each language has one policy that does what the request's action says, so it is built only once.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Project, assert_contains, entity, repository, request, within};

const SETTINGS: &str = "logging.level = 'debug'\n[attributes.user.pin]\nmasked = true";

/// Ann is three levels below `banned`. Bo is in a ring of groups.
fn data() -> Value {
    let mut ann = within(&["group/other", "group/team"]);
    ann["name"] = "Ann\u{1b}[2J".into();
    ann["pin"] = "98765".into();
    let entities = [
        ("user/ann", ann),
        ("user/bo", within(&["group/other"])),
        ("group/team", within(&["group/unit"])),
        ("group/unit", within(&["group/banned", "group/team"])),
        ("group/other", within(&["group/ring"])),
        ("group/ring", within(&["group/other"])),
    ];
    let listed = |(path, properties)| {
        let mut listed = entity(path);
        listed["properties"] = properties;
        listed
    };
    entities.into_iter().map(listed).collect()
}

/// `places` are what the log must say of where the action `crash` fails.
fn a_crash_shows_its_message_and_place_only_to_the_author(project: &Project, crash: &str, places: &[&str]) {
    let asked = request("user/ann", crash, "doc/1");
    let message = r"cannot bear Ann\u001b[2J with (masked)";
    let has_detail = |log: &str| {
        assert_eq!(log.matches("about to read").count(), 1, "only the last round counts: {log}");
        assert_contains(log, message);
        for place in places {
            assert_contains(log, place);
        }
    };

    let quiet = request("user/bo", "unless_banned", "doc/1");
    let cases = [&asked, &quiet].map(|request| json!({"request": request, "expected": true}));
    project.write("tests/a.json", json!({"evaluation": cases}).to_string());
    project.write("asked.json", asked.to_string());
    let evaluated = project.run(&["eval", ".", "asked.json"]);
    has_detail(&evaluated.stderr);
    assert!(!evaluated.stdout.contains("cannot bear"), "{}", evaluated.stdout);
    has_detail(&project.run(&["test", "."]).expect(1, "1 passed, 1 failed").stdout);
    fs::remove_dir_all(project.path("tests")).unwrap();

    let server = project.serve();
    let answer = server.ask("evaluation?explain=true", &asked).json().to_string();
    assert!(answer.contains(r#""decision":false"#) && !answer.contains("cannot bear"), "{answer}");
    server.await_log(message);
    assert!(!server.log().contains("98765"));
}

fn a_nested_group_denies_and_outputs_reach_the_caller(project: &Project) {
    let server = project.serve();
    let ask = |user| server.ask("evaluation", request(user, "unless_banned", "doc/1")).json();
    assert_eq!(ask("user/ann"), json!({"decision": false, "context": {"outputs": {"http_status": 451}}}));
    assert_eq!(ask("user/bo"), json!({"decision": true, "context": {"outputs": {"groups": 2}}}));
}

fn time_zones_and_imports_work(project: &Project) {
    let evaluate = |action, zone: &str, time| {
        let mut asked = request("user/bo", action, "zone/any");
        asked["resource"]["id"] = zone.into();
        project.write("asked.json", asked.to_string());
        project.run(&["eval", ".", "asked.json", "--time", time])
    };
    let outputs = |action, zone, time| {
        let finished = evaluate(action, zone, time);
        let answer: Value = serde_json::from_str(&finished.stdout).unwrap();
        assert_eq!(answer["decision"], true, "{answer}{}", finished.stderr);
        answer["context"]["outputs"].clone()
    };
    let winter = "2030-01-31T12:00:00.250Z";
    assert_eq!(
        outputs("clock", "America/New_York", winter),
        json!({"now": 1_896_091_200_250_i64, "hour": 7, "berlin": 13})
    );
    assert_eq!(
        outputs("clock", "America/New_York", "2040-07-01T12:00:00Z"),
        json!({"now": 2_224_756_800_000_i64, "hour": 8, "berlin": 14})
    );
    evaluate("clock", "Mars/Olympus", winter).expect(0, r#""decision":false"#).expect(0, "Mars/Olympus");
    assert_eq!(outputs("import", "any", winter), json!({"day": 31}));

    project.write("policies/rules.json", "{}");
    project.run(&["check", "."]).expect(0, "the clock is read at policy.");
}

/// Builds and tries the policy for a language. Each of `mistakes` is a line that, added to it, must fail the build
/// with some words.
fn try_language(language: &str, steps: [&str; 2], places: &[&str], mistakes: &[(&str, &str)]) {
    let [prepare, build] = steps;
    let workshop = Project::new();
    let run = |script: &str| {
        let mut shell = workshop.author(script);
        let output =
            shell.env("SOURCE", repository(&format!("tests/e2e/plugins/{language}"))).output().unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let (is_built, said) = run(&format!(
        r#"attrium plugin new rules --lang {language} && cd rules && cp "$SOURCE"/*.* . && {prepare} && {build}"#
    ));
    assert!(is_built, "{said}");

    let component = fs::read(workshop.path("rules/rules.wasm")).unwrap();
    // Unoptimised, and on a busy machine, an interpreter's first call can pass the usual limit.
    let settings = format!("policies.time_limit = '5s'\n{SETTINGS}");
    let project =
        Project::new().with("policies/rules.wasm", component).with_data(data()).with_config(&settings);
    a_crash_shows_its_message_and_place_only_to_the_author(&project, "crash", places);
    a_nested_group_denies_and_outputs_reach_the_caller(&project);
    time_zones_and_imports_work(&project);

    let helper = format!("rules/helper.{}", if language == "js" { "js" } else { "py" });
    let source = fs::read_to_string(workshop.path(&helper)).unwrap();
    for (line, words) in mistakes {
        workshop.write(&helper, format!("{line}\n{source}"));
        let (is_built, said) = run(&format!("cd rules && {build}"));
        assert!(!is_built, "{line}");
        assert_contains(&said, words);
    }
}

#[test]
fn a_rust_policy_logs_follows_groups_and_gives_outputs() {
    let project = Project::unruly().with_data(data()).with_config(SETTINGS);
    a_crash_shows_its_message_and_place_only_to_the_author(&project, "panic", &["unruly/src/lib.rs:"]);
    a_nested_group_denies_and_outputs_reach_the_caller(&project);
}

#[test]
#[ignore = "needs Python"]
fn a_python_policy_has_all_that_and_time_zones_and_lazy_imports() {
    let places = [r#"File "policy.py", line 24, in decide"#, r#"File "helper.py", line 2, in crash"#];
    let mistakes = [
        ("import time; STARTED = time.time()", "helper.py:1 reads the clock while its module loads"),
        ("def later(): import not_installed", "No module named 'not_installed'"),
    ];
    try_language("python", ["python3 -m unittest", "./build"], &places, &mistakes);
}

#[test]
#[ignore = "needs Node"]
fn a_javascript_policy_has_all_that_and_time_zones_and_packages() {
    let mistakes = [
        ("globalThis.started = new Date();", "@helper.js:1"),
        (r#"import "node:fs";"#, r#"Could not resolve "node:fs""#),
    ];
    let steps = ["npm install luxon@3.7.2 && node --test", "npm run build"];
    try_language("js", steps, &["at crash (helper.js:2)", "at decide (policy.js:18)"], &mistakes);
}

#[test]
fn a_log_is_bounded_and_a_server_shows_it_only_at_the_debug_level() {
    let project = Project::unruly().with_config("policies.time_limit = '10s'");
    let asked = request("user/ann", "chatter", "amount/5000");
    project.write("asked.json", asked.to_string());
    let log = project.run(&["eval", ".", "asked.json"]).stderr;
    assert_eq!(log.lines().count(), 201, "{log}");
    assert!(log.starts_with("unruly.wasm: (earlier lines are left out)\n"), "{log}");
    assert!(log.ends_with("unruly.wasm: line 4999\n"), "{log}");

    let server = project.serve();
    assert!(server.decides(&asked));
    server.signal(rustix::process::Signal::TERM);
    server.await_log("stopping");
    assert!(!server.log().contains("line 4999"));
}

#[test]
fn a_panic_while_loading_shows_its_message() {
    let project = Project::unruly().with("policies/unruly.json", r#""panic""#);
    for command in [&["check", "."][..], &["plugin", "check", "policies/unruly.wasm"]] {
        project.run(command).expect(1, "unruly.wasm: cannot bear these settings");
    }
}

#[test]
fn a_cedar_rule_gives_the_outputs_in_its_annotation() {
    let rules = r#"
        permit (principal, action, resource);
        @outputs("{\"headers\": {\"x-plan\": \"gold\"}}")
        permit (principal in group::"ring", action, resource);
        @outputs("{\"http_status\": 451}") forbid (principal in group::"banned", action, resource);
        @outputs("the monthly report") permit (principal, action == Action::"report", resource);
    "#;
    let project = Project::cedar(rules).with_data(data());
    project.run(&["check", "."]).expect(0, "the @outputs of main.cedar:6 is no JSON object");
    let server = project.serve();
    let ask = |user| server.ask("evaluation", request(user, "read", "doc/1")).json();
    let gold = json!({"headers": {"x-plan": "gold"}});
    assert_eq!(ask("user/bo"), json!({"decision": true, "context": {"outputs": gold}}));
    assert_eq!(ask("user/ann"), json!({"decision": false, "context": {"outputs": {"http_status": 451}}}));
    assert_eq!(ask("user/cy"), json!({"decision": true}));
}
