//! What the API does beyond the certification scenario.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::{Project, Server, assert_contains, request};

const OPEN_DOCUMENTS: &str =
    r#"permit (principal, action == Action::"read", resource) when { resource.open };"#;

fn documents(count: usize) -> Project {
    let document = |n| json!({"type": "doc", "id": format!("{n:05}"), "properties": {"open": n % 2 == 0}});
    Project::cedar(OPEN_DOCUMENTS).with_data((0..count).map(document).collect())
}

fn batch(actions: &[&str], semantic: &str) -> Value {
    let mut batch = request("user/ann", "", "doc/1");
    batch["action"].take();
    batch["evaluations"] = actions.iter().map(|name| json!({"action": {"name": name}})).collect();
    batch["options"] = json!({"evaluations_semantic": semantic});
    batch
}

#[test]
fn a_batch_stops_where_its_semantic_says() {
    let project = Project::unruly();
    let server = project.serve();
    for (actions, semantic, expected) in [
        (["permit", "no", "permit"], "execute_all", &[true, false, true][..]),
        (["permit", "no", "permit"], "deny_on_first_deny", &[true, false]),
        (["permit", "fail", "permit"], "deny_on_first_deny", &[true, false]),
        (["fail", "permit", "no"], "permit_on_first_permit", &[false, true]),
        (["no", "no", "no"], "permit_on_first_permit", &[false, false, false]),
    ] {
        let answer = server.ask("evaluations", batch(&actions, semantic)).json();
        let decisions: Vec<_> =
            answer["evaluations"].as_array().unwrap().iter().map(|one| one["decision"] == true).collect();
        assert_eq!(decisions, expected, "{semantic}");
    }
    assert_eq!(server.metric("attrium_decisions_total", &[]), 12.0, "nothing is decided after the stop");
    server.ask("evaluations", batch(&["no"], "first")).expect(400, "`options.evaluations_semantic` must be");
}

