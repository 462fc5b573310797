//! One table of requests, through the proxy and through the gateways as examples/ configures them.

use serde_json::json;

use super::gateway_programs::Gateway;
use super::{MEMBERS, Site};
use crate::harness::{Client, assert_contains, free_port, now};

pub fn client_at(port: u16) -> Client {
    Client::new(&format!("http://127.0.0.1:{port}"))
}

/// The result that a gateway gives in place of the table's, for a reason of its own.
fn exception(gateway: Option<Gateway>, line: &str, expected: &str) -> Option<&'static str> {
    match (gateway?, line, expected) {
        (Gateway::Nginx | Gateway::IngressNginx, _, "503") => Some("500"),
        (Gateway::EnvoyHttp, _, "503") => Some("403"),
        // These two do not say that a request has a body.
        (Gateway::IngressNginx | Gateway::EnvoyHttp, "OPTIONS /todos", "401") => Some("200"),
        // Traefik resolves a path before it asks, and forwards it so.
        (Gateway::Traefik, "GET /open/../todos" | "GET /open/%2e%2E/todos", _) => Some("401"),
        (Gateway::Traefik, "GET //todos", _) => Some("200 ann"),
        _ => None,
    }
}

/// A request as the upstream gets it.
fn as_forwarded(gateway: Option<Gateway>, line: &str) -> &str {
    match (gateway, line) {
        (Some(Gateway::Traefik), "GET //todos") => "GET /todos",
        (Some(Gateway::Traefik), "GET /%74odos/%c3%a9") => "GET /todos/%C3%A9",
        _ => line,
    }
}

