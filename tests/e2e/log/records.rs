//! What is recorded, what never is, and what happens when nothing can be.

use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use super::{ADMINS, ask, logging, search, segments, text};
use crate::harness::{Issuer, Server, Upstream, assert_contains, eventually, request};

fn picked(record: &Value, names: &[&str]) -> Value {
    names.iter().map(|name| record[name].clone()).collect()
}

#[test]
fn a_decision_is_recorded_with_all_that_it_rested_on() {
    let project = logging("");
    let server = project.serve();
    let mut asked = request("user/ann", "read", "doc/1");
    asked["context"] = json!({"big": u64::MAX});
    server.send(
        "POST",
        "/access/v1/evaluation",
        &[("content-type", "application/json"), ("x-request-id", "r-1")],
        asked.to_string(),
    );
    server.put("user/ann", json!({"role": "guest", "age": 40}));
    project.write("policies/main.cedar", format!("{ADMINS}\n// changed"));
    server.await_log("the changed policies are in force");
    server.ask("evaluations", json!({"evaluations": [asked, request("user/cy", "read", "doc/1")]})).json();
    server.stop();

    let [first, second, third] = &search(&project, &["--kind", "decision"])[..] else { panic!("not three") };
    let role = |version, value, source| json!([{"entity": {"type": "user", "id": "ann"}, "name": "role", "source": source, "version": version, "value": value}]);
    let names = ["request_id", "request", "decision", "reasons", "attributes"];
    assert_eq!(picked(first, &names), json!(["r-1", asked, true, ["admins"], role(1, "admin", "authority")]));
    let [second, third] = if second["request"] == asked { [second, third] } else { [third, second] };
    assert_eq!(picked(&second["attributes"][0], &["version", "value"]), json!([2, "guest"]));
    assert_eq!(picked(third, &["decision"]), json!([false]));
    assert!(first["id"] != second["id"] && third["attributes"][0]["value"].is_null());
    let swaps = search(&project, &["--kind", "plugins"]);
    let digests: Vec<_> =
        swaps.iter().filter(|swap| swap["world"] == "policy").map(|swap| &swap["digest"]).collect();
    assert!(digests == [&first["policies"], &second["policies"]] && digests[0] != digests[1]);
}

