//! Rules that were written for OPA's Envoy plugin, behind the proxy and the gateways.

use serde_json::{Value, json};

use super::gateway_programs::Gateway;
use super::gateways::client_at;
use super::{ISSUER, Site};
use crate::harness::{Client, Project, Reply, free_port};
use crate::mutations::{assert_mixed, mutations};
use crate::sources::scim::Scim;

const ENVOY_FORM: &str = "[enforcement]\ninput = 'envoy'\ntrusted_proxies = ['127.0.0.1']\n";

/// It denies every request, with its input as the body.
const ECHO: &str = r#"package envoy.authz
allow := {"allowed": false, "body": json.marshal(input)}"#;

/// It checks tokens itself, as such rules do.
const MEMBERS: &str = r#"package envoy.authz

import input.attributes.request.http

default allow := false

claims := payload if {
	options := {"cert": json.marshal(data.keys), "aud": "todo"}
	[true, _, payload] := io.jwt.decode_verify(trim_prefix(http.headers.authorization, "Bearer "), options)
}

allow if input.parsed_path == ["status"]

allow if {
	"member" in data.user[claims.sub].roles
	not makes_admin
}

makes_admin if input.parsed_body.role == "admin"
"#;

impl Site {
    /// A site whose only rules are in Rego.
    pub(super) fn in_rego(policy: &str, settings: &str) -> Self {
        let site = Self::bare("", settings);
        std::fs::remove_file(site.project.path("policies/main.cedar")).unwrap();
        let _compiled = Project::rego("");
        site.project.write("policies/main.rego", policy);
        site.project.write("policies/keys/data.json", site.issuer.jwks());
        site
    }
}

fn shown(reply: &Reply) -> Value {
    serde_json::from_str(&reply.expect(403, "attributes").text).unwrap()
}

fn post(client: &Client, content_type: &str, body: &str) -> Reply {
    client.send("POST", "/todos", &[("content-type", content_type)], body)
}

#[test]
fn rules_check_tokens_themselves_and_a_revocation_holds() {
    let site = Site::in_rego(MEMBERS, ENVOY_FORM);
    let (server, proxy) = site.serve();
    assert_eq!(proxy.get("/status").json()["headers"].get("x-attrium-subject"), None);
    assert_eq!(proxy.get("/todos").status, 403);
    assert_eq!(["ann", "bo"].map(|user| site.call(&proxy, user, "GET /todos").status), [200, 403]);
    site.call(&proxy, "ann", "GET /status/../todos").expect(403, "`..` segment");
    server.put("user/bo", json!({"roles": ["member"]}));
    Scim(server.client.clone()).create(json!({"userName": "ann", "active": false}));
    assert_eq!(server.stored("user/ann")["roles"], json!(["member"]));
    assert_eq!(["ann", "bo"].map(|user| site.call(&proxy, user, "GET /todos").status), [403, 200]);
}

#[test]
fn with_issuers_the_gate_still_authenticates() {
    let site = Site::in_rego(MEMBERS, &format!("{ENVOY_FORM}{ISSUER}"));
    let (_server, proxy) = site.serve();
    assert_eq!(proxy.get("/status").status, 401);
    assert_eq!(site.call(&proxy, "ann", "GET /todos").json()["headers"]["x-attrium-subject"], "ann");
}

#[test]
fn a_rule_about_the_body_fires_or_else_no_decision_is_made() {
    for (reading, statuses) in [("read_bodies = true\n", [200, 403]), ("", [503, 503])] {
        let site = Site::in_rego(MEMBERS, &format!("{reading}{ENVOY_FORM}[log]\nenabled = true"));
        let (server, proxy) = site.serve();
        let bearer = site.issuer.bearer("ann");
        let send = |role: &str| {
            let headers = [("authorization", &*bearer), ("content-type", "Application/JSON")];
            proxy.send(
                "POST",
                "/todos/mirror",
                &headers,
                json!({"password": "hunter2", "role": role}).to_string(),
            )
        };
        let replies = ["guest", "admin"].map(send);
        assert_eq!(replies.each_ref().map(|reply| reply.status), statuses);
        assert_eq!(replies[0].text.contains("hunter2"), statuses[0] == 200);
        server.stop();
        let log = site.project.run(&["log", "search", "."]);
        assert!(
            !log.expect(0, "parsed_path").stdout.contains("hunter2") && !log.stdout.contains(&bearer[7..])
        );
    }
}