#[test]
#[ignore = "needs nginx, Caddy, Traefik and Envoy"]
fn every_way_in_gives_the_same_results() {
    let policy = format!(
        r#"{MEMBERS}
        forbid (principal, action == Action::"PATCH", resource) when {{ principal.missing }};
        forbid (principal, action == Action::"PUT", resource) unless {{ context.request == {{method: "PUT", path: "/todos/a b",
            query: {{q: ["é"]}}, headers: {{host: "todo.example", "x-tenant": "acme"}}, address: "127.0.0.1"}} }};"#
    );
    let settings = "[enforcement]\nupstream_attributes = ['email']\npolicy_headers = ['host', 'x-tenant']\n\
        cors_preflight = true\ntrusted_proxies = ['127.0.0.1']\n[[routes]]\npath = '/queues/{host}'\nopaque = 'host'";
    let site = Site::new(&policy, settings);
    let (mut server, proxy) = site.serve();
    server.put("user/cy", json!({"roles": ["member"], "email": "cy@example.com"}));
    let mut ways = vec![(None, proxy)];
    let mut running = Vec::new();
    for gateway in Gateway::ALL {
        let port = free_port();
        running.push(gateway.start(port, &site.project, &server, &site.upstream));
        ways.push((Some(gateway), client_at(port)));
    }

    let bearers = [
        site.issuer.bearer("ann"),
        site.issuer.bearer("bo"),
        site.issuer.bearer("cy"),
        site.issuer.bearer_with("ann", json!({"exp": now()})),
    ];
    let [ann, bo, cy, expired] = bearers.each_ref().map(|bearer| ("authorization", &**bearer));
    let subject = ("x-attrium-subject", "root");
    let email = ("x-attrium-attribute-email", "root");
    let origin = ("origin", "https://app.example");
    let preflight = ("access-control-request-method", "PUT");
    // The status, and for a 200 the subject and the address that the upstream is told.
    let table = [
        ("GET /todos", vec![ann], "200 ann"),
        ("HEAD /todos/1", vec![cy], "200 cy cy@example.com"),
        ("GET /todos", vec![ann, subject, email], "200 ann"),
        ("GET /todos", vec![cy, subject, subject, email], "200 cy cy@example.com"),
        ("GET /todos", vec![cy, ("connection", "close, x-attrium-attribute-email")], "200 cy cy@example.com"),
        ("GET /open/a", vec![subject, email], "200"),
        ("GET /open/a", vec![subject, ("connection", "close, x-attrium-subject")], "200"),
        ("GET /todos", vec![ann, email, ("connection", "close, x-attrium-attribute-email")], "200 ann"),
        ("GET /open/a", vec![expired], "200"),
        ("GET /todos", vec![], "401"),
        ("GET /todos", vec![subject], "401"),
        ("GET /todos", vec![expired], "401"),
        ("GET /todos", vec![("authorization", "Basic YW5uOmFubg==")], "401"),
        ("GET /todos", vec![("x-forwarded-uri", "/open"), ("x-original-uri", "/open")], "401"),
        ("GET /todos", vec![("x-original-method", "OPTIONS"), origin, preflight], "401"),
        ("GET /", vec![ann], "403"),
        ("GET /todos", vec![bo], "403"),
        ("GET /other", vec![ann], "403"),
        ("PATCH /todos/1", vec![ann, ("x-forwarded-method", "GET")], "503"),
        ("PUT /todos/a%20b?q=%C3%A9", vec![ann, ("x-tenant", "acme")], "200 ann"),
        ("PUT /todos/a%20b?q=e", vec![ann, ("x-tenant", "acme")], "403"),
        ("PUT /todos/a%20b?q=%C3%A9", vec![ann, ("x-tenant", "acme"), ("x-tenant", "other")], "403"),
        ("POST /todos", vec![ann, ("x-http-method-override", "PATCH")], "403"),
        ("OPTIONS /todos", vec![origin, preflight], "200"),
        ("OPTIONS /todos", vec![origin, preflight, ("content-length", "5")], "401"),
        ("GET /todos", vec![origin, preflight], "401"),
        ("GET /open/../todos", vec![], "403"),
        ("GET /open/%2e%2E/todos", vec![], "403"),
        ("GET /open/..;/todos", vec![], "403"),
        ("GET /open/..%2ftodos", vec![], "403"),
        ("GET /open/..%5ctodos", vec![], "403"),
        ("GET /open/%252e%252e/todos", vec![], "403"),
        ("GET //todos", vec![ann], "403"),
        ("GET /todos/a%2Fb", vec![ann], "403"),
        ("GET /queues/%2F", vec![ann], "200 ann"),
        ("GET /%74odos/%c3%a9", vec![ann], "200 ann"),
    ];
    let run = |(gateway, client): &(Option<Gateway>, Client),
               line: &str,
               headers: &[(&str, &str)],
               expected: &str| {
        let reply = client.raw(line, headers);
        let mut result = vec![reply.status.to_string()];
        for seen in site.upstream.seen() {
            let forwarded =
                format!("{} {}", seen["method"].as_str().unwrap(), seen["target"].as_str().unwrap());
            assert_eq!(forwarded, as_forwarded(*gateway, line), "{gateway:?}");
            result.extend(
                [subject.0, email.0]
                    .iter()
                    .filter_map(|name| Some(seen["headers"][name].as_str()?.to_owned())),
            );
            assert_eq!(reply.status, 200, "{gateway:?} forwarded {line}");
        }
        let expected = exception(*gateway, line, expected).unwrap_or(expected);
        assert_eq!(result.join(" ").trim(), expected, "{gateway:?}: {line} {headers:?}");
        assert_eq!(
            reply.header("www-authenticate").starts_with("Bearer"),
            reply.status == 401,
            "{gateway:?}: {line}"
        );
    };
    for way in &ways {
        for (line, headers, expected) in &table {
            run(way, line, headers, expected);
        }
        // Each way in removes these or refuses the request, even where `Connection` hides them from the sidecar.
        let (gateway, client) = way;
        for name in
            ["x_attrium_subject", "x.attrium.subject", "x-attrium-attribute-roles", "x-original-url", "proxy"]
        {
            client.raw("GET /open", &[(name, "root")]);
            client.raw("GET /open", &[(name, "root"), ("connection", name)]);
            let seen = json!(site.upstream.seen());
            assert!(!seen.to_string().contains("root"), "{gateway:?} passed {name}: {seen}");
        }
    }

    server.put("user/ann", json!({}));
    for way in &ways {
        run(way, "GET /todos", &[ann], "403");
    }
    server.kill();
    for (gateway, client) in &ways[1..] {
        let status = client.raw("GET /todos", &[cy]).status;
        assert!(status >= 500 && site.upstream.seen().is_empty(), "{gateway:?} does not fail closed");
    }
}