#[test]
fn a_request_may_reach_each_limit_and_no_more() {
    let project = Project::unruly();
    let server = project.serve();
    let changed = |pointer: &str, value: Value| {
        let mut request = request("user/ann", "permit", "doc/1");
        request["context"] = json!({"x": 0});
        *request.pointer_mut(pointer).unwrap() = value;
        request.to_string()
    };
    let size = |bytes: usize| {
        changed("/context/x", "x".repeat(bytes - changed("/context/x", "".into()).len()).into())
    };
    let depth = |levels: usize| changed("/context/x", (2..levels).fold(json!(0), |inner, _| json!([inner])));
    let id = |bytes: usize| changed("/subject/id", "x".repeat(bytes).into());
    let kind = |bytes: usize| changed("/resource/type", "x".repeat(bytes).into());
    let items = |count: usize| batch(&vec!["permit"; count], "execute_all").to_string();
    for (body, limit, status, message) in [
        (&size as &dyn Fn(usize) -> String, 1 << 20, 413, "the body is over the limit of 1 MiB"),
        (&depth, 64, 400, "limit of 64 levels"),
        (&id, 2048, 400, "`subject.id` is over the limit of 2048 bytes"),
        (&kind, 256, 400, "`resource.type` is over the limit of 256 bytes"),
        (&items, 1000, 400, "`evaluations` is over the limit of 1000 items"),
    ] {
        server.ask("evaluations", body(limit)).expect(200, r#"{"decision":true}"#);
        server.ask("evaluations", body(limit + 1)).expect(status, message);
    }
    server.ask("evaluation", size(30 << 20)).expect(413, "limit of 1 MiB");
    server.ask("evaluation", "[".repeat(500_000)).expect(400, "limit of 64 levels");
    server.ask("evaluation", changed("/subject/id", "".into())).expect(400, "`subject.id` must not be empty");
    server
        .ask("evaluation", changed("/context", json!([])))
        .expect(400, "`context` must be an object, not a list");
    server
        .ask("evaluation", r#"{"subject": {"id": "ann", "id": "root"}}"#)
        .expect(400, r#"the key "id" appears twice"#);
}

/// Sends bytes as they are, and returns the start of the answer.
fn raw(server: &Server, request: &str) -> String {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    let mut answer = [0; 512];
    stream.write_all(request.as_bytes()).ok();
    let length = stream.read(&mut answer).unwrap();
    String::from_utf8_lossy(&answer[..length]).into()
}

#[test]
fn what_is_too_large_is_refused_before_it_has_all_arrived() {
    let project = Project::unruly();
    let server = project.serve();
    let head = "POST /access/v1/evaluation HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n";
    assert_contains(&raw(&server, &format!("{head}Content-Length: 9999999999\r\n\r\n")), "413");
    let chunk = format!("{head}Transfer-Encoding: chunked\r\n\r\n200000\r\n{}", " ".repeat((1 << 20) + 1));
    assert_contains(&raw(&server, &chunk), "413");
    assert_contains(&raw(&server, &format!("{head}X: {}", "x".repeat(64 << 10))), "431");
}

#[test]
fn an_answer_that_comes_before_its_body_says_that_the_connection_closes() {
    let project = Project::unruly();
    let server = project.serve();
    for line in ["POST /v1/entities", "POST /nowhere", "GET /readyz"] {
        let head = format!("{line} HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n");
        assert_contains(&raw(&server, &head), "connection: close");
        let answer = raw(&server, &format!("{head}{{}}"));
        assert!(answer.starts_with("HTTP/1.1") && !answer.contains("connection: close"), "{answer}");
    }
}

#[test]
fn pages_cover_every_result_once() {
    let project = documents(2500);
    let server = project.serve();
    for (limit, pages) in [(json!(null), 2), (json!(125), 10), (json!(5000), 2)] {
        let mut search = request("user/ann", "read", "doc");
        let mut found = Vec::new();
        let mut asked = 0;
        search["page"] = json!({"limit": limit});
        while asked == 0 || search["page"]["token"] != "" {
            let answer = server.ask("search/resource", &search).json();
            found.extend(
                answer["results"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|one| one["id"].as_str().unwrap().to_owned()),
            );
            search["page"]["token"] = answer["page"]["next_token"].clone();
            asked += 1;
        }
        assert_eq!(found, (0..2500).step_by(2).map(|n| format!("{n:05}")).collect::<Vec<_>>());
        assert_eq!(asked, pages, "limit {limit}");
    }
    assert_eq!(server.metric("attrium_cache_bytes", &[]), 0.0, "candidates do not pass through the cache");
}

#[test]
fn a_page_token_continues_only_its_own_search() {
    let project = documents(10);
    let server = project.serve();
    let ask = |subject, page: Value| {
        let mut search = request(subject, "read", "doc");
        search["page"] = page;
        server.ask("search/resource", search)
    };
    let token = ask("user/ann", json!({"limit": 2})).json()["page"]["next_token"].clone();
    ask("user/ann", json!({"limit": 2, "token": token})).expect(200, "00004");
    ask("user/bo", json!({"token": token})).expect(400, "`page.token` belongs to another search");
    ask("user/ann", json!({"limit": 3, "token": token})).expect(400, "`page.limit` differs");
    ask("user/ann", json!({"token": "made up"}))
        .expect(400, "`page.token` is not one that a search returned");
    ask("user/ann", json!({"limit": -1})).expect(400, "`page.limit` must be a non-negative integer");
    let none = ask("user/ann", json!({"limit": 0})).json();
    assert_eq!(none["results"], json!([]));
    assert_ne!(none["page"]["next_token"], "");
}

#[test]
fn a_search_says_how_many_candidates_a_fault_denied() {
    let project = documents(3)
        .with("policies/hold.cedar", "forbid (principal, action, resource) when { resource.held };");
    let server = project.serve();
    // Only what a permit may reach is a candidate.
    server.put("doc/00001", json!({"open": true}));
    server.put("doc/00002", json!({"open": true, "held": false}));
    let answer = server.ask("search/resource", request("user/ann", "read", "doc")).json();
    assert_eq!(answer["results"], json!([{"type": "doc", "id": "00002"}]));
    assert_eq!(
        (&answer["context"]["undecided"], &answer["context"]["error"]["cause"]),
        (&json!(2), &json!("error"))
    );
}

#[test]
fn an_explanation_over_http_names_the_attributes_and_keeps_their_values() {
    let project = Project::example("todo");
    let server = project.serve();
    let explained =
        || server.ask("evaluation?explain=true", request("user/cy", "can_create_todo", "todo/1")).json();
    let read = |source| json!([{"entity": {"type": "user", "id": "cy"}, "name": "roles", "present": true, "source": source, "version": 1}]);
    for source in ["authority", "cache"] {
        let answer = explained();
        assert_eq!(answer["context"]["reasons"], json!(["staff-create"]));
        let roles = answer["context"]["attributes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|read| read["entity"]["type"] == "user");
        assert_eq!(Value::from_iter(roles.cloned()), read(source));
    }
}

#[test]
fn with_a_token_set_callers_must_present_it() {
    let project = Project::unruly().with_variable("ATTRIUM_API_TOKEN", Some("open-sesame"));
    let server = project.serve();
    let ask = |endpoint: &str, authorization| {
        let headers =
            [("content-type", "application/json"), ("authorization", authorization), ("x-request-id", "7")];
        server.send(
            "POST",
            &format!("/access/v1/{endpoint}"),
            &headers,
            request("user/ann", "permit", "doc/1").to_string(),
        )
    };
    for endpoint in ["evaluation", "evaluations", "search/subject", "search/resource", "search/action"] {
        for wrong in ["", "Bearer", "Bearer open", "Basic open-sesame", "Bearer admin-token-of-the-tests"] {
            let refusal = ask(endpoint, wrong);
            assert_eq!(
                refusal.expect(401, "API token").header("www-authenticate"),
                r#"Bearer realm="attrium""#
            );
            assert_eq!(refusal.header("x-request-id"), "7");
        }
        ask(endpoint, "bearer open-sesame").json();
    }
    server.get("/.well-known/authzen-configuration").json();
    assert!(!(server.stdout() + &server.log()).contains("open-sesame"));
}

#[test]
fn listening_beyond_loopback_needs_a_token_or_a_setting() {
    let everywhere = ["serve", ".", "--listen", "0.0.0.0:0"];
    Project::unruly().run(&everywhere).expect(2, "allow_anonymous");
    Project::unruly()
        .with_variable("ATTRIUM_API_TOKEN", Some(""))
        .run(&everywhere)
        .expect(1, "no usable token");
    let anonymous = Project::unruly().with_config("server.allow_anonymous = true");
    for project in [anonymous, Project::unruly().with_variable("ATTRIUM_API_TOKEN", Some("t"))] {
        assert_contains(
            &Server::start(project.command(&everywhere)).stdout(),
            "listening on http://0.0.0.0:",
        );
    }
}

#[test]
fn the_metadata_follows_the_public_url() {
    let project = Project::unruly().with_config("server.public_url = 'https://pdp.example.com/tenant1/'");
    let document = project.serve().get("/.well-known/authzen-configuration/tenant1").json();
    assert_eq!(document["policy_decision_point"], "https://pdp.example.com/tenant1");
    assert_eq!(
        document["access_evaluation_endpoint"],
        "https://pdp.example.com/tenant1/access/v1/evaluation"
    );
}

#[test]
fn a_packed_body_is_decided_within_the_limit_once_unpacked() {
    let project = Project::cedar(
        r#"permit (principal, action, resource); forbid (principal == user::"eve", action, resource);"#,
    );
    let server = project.serve();
    let gzip = |text: String| {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        std::io::Write::write_all(&mut packer, text.as_bytes()).unwrap();
        packer.finish().unwrap()
    };
    let send = |coding: &str, body: &[u8]| {
        let headers = [("content-type", "application/json"), ("content-encoding", coding)];
        server.send("POST", "/access/v1/evaluation", &headers, body)
    };
    let [ann, eve] = ["user/ann", "user/eve"].map(|user| request(user, "read", "doc/1").to_string());
    let packed = gzip(ann.clone());
    send("gzip", &packed).expect(200, "true");
    send("GZIP", &gzip(eve)).expect(200, "false");
    send("UTF-8", ann.as_bytes()).expect(200, "true");
    send("gzip", &packed[..packed.len() - 4]).expect(400, "no whole gzip");
    send("gzip", &gzip(ann + &" ".repeat(8 << 20)))
        .expect(413, "unpacked, the body is over the limit of 1 MiB");
    send("br", &packed).expect(415, "or as gzip");
    // A gateway has unpacked this body, and left its header.
    send("br", request("user/eve", "read", "doc/1").to_string().as_bytes()).expect(200, "false");
}
