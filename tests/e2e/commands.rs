//! `check`, `test` and `eval`.

use serde_json::{Value, json};

use crate::harness::{Project, request};

#[test]
fn the_examples_pass_their_own_tests_and_leave_no_state() {
    for example in ["todo", "todo-rust"] {
        let project = Project::example(example);
        assert_eq!(
            project.run(&["check", "."]).expect(0, "1 policy file, 6 entities and 11 tests").stderr,
            ""
        );
        project.run(&["test", "."]).expect(0, "11 passed, 0 failed");
        assert!(!project.path(".attrium").exists());
    }
}

#[test]
fn files_load_however_they_were_saved() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let savings = [
        &(|text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n")).into()) as &dyn Fn(&str) -> Vec<u8>,
        &|text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes),
        &|text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        &|text| utf16(text, u16::to_le_bytes),
    ];
    for save in savings {
        let project = Project::example("todo").with_config("# Zoë\n[cache]\nsize = '2MiB'\n");
        project.write("request.json", request("user/zoë", "can_create_todo", "todo/1").to_string());
        project.write(
            "data/more.json",
            json!([{"type": "user", "id": "zoë", "properties": {"roles": ["admin"]}}]).to_string(),
        );
        for file in attrium_system::text::files_in(&project.path("")).unwrap() {
            project.write(&file, save(&std::fs::read_to_string(&file).unwrap()));
        }
        project.run(&["test", "."]).expect(0, "11 passed, 0 failed");
        project.run(&["eval", ".", "request.json"]).expect(0, r#"{"decision":true}"#);
    }
}

#[test]
fn check_reports_every_part_that_is_wrong() {
    let project =
        Project::cedar("permit").with("data/a.json", "[1]").with("tests/a.json", r#"{"evalution": []}"#);
    let report = project.run(&["check", "."]);
    report
        .expect(1, "policies/main.cedar:1:")
        .expect(1, "data/a.json:1: expected a JSON object")
        .expect(1, r#""evalution" is no list"#);
    project
        .with_config("[server]\nlisen = 1")
        .run(&["check", "."])
        .expect(1, "attrium.toml:2:1")
        .expect(1, "did you mean `listen`?");
    Project::new()
        .with("policies/a.cedar.txt", "")
        .run(&["check", "."])
        .expect(0, "a.cedar.txt: this is no policy");
}

#[test]
fn what_looks_meant_to_protect_and_does_not_gets_a_warning() {
    let check = |path, content| Project::example("todo").with(path, content).run(&["check", "."]);
    check("attrium.toml", "attributes.user.role.authoritative = true")
        .expect(0, "did you mean `user.roles`?");
    check("attrium.toml", "attributes.User.'*'.authoritative = true").expect(0, "did you mean `user.*`?");
    assert_eq!(check("attrium.toml", "attributes.user.roles.authoritative = true").stderr, "");
    check("attrium.yaml", "").expect(0, "attrium.yaml: this file is ignored");
    check("deny.cedar", "").expect(0, "deny.cedar: this file is ignored");

    let denied =
        json!({"evaluation": [{"request": request("user/ann", "trap", "doc/1"), "expected": false}]});
    Project::unruly()
        .with("tests/a.json", denied.to_string())
        .run(&["test", "."])
        .expect(0, "passes on a fault");
}

#[test]
fn a_failed_test_shows_the_request_and_why() {
    let case = json!({"description": "viewers delete", "request": request("user/bo", "can_delete_todo", "todo/2"), "expected": true});
    let refused = json!({"request": {"subject": 1}, "expected": false});
    let project =
        Project::example("todo").with("tests/more.json", json!({"evaluation": [case, refused]}).to_string());
    let report = project.run(&["test", "."]);
    report
        .expect(1, "FAILED ./tests/more.json: evaluation[0] (viewers delete)")
        .expect(1, r#""value":["viewer"]"#);
    report.expect(1, "refused: `subject` must be an object").expect(1, "11 passed, 2 failed");
    Project::new().run(&["test", "."]).expect(1, "there are no tests");
}

#[test]
fn eval_prints_the_api_s_answer_and_explains_it_on_request() {
    let mut asked = request("user/ann", "can_update_todo", "todo/9");
    asked["resource"]["properties"] = json!({"ownerID": "ann@example.com"});
    let project = Project::example("todo").with("request.json", asked.to_string());
    let _beside_a_server = project.serve();
    assert_eq!(project.run(&["eval", ".", "request.json"]).expect(0, "").stdout, "{\"decision\":true}\n");

    let answer: Value =
        serde_json::from_str(&project.run(&["eval", ".", "request.json", "--explain"]).stdout).unwrap();
    assert_eq!(answer["context"]["reasons"], json!(["editors-change-their-own"]));
    let read = |name| {
        answer["context"]["attributes"].as_array().unwrap().iter().find(|read| read["name"] == name).unwrap()
    };
    assert_eq!(
        (&read("roles")["value"], &read("roles")["source"]),
        (&json!(["editor"]), &json!("authority"))
    );
    assert_eq!(read("ownerID")["source"], "request");
}

#[test]
fn wrong_use_exits_with_2() {
    let project = Project::new().with("request.json", "{}");
    project.run(&["serve"]).expect(2, "<DIR>");
    project.run(&["check", "nowhere"]).expect(2, "nowhere: there is no such folder");
    project.run(&["serve", ".", "--listen", "8180"]).expect(2, "127.0.0.1:8180");
    project.run(&["eval", ".", "request.json"]).expect(2, "request.json: `subject` is required");
}