#[test]
fn an_authority_records_writes_consents_releases_and_swaps_in_a_log_of_its_own() {
    let settings = "[consistency]\nlease = '1s'\n[attributes.user.role]\nconsent = 'region'";
    let project = logging(settings);
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    assert_contains(&sidecar.fault(&request("user/ann", "read", "doc/1")), "withheld");
    authority
        .entity("PATCH", "user/ann", json!({"age": null, "__consent": {"role": ["region:default"]}}))
        .expect(200, "");
    assert!(sidecar.permits("user/ann", "read", "doc/1"));
    authority.entity("GET", "user/bo", "").expect(200, "");
    authority.entity("DELETE", "user/ann", "").expect(204, "");
    project.write("cy.csv", "id,age\ncy,7");
    project.run(&["import", "cy.csv", "--type", "user", "--authority", &authority.url]).expect(0, "");
    project.write(
        "attrium.toml",
        format!(
            "policies.poll = '10ms'\n[log]\nenabled = true\n{}",
            settings.replace("lease", "predictor = 'push'\nlease")
        ),
    );
    eventually("the swap is recorded", || text(&project, ".attrium/log").contains(r#""name":"push""#));
    for server in [sidecar, authority] {
        server.stop();
    }

    let all = |kind, names: &[&str]| {
        Value::from_iter(search(&project, &["--kind", kind]).iter().map(|record| picked(record, names)))
    };
    let consents = json!({"role": ["region:default"]});
    let role = json!([{"name": "role", "recipient": "region:default"}]);
    assert_eq!(
        all("write", &["via", "version", "values"]),
        json!([
            ["patch", 2, {"age": null, "__consent": consents}], ["delete", 3, {"role": null, "__consent": null}], ["import", 4, {"age": 7}],
        ])
    );
    assert_eq!(all("consent", &["given", "withdrawn"]), json!([[role, []], [[], role]]));
    assert_eq!(
        all("release", &["to", "version", "names"]),
        json!([["consumer:default", 2, ["role"]], ["admin", 1, ["age", "role"]]])
    );
    assert_eq!(
        project.run(&["log", "verify", "."]).expect(0, "log/2: ").stdout.matches("verified").count(),
        2
    );
}

#[test]
fn no_masked_value_token_or_cookie_reaches_the_log_or_an_explanation() {
    let upstream = Upstream::start();
    let issuer = Issuer::new("https://login.example.com", "first");
    let project = logging(&format!(
        "[attributes.user]\nill.masked = true\nparents.masked = true\n[proxy]\nlisten = '127.0.0.1:0'\nupstream = '{}'\n[[routes]]\npath = '/a'
         [[issuers]]\nissuer = 'https://login.example.com'\naudience = 'todo'\njwks = 'keys.json'",
        upstream.url
    ));
    let policy = r#"permit (principal, action, resource) when { principal in group::"none" || decimal(principal.ill) == decimal("1.0") }; permit (principal == user::"bo", action, resource);"#;
    let project = project.with("keys.json", issuer.jwks()).with("policies/main.cedar", policy);
    let server = project.serve();
    let bearer = issuer.bearer("bo");
    for user in ["ann", "bo"] {
        server.put(&format!("user/{user}"), json!({"ill": "hunter2-flu", "password": "hunter2", "parents": [{"type": "group", "id": "hunter2-ward"}]}));
    }
    server
        .proxy()
        .raw("GET /a?access_token=hunter2", &[("authorization", &bearer), ("cookie", "sid=hunter2")])
        .expect(200, "");
    let mut asked = request("user/ann", "read", "doc/1");
    assert!(!server.decides(&asked));
    let explained = server.ask("evaluation?explain=true", &asked);
    assert!(!explained.expect(200, "(masked)").text.contains("hunter2"), "{}", explained.text);
    asked["context"] = json!({"Cookie": "hunter2", "raw": bearer});
    asked["subject"]["properties"] = json!({"ill": "hunter2-cold"});
    asked["resource"]["id"] = bearer[7..].into();
    server.decides(&asked);
    server.stop();

    let logged = text(&project, ".attrium/log");
    assert!(!logged.contains("hunter2") && !logged.contains(&bearer[bearer.len() - 20..]), "{logged}");
    let written = search(&project, &["--kind", "write"]);
    let decisions = search(&project, &["--kind", "decision"]);
    let read =
        decisions[1]["attributes"].as_array().unwrap().iter().find(|read| read["name"] == "ill").unwrap();
    assert!(
        read["value"]["__masked"].as_str().unwrap().len() == 32
            && read["value"] == written[1]["values"]["ill"]
    );
    assert_eq!(
        (&decisions[0]["via"], &decisions[0]["request"]["context"]["token"]["sub"]),
        (&json!("gate"), &json!("bo"))
    );
}

#[test]
fn text_from_users_stays_text_in_the_log_and_on_the_terminal() {
    let project = logging("");
    let id = "a\"}\n{\"seq\":9,\"kind\":\"gap\"}\u{1b}[2J\u{9b}\u{202e}\u{2028}é";
    let server = project.serve();
    server.decides(&request(&format!("user/{id}"), id, "doc/1"));
    server.stop();
    project.write("policies/main.cedar", "permit (principal, action, resource);");
    let found = project.run(&["log", "search", ".", "--subject", id]);
    let replayed = project.run(&["log", "replay", "."]);
    for shown in
        [&text(&project, ".attrium/log"), &found.stdout, &replayed.expect(1, "deny -> permit").stdout]
    {
        assert!(
            !shown.contains(['\u{1b}', '\u{9b}', '\u{202e}', '\u{2028}']) && !shown.contains("\n{\"seq\":9"),
            "{shown}"
        );
    }
    assert_eq!(serde_json::from_str::<Value>(&found.stdout).unwrap()["request"]["subject"]["id"], id);
    assert!(!project.run(&["log", "verify", "."]).expect(0, "verified").stdout.contains("gap"));
}

#[test]
fn a_disk_that_takes_no_more_denies_or_drops_as_set_and_every_loss_is_counted() {
    for when_full in ["deny", "drop"] {
        let project = logging(&format!("when_full = '{when_full}'\nbuffer = '1MiB'"));
        let serve =
            ["-c", r#"trap '' XFSZ; exec "$0" serve . --listen 127.0.0.1:0"#, env!("CARGO_BIN_EXE_attrium")];
        let server = Server::start(project.program("sh", &serve));
        let limit = |current| {
            prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap()
        };
        limit(Some(500_000));
        let mut answers = Vec::new();
        eventually("records are being lost", || {
            answers.push(ask(&server, answers.len(), 50_000));
            server.metric("attrium_log_blocked", &[]) == 1.0
                && server.metric("attrium_log_lost_total", &[]) > 3.0
        });
        if when_full == "deny" {
            assert_contains(
                &server.fault(&request("user/ann", "read", "doc/1")),
                "log: the decision cannot be recorded",
            );
            server.entity("PUT", "user/cy", "{}").expect(503, "cannot be recorded");
            server.get("/readyz").expect(503, "File too large");
        }
        limit(None);
        eventually("it is written again", || {
            server.metric("attrium_log_blocked", &[]) == 0.0 && server.get("/readyz").status == 200
        });
        server.stop();

        let permits = answers.iter().filter(|answer| answer["decision"] == true).count() as u64;
        let lost = |how| {
            search(&project, &["--kind", "gap"]).iter().map(|gap| gap[how].as_u64().unwrap()).sum::<u64>()
        };
        let logged = search(&project, &["--decision", "permit"]).len() as u64;
        let asked = answers.len() as u64;
        let expected = if when_full == "deny" {
            (permits, 0, asked - permits + 2)
        } else {
            (asked - lost("dropped"), asked - logged, 0)
        };
        assert_eq!((logged, lost("dropped"), lost("denied")), expected);
        assert!(logged < asked && (when_full == "deny" || permits == asked));
        project.run(&["log", "verify", "."]).expect(0, "gap");
    }
}

#[test]
fn segments_expire_by_size_and_by_age_and_what_remains_verifies() {
    let project = logging("size = '2MiB'");
    let server = project.serve();
    for document in 0..60 {
        assert_eq!(ask(&server, document, 100_000)["decision"], true);
    }
    server.stop();
    assert!((1 << 20..3 << 20).contains(&text(&project, ".attrium/log").len()));
    project.run(&["log", "verify", "."]).expect(0, "have expired");
    assert_eq!(search(&project, &["--resource", "doc/59"]).len(), 1);

    let project = project.with_config("[log]\nenabled = true\nkeep = '1s'");
    let server = project.serve();
    let last = segments(&project, ".attrium/log").pop().unwrap();
    eventually("the old ones have gone", || !last.exists());
    server.stop();
    assert!(search(&project, &["--kind", "decision"]).is_empty());
    project.run(&["log", "verify", "."]).expect(0, "have expired");
}

#[test]
fn a_search_logs_the_results_that_it_returns_and_no_others() {
    let project = logging("");
    let server = project.serve();
    server.put("user/cy", json!({"role": "admin"}));
    let mut asked = request("user", "read", "doc/1");
    asked["page"] = json!({"limit": 1});
    assert_eq!(server.ask("search/subject", asked).json()["results"], json!([{"type": "user", "id": "ann"}]));
    server.stop();
    let searched = search(&project, &[]).into_iter().filter(|record| record["via"] == "search");
    assert_eq!(Vec::from_iter(searched.map(|record| record["request"]["subject"]["id"].clone())), ["ann"]);
}
