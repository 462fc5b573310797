//! The proxy and the gateways carry out what a policy's outputs ask for.

use serde_json::json;

use super::gateway_programs::Gateway;
use super::gateways::client_at;
use super::{MEMBERS, Site};
use crate::harness::{Client, free_port};
use crate::mutations::{assert_mixed, mutations};

const RESULTS: &str = r#"package envoy.authz

allow := results[input.parsed_path[0]]

results := {
	"headers": {
		"allowed": true,
		"headers": {"x-plan": "gold"},
		"request_headers_to_remove": ["x-secret"],
		"response_headers_to_add": {"x-notice": ["a", "b"]},
		"dynamic_metadata": {"plan": "gold"},
	},
	"query": {"allowed": true, "query_parameters_to_set": {"tenant": "a&b c"}, "query_parameters_to_remove": ["debug"]},
	"moved": {"allowed": false, "http_status": 302, "headers": {"location": "/login"}, "body": "Sign in"},
	"successful": {"allowed": false, "http_status": 200, "body": "Nothing here"},
	"split": {"allowed": true, "headers": {"x-plan": "gold\r\nx-admin: 1"}},
	"odd": {"allowed": false, "http_status": "teapot"},
}
"#;
const SETTINGS: &str = "[enforcement]\ninput = 'envoy'";

/// Checks all that the proxy and Envoy over gRPC can do.
fn check_in_full(site: &Site, client: &Client) {
    let reply =
        client.send("GET", "/headers", &[("x-plan", "forged"), ("x_plan", "forged"), ("x-secret", "1")], "");
    let sent = &reply.json()["headers"];
    assert_eq!(json!([sent["x-plan"], sent["x_plan"], sent["x-secret"]]), json!(["gold", null, null]));
    assert_eq!(Vec::from_iter(reply.headers.get_all("x-notice")), ["a", "b"]);
    let target = client.get("/query?a=1&debug=1&%64ebug&tenant=other&%74enant=other").json()["target"].take();
    assert_eq!(target, "/query?a=1&tenant=a%26b+c");
    site.upstream.seen();

    assert_eq!(client.get("/moved").expect(302, "Sign in").header("location"), "/login");
    client.get("/successful").expect(200, "Nothing here");
    client.get("/split").expect(503, "outputs cannot be used");
    client.get("/odd").expect(403, "access is denied");
    assert!(site.upstream.seen().is_empty());
}

#[test]
fn the_proxy_changes_a_request_and_answers_a_denial_as_the_rules_say() {
    let site = Site::in_rego(RESULTS, SETTINGS);
    let (server, proxy) = site.serve();
    check_in_full(&site, &proxy);
    server.await_log("`x-plan` has a control character");
}

#[test]
fn no_mutated_output_splits_a_header_or_changes_the_path() {
    let echo = "package envoy.authz\nallow := object.union(input.parsed_body, {\"allowed\": true})";
    let site = Site::in_rego(echo, &format!("read_bodies = true\n{SETTINGS}"));
    let (_server, proxy) = site.serve();
    let samples = [
        r#"{"headers": {"x-plan": "gold \\r\\nx-admin: 1"}, "request_headers_to_remove": ["x-secret"]}"#,
        r#"{"query_parameters_to_set": [{"tenant": ["a&b c", "/../#"]}], "response_headers_to_add": {"x-notice": ["a", "b"]}}"#,
    ];
    assert_mixed(mutations(&samples, 1500).map(|outputs| {
        let reply = proxy.send("POST", "/todos?a=1", &[("content-type", "application/json")], &outputs);
        assert!([200, 403, 503].contains(&reply.status), "{:?}", String::from_utf8_lossy(&outputs));
        if reply.status == 200 {
            let sent = reply.json();
            assert_eq!(sent["headers"].get("x-admin"), None);
            assert!(sent["target"].as_str().unwrap().starts_with("/todos?"), "{sent}");
        }
        reply.status == 200
    }));
}

#[test]
fn a_cedar_rule_chooses_headers_and_a_forbid_its_response() {
    let policy = format!(
        r#"@outputs("{{\"headers\": {{\"x-plan\": \"gold\"}}}}") {MEMBERS}
        @outputs("{{\"http_status\": 423, \"body\": \"Locked\"}}")
        forbid (principal, action == Action::"DELETE", resource);"#
    );
    let site = Site::new(&policy, "");
    let (_server, proxy) = site.serve();
    site.call(&proxy, "ann", "GET /todos").expect(200, r#""x-plan":"gold""#);
    site.call(&proxy, "ann", "DELETE /todos").expect(423, "Locked");
}

#[test]
#[ignore = "needs nginx, Caddy, Traefik and Envoy"]
fn no_gateway_takes_a_denial_s_status_for_a_permit_or_drops_a_change_to_the_query() {
    let site = Site::in_rego(RESULTS, SETTINGS);
    let (server, _proxy) = site.serve();
    for gateway in Gateway::ALL {
        let port = free_port();
        let edits: &[_] = match gateway {
            Gateway::EnvoyHttp => &[("{exact: cookie}", "{exact: cookie}, {exact: x-plan}")],
            Gateway::Nginx => &[(
                "proxy_buffering off;",
                "auth_request_set $plan $upstream_http_x_plan; proxy_set_header X-Plan $plan;",
            )],
            _ => &[],
        };
        let _running = gateway.start_edited(port, &site.project, &server, &site.upstream, edits);
        let client = client_at(port);
        if gateway == Gateway::Envoy {
            check_in_full(&site, &client);
            continue;
        }
        assert_eq!(client.get("/successful").status, 403, "{gateway:?}");
        for path in ["/query", "/split", "/moved"] {
            assert!(client.get(path).status > 300, "{gateway:?} {path}");
        }
        assert!(site.upstream.seen().is_empty(), "{gateway:?}");
        client.send("GET", "/headers", &[("x.plan", "forged")], "");
        assert!(!json!(site.upstream.seen()).to_string().contains("forged"), "{gateway:?}");
        if !edits.is_empty() {
            assert_eq!(
                client.send("GET", "/headers", &[("x-plan", "forged")], "").json()["headers"]["x-plan"],
                "gold"
            );
            site.upstream.seen();
        }
    }
}

#[test]
fn a_masked_value_may_go_to_the_service_and_never_to_its_client() {
    let policy = r#"package envoy.authz
        named := {"x-name": data.user.bo.nick}
        allow := {"allowed": true, "headers": named, "response_headers_to_add": named}"#;
    let site = Site::in_rego(policy, &format!("{SETTINGS}\n[attributes.user]\nnick.masked = true"));
    let (server, proxy) = site.serve();
    server.put("user/bo", json!({"nick": "Bobo"}));
    let reply = proxy.get("/");
    assert_eq!(
        [reply.json()["headers"]["x-name"].as_str().unwrap(), reply.header("x-name")],
        ["Bobo", "(masked)"]
    );
}

#[test]
fn a_header_that_caddy_would_keep_in_spite_of_the_rules_is_refused() {
    let site = Site::in_rego(RESULTS, SETTINGS);
    let (server, _proxy) = site.serve();
    let as_caddy = [
        ("x-forwarded-method", "GET"),
        ("x-forwarded-uri", "/headers"),
        ("x-forwarded-host", "todo.example"),
    ];
    assert_eq!(server.raw("GET /forward-auth", &as_caddy).status, 200);
    let with_secret = [&as_caddy[..], &[("x-secret", "1")]].concat();
    server.raw("GET /forward-auth", &with_secret).expect(403, "no `x-secret` header");
}