#[test]
#[ignore = "needs Caddy and Envoy"]
fn a_header_of_ours_never_passes_a_gateway_that_hides_it_or_would_keep_it() {
    let site = Site::new(MEMBERS, "[enforcement]\nupstream_attributes = ['email']");
    let (server, _proxy) = site.serve();
    let ann = site.issuer.bearer("ann");
    let only_authorization = "allowed_headers: {patterns: [{exact: authorization}]}";
    for (gateway, edit, status) in [
        (Gateway::Caddy, ("request_header -X-Attrium-*", ""), 403),
        (Gateway::Envoy, ("encode_raw_headers: true", only_authorization), 200),
        (Gateway::EnvoyHttp, (r#"{safe_regex: {regex: ".*"}}"#, "{exact: authorization}"), 200),
    ] {
        let port = free_port();
        let _running = gateway.start_edited(port, &site.project, &server, &site.upstream, &[edit]);
        for (line, forged) in [
            ("GET /open", "x-attrium-subject"),
            ("GET /open", "x-original-url"),
            ("GET /todos", "x-attrium-attribute-email"),
        ] {
            let reply = client_at(port).raw(line, &[("authorization", &ann), (forged, "root")]);
            assert_eq!(reply.status, status, "{gateway:?} {forged}");
            assert!(!json!(site.upstream.seen()).to_string().contains("root"), "{gateway:?} passed {forged}");
        }
        let reply =
            client_at(port).raw("GET /todos", &[("authorization", &ann), ("x-attrium-subject", "root")]);
        assert_eq!(reply.json()["headers"]["x-attrium-subject"], "ann", "{gateway:?}");
    }
}

#[test]
#[ignore = "needs Envoy"]
fn envoy_lets_no_fault_through_when_it_is_set_to_fail_open() {
    let policy = format!("{MEMBERS} forbid (principal, action, resource) when {{ principal.missing }};");
    let site = Site::new(&policy, "");
    let (server, _proxy) = site.serve();
    for gateway in [Gateway::Envoy, Gateway::EnvoyHttp] {
        let port = free_port();
        let edit = ("encode_raw_headers: true", "failure_mode_allow: true");
        let _running = gateway.start_edited(port, &site.project, &server, &site.upstream, &[edit]);
        assert_contains(&site.call(&client_at(port), "ann", "GET /todos").text, "no decision could be made");
        assert!(site.upstream.seen().is_empty(), "{gateway:?}");
    }
}

#[test]
fn each_route_for_gateways_believes_only_its_own_kind_of_headers() {
    let site = Site::new(MEMBERS, "");
    let (server, _proxy) = site.serve();
    let forwarded = [("x-forwarded-method", "GET"), ("x-forwarded-uri", "/open")];
    let original = |url| [("x-original-method", "GET"), ("x-original-url", url)];
    let ask = |path: &str, headers: &[(&str, &str)]| server.raw(&format!("GET /forward-auth{path}"), headers);
    ask("", &original("http://a/open")).expect(403, "must send `X-Forwarded-Method`");
    ask("/ingress-nginx", &forwarded).expect(403, "must send `X-Original-URL`");
    assert_eq!(ask("/ingress-nginx", &[forwarded, original("http://a/todos")].concat()).status, 401);
    assert_eq!(ask("/envoy/todos", &forwarded).status, 401);
    assert_eq!(ask("/ingress-nginx", &original("https://a:8443/open?b=/todos")).status, 200);
    for url in ["http://a?b=/open", "http://a#/open", "http://a", "/open"] {
        ask("/ingress-nginx", &original(url)).expect(403, "no URL with a plain host and a path");
    }
}