#[test]
fn the_proxy_reads_json_and_forms_within_their_limits() {
    let site = Site::in_rego(ECHO, &format!("read_bodies = true\n{ENVOY_FORM}"));
    let (_server, proxy) = site.serve();
    let part = |name, more, content| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n{more}\r\n{content}\r\n")
    };
    let parts =
        [part("a", "", "é"), part("a", "Content-Type: application/json\r\n", "[1]"), "--b--\r\n".into()];
    for (content_type, body, expected) in [
        ("application/json; charset=utf-8", r#"{"a": 1}"#, json!({"a": 1})),
        ("application/x-www-form-urlencoded", "a=1&a=x+y", json!({"a": ["1", "x y"]})),
        ("multipart/form-data; boundary=b", &parts.concat(), json!({"a": ["é", [1]]})),
        ("application/merge-patch+json", "[]", json!([])),
        ("text/plain", "a", Value::Null),
        ("application/json", "", Value::Null),
    ] {
        let input = shown(&post(&proxy, content_type, body));
        assert_eq!([&input["parsed_body"], &input["truncated_body"]], [&expected, &json!(false)], "{body}");
    }
    post(&proxy, "application/json", r#"{"role": "admin", "role": "guest"}"#).expect(403, "repeats a name");
    post(&proxy, "multipart/form-data; boundary=b", &parts[0]).expect(403, "no whole multipart form");
    post(&proxy, "application/json", &" ".repeat(2 << 20)).expect(413, "1 MiB");
    proxy.get("/todos?a=1;role=admin").expect(403, "`;`");
}

#[test]
fn a_mutated_form_is_refused_or_shown_to_the_rules_and_never_passed_on() {
    let site = Site::in_rego(ECHO, &format!("read_bodies = true\n{ENVOY_FORM}"));
    let (_server, proxy) = site.serve();
    let parts = "--b\r\nContent-Disposition: form-data; name=\"role\"\r\n\r\nadmin\r\n\
        --b\r\nContent-Disposition: form-data; name=\"a\"; filename=\"é\"\r\nContent-Type: application/json\r\n\r\n[1]\r\n--b--\r\n";
    for (content_type, sample) in [
        ("multipart/form-data; boundary=b", parts),
        ("application/x-www-form-urlencoded", "role=admin&a=%C3%A9+x&a"),
    ] {
        assert_mixed(mutations(&[sample], 600).map(|body| {
            let reply = proxy.send("POST", "/todos", &[("content-type", content_type)], &body);
            assert_eq!(reply.status, 403, "{:?}", String::from_utf8_lossy(&body));
            reply.text.contains("parsed_body")
        }));
    }
    assert!(site.upstream.seen().is_empty());
}

#[test]
#[ignore = "needs Caddy, Traefik and Envoy"]
fn every_way_in_shows_rules_the_same_request() {
    let site = Site::in_rego(ECHO, &format!("read_bodies = true\n{ENVOY_FORM}"));
    let (server, proxy) = site.serve();
    let check = |client: &Client, sees_body: bool| {
        let headers = [("x-tag", "a"), ("x-tag", "b"), ("content-type", "application/json")];
        let input = shown(&client.send("DELETE", "/to%20dos/1?q=%C3%A9&q=2", &headers, r#"{"a": 1}"#));
        let http = &input["attributes"]["request"]["http"];
        let got = json!([
            [input["parsed_path"], input["parsed_query"], input["parsed_body"], input["truncated_body"]],
            [http["method"], http["path"], http["host"], http["scheme"], http["headers"][":method"]],
            http["headers"]["x-tag"].as_str().unwrap().replace(' ', ""),
            input["attributes"]["source"]["address"]["socketAddress"]["address"],
        ]);
        let expected = json!([
            [["to dos", "1"], {"q": ["é", "2"]}, sees_body.then(|| json!({"a": 1})), !sees_body],
            ["DELETE", "/to%20dos/1?q=%C3%A9&q=2", client.address(), "http", "DELETE"],
            "a,b",
            "127.0.0.1",
        ]);
        assert_eq!(got, expected, "{}", client.url);
        input
    };
    check(&proxy, true);
    let with_body = ("encode_raw_headers: true", "with_request_body: {max_request_bytes: 8192}");
    let extension = "route: {cluster: todo, timeout: 0s}
                          typed_per_filter_config:
                            attrium:
                              '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings: {context_extensions: {tier: gold}}
                          metadata: {filter_metadata: {app: {limit: 3, tags: [a]}}}";
    let with_metadata = [
        ("route: {cluster: todo, timeout: 0s}", extension),
        ("encode_raw_headers: true", "route_metadata_context_namespaces: [app]"),
    ];
    for (gateway, edits, sees_body) in [
        (Gateway::Caddy, &[][..], false),
        (Gateway::Traefik, &[], false),
        (Gateway::EnvoyHttp, &[], false),
        (Gateway::EnvoyHttp, &[with_body], true),
        (Gateway::Envoy, &[], false),
        (Gateway::Envoy, &[with_body], true),
        (Gateway::Envoy, &with_metadata, false),
    ] {
        let port = free_port();
        let _running = gateway.start_edited(port, &site.project, &server, &site.upstream, edits);
        let attributes = check(&client_at(port), sees_body)["attributes"].take();
        if edits == with_metadata {
            assert_eq!(attributes["contextExtensions"], json!({"tier": "gold"}));
            let metadata = json!({"filterMetadata": {"app": {"limit": 3, "tags": ["a"]}}});
            assert_eq!(attributes["routeMetadataContext"], metadata);
            assert_eq!(attributes["destination"]["address"]["socketAddress"]["portValue"], port);
            assert_eq!(attributes["request"]["http"]["protocol"], "HTTP/1.1");
        }
    }
}
