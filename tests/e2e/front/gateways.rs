//! One table of requests, through the proxy and through the gateways as examples/ configures them.

use serde_json::json;

use super::{MEMBERS, Site};
use crate::harness::{Background, Client, Project, Server, Upstream, free_port, now, repository};

pub const GATEWAYS: [&str; 3] = ["nginx", "caddy", "envoy"];

pub fn start(name: &str, port: u16, project: &Project, sidecar: &Server, upstream: &Upstream) -> Background {
    let folder = project.path("").display().to_string();
    let (file, own_port, arguments) = match name {
        "nginx" => ("nginx.conf", "8081", vec!["-p", &folder, "-c", "nginx.conf"]),
        "caddy" => ("Caddyfile", "8082", vec!["run", "--config", "Caddyfile"]),
        _ => (
            "envoy.yaml",
            "8083",
            vec!["--config-path", "envoy.yaml", "--disable-hot-restart", "--concurrency", "1"],
        ),
    };
    let port_of = |url: &str| url.rsplit(':').next().unwrap().to_owned();
    let ports =
        [(own_port, port.to_string()), ("8180", port_of(&sidecar.url)), ("3000", port_of(&upstream.url))];
    let example = std::fs::read_to_string(repository("examples/gateways").join(file)).unwrap();
    // For a client on loopback, Envoy would add the machine's own address to X-Forwarded-For.
    let example =
        example.replace("stat_prefix: todo", "stat_prefix: todo\n                skip_xff_append: true");
    let move_port = |line: &str| {
        ports
            .iter()
            .find(|(old, _)| line.contains(old))
            .map_or(line.into(), |(old, new)| line.replace(old, new))
    };
    project.write(file, example.split_inclusive('\n').map(move_port).collect::<String>());
    Background::start(project.outside(name, &arguments), port)
}

#[test]
#[ignore = "needs nginx, Caddy and Envoy"]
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
    let mut ways = vec![("proxy", proxy, None)];
    for name in GATEWAYS {
        let port = free_port();
        ways.push((
            name,
            Client::new(&format!("http://127.0.0.1:{port}")),
            Some(start(name, port, &site.project, &server, &site.upstream)),
        ));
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
        ("GET /open/a", vec![expired], "200"),
        ("GET /todos", vec![], "401"),
        ("GET /todos", vec![subject], "401"),
        ("GET /todos", vec![expired], "401"),
        ("GET /todos", vec![("authorization", "Basic YW5uOmFubg==")], "401"),
        ("GET /todos", vec![("x-forwarded-uri", "/open"), ("x-original-uri", "/open")], "401"),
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
    let run =
        |(name, client, _): &(&str, Client, _), line: &str, headers: &[(&str, &str)], expected: &str| {
            let reply = client.raw(line, headers);
            let mut result = vec![reply.status.to_string()];
            for seen in site.upstream.seen() {
                assert_eq!(
                    format!("{} {}", seen["method"].as_str().unwrap(), seen["target"].as_str().unwrap()),
                    line,
                    "{name}"
                );
                result.extend(
                    [subject.0, email.0]
                        .iter()
                        .filter_map(|name| Some(seen["headers"][name].as_str()?.to_owned())),
                );
                assert_eq!(reply.status, 200, "{name} forwarded {line}");
            }
            let expected = if *name == "nginx" && expected == "503" { "500" } else { expected };
            assert_eq!(result.join(" ").trim(), expected, "{name}: {line} {headers:?}");
            assert_eq!(
                reply.header("www-authenticate").starts_with("Bearer"),
                reply.status == 401,
                "{name}: {line}"
            );
        };
    for way in &ways {
        for (line, headers, expected) in &table {
            run(way, line, headers, expected);
        }
        // Each way in removes these or refuses the request.
        for name in ["x_attrium_subject", "x-attrium-attribute-roles", "x-original-url", "proxy"] {
            way.1.raw("GET /open", &[(name, "root")]);
            assert!(!json!(site.upstream.seen()).to_string().contains("root"), "{} passed {name}", way.0);
        }
    }

    server.put("user/ann", json!({}));
    for way in &ways {
        run(way, "GET /todos", &[ann], "403");
    }
    server.kill();
    for (name, client, _) in &ways[1..] {
        assert!(
            client.raw("GET /todos", &[cy]).status >= 500 && site.upstream.seen().is_empty(),
            "{name} does not fail closed"
        );
    }
}
