//! The reverse proxy: what passes, what the upstream is told, and its limits.

use std::io::{BufRead, BufReader, Read, Write};

use rustix::process::Signal;
use serde_json::json;

use super::{ISSUER, MEMBERS, ROUTES, Site};
use crate::harness::{Project, Reply, Server, Tls, assert_contains, eventually, repository};

#[test]
fn a_request_passes_only_with_a_route_a_token_and_a_permit() {
    let site = Site::new(MEMBERS, "");
    let (server, proxy) = site.serve();
    let anonymous = proxy.raw("GET /todos", &[("accept", "text/html")]);
    assert_eq!((anonymous.status, anonymous.header("www-authenticate")), (401, r#"Bearer realm="attrium""#));
    site.call(&proxy, "bo", "GET /todos").expect(403, "access is denied");
    for path in ["/other", "/metrics", "/v1/entities/user/ann", "/_attrium/sign-in"] {
        site.call(&proxy, "ann", &format!("GET {path}")).expect(403, "no route");
    }
    assert!(site.upstream.seen().is_empty());

    assert_eq!(site.call(&proxy, "ann", "DELETE /todos/1?why=done").json()["target"], "/todos/1?why=done");
    assert_eq!(proxy.raw("GET /open", &[]).status, 200);
    server.put("user/ann", json!({"roles": []}));
    assert_eq!(site.call(&proxy, "ann", "DELETE /todos/1?why=done").status, 403);
    for (outcome, count) in
        [("permitted", 1.0), ("public", 1.0), ("denied", 2.0), ("no_route", 4.0), ("unauthenticated", 1.0)]
    {
        assert_eq!(
            server.metric("attrium_requests_total", &[&format!(r#"outcome="{outcome}",way="proxy""#)]),
            count
        );
    }
}

#[test]
fn a_decision_that_fails_is_a_503_that_shows_no_policy() {
    let site = Site::new(
        &format!(
            r#"{MEMBERS} @id("secret-rule") forbid (principal, action, resource) when {{ principal.secret }};"#
        ),
        "",
    );
    let (server, proxy) = site.serve();
    assert_eq!(
        site.call(&proxy, "ann", "GET /todos").expect(503, "").text,
        "no decision could be made (error)\n"
    );
    server.await_log("secret-rule");
}

#[test]
fn the_upstream_is_told_who_asks_and_no_client_can_tell_it() {
    let site = Site::new(MEMBERS, "[enforcement]\nupstream_attributes = ['roles', 'full_name', 'absent']");
    let (server, proxy) = site.serve();
    let forged = [
        "X-Attrium-Subject",
        "x_attrium_subject",
        "X.Attrium.Subject",
        "X-Attrium-Attribute-Absent",
        "X-Original-URL",
    ];
    let told = |line, more: &[(&str, &str)]| {
        let mut headers =
            proxy.raw(line, &[&forged.map(|name| (name, "cy")), more].concat()).json()["headers"].take();
        headers.as_object_mut().unwrap().retain(|name, value| name.contains("attrium") || value == "cy");
        headers
    };
    assert_eq!(told("GET /open", &[]), json!({}));
    assert_eq!(
        told(
            "GET /todos",
            &[("authorization", &site.issuer.bearer("ann")), ("connection", "x-attrium-subject")]
        ),
        json!({"x-attrium-subject": "ann", "x-attrium-attribute-roles": r#"["member"]"#, "x-attrium-attribute-full-name": "Ann %C3%96 100%25"})
    );

    server.put("user/%20a%0D%0Ab::%22", json!({"roles": ["member"]}));
    assert_eq!(
        site.call(&proxy, " a\r\nb::\"", "GET /todos").json()["headers"]["x-attrium-subject"],
        "%20a%0D%0Ab::%22"
    );
    server.put("user/ann", json!({"roles": ["member"], "full_name": "x".repeat(9000)}));
    site.call(&proxy, "ann", "GET /todos").expect(503, "over the limit of 8 KiB");
}

#[test]
fn a_policy_sees_the_method_path_query_chosen_headers_and_address() {
    let policy = r#"permit (principal, action, resource) when { context.request == {
        method: "PUT", path: "/todos/é", query: {a: ["1", "2 3"], b: [""]}, address: "127.0.0.1",
        headers: {"x-tenant": "acme", host: "todo.example"}} };"#;
    let site = Site::new(policy, "[enforcement]\npolicy_headers = ['X-Tenant', 'Host', 'X-Absent']");
    let (_server, proxy) = site.serve();
    let bearer = site.issuer.bearer("ann");
    let send = |more: &[(&str, &str)]| {
        proxy.raw(
            "PUT /todos/%C3%A9?a=1&b&a=2+3",
            &[&[("authorization", &*bearer), ("x-tenant", "acme")], more].concat(),
        )
    };
    assert_eq!(send(&[("x-other", "unseen")]).status, 200);
    // Each of these would leave the upstream with another tenant or method than the policy saw.
    send(&[("x-tenant", "other")]).expect(403, "more than once");
    send(&[("x_tenant", "other")]).expect(403, "spelt with `_`");
    send(&[("connection", "x-tenant")]).expect(403, "access is denied");
    send(&[("x-http-method-override", "DELETE")]).expect(403, "overrides the method");
    proxy.raw("POST /open?%5Fmethod=DELETE", &[]).expect(403, "overrides the method");
    site.call(&proxy, "ann", &format!("GET /todos?{}", "a&".repeat(1001)))
        .expect(403, "limit of 1000 parameters");
}

#[test]
fn forwarded_headers_count_only_from_a_trusted_proxy() {
    let policy = r#"permit (principal, action, resource) when { ip(context.request.address).isInRange(ip("10.0.0.0/8")) };"#;
    let site = Site::new(policy, "");
    let bearer = site.issuer.bearer("ann");
    let claims = [
        ("authorization", &*bearer),
        ("x-forwarded-for", "10.0.0.7"),
        ("x_forwarded_for", "10.0.0.7"),
        ("x-real-ip", "10.0.0.7"),
        ("forwarded", "for=10.0.0.7"),
        ("x-forwarded-uri", "/open"),
        ("x-forwarded-method", "GET"),
        ("x-forwarded-host", "other.example"),
        ("x-forwarded-proto", "https"),
    ];
    let (server, proxy) = site.serve();
    assert_eq!(proxy.raw("GET /todos", &claims).status, 403);
    assert_eq!(
        proxy.raw("GET /open", &claims[1..]).json()["headers"],
        json!({"host": "todo.example", "x-forwarded-for": "127.0.0.1", "x-forwarded-host": "todo.example", "x-forwarded-proto": "http"})
    );
    let asked = [claims[0], claims[1], claims[6], ("x-forwarded-uri", "/todos")];
    assert_eq!(server.raw("GET /forward-auth", &asked).status, 403);
    server.stop();

    site.configure(&format!("[enforcement]\ntrusted_proxies = ['127.0.0.1']\n{ISSUER}{ROUTES}"));
    let (server, proxy) = site.serve();
    let headers = proxy.raw("GET /todos", &claims).json()["headers"].take();
    assert_eq!(
        [&headers["x-forwarded-for"], &headers["x-forwarded-proto"]],
        ["10.0.0.7, 127.0.0.1", "https"]
    );
    assert_eq!(headers.get("x_forwarded_for"), None);
    assert_eq!(proxy.raw("GET /todos", &[claims[0], ("x-forwarded-for", "10.0.0.7, 192.0.2.1")]).status, 403);
    assert_eq!(server.raw("GET /forward-auth", &asked).status, 200);
    server.raw("GET /forward-auth", &[asked[2], ("x-forwarded-uri", "/open?a#&b")]).expect(403, "`#`");
    server.raw("GET /forward-auth", &asked[..3]).expect(403, "must send `X-Forwarded-Uri` once");
    server
        .raw("GET /forward-auth", &[&claims[..], &asked[3..]].concat())
        .expect(403, "must send `X-Forwarded-Uri` once");
}

#[test]
fn a_preflight_passes_when_enabled_and_nothing_else_passes_as_one() {
    let origin = ("origin", "https://app.example");
    let method = ("access-control-request-method", "PUT");
    let site = Site::new(MEMBERS, "");
    let (server, proxy) = site.serve();
    assert_eq!(proxy.raw("OPTIONS /todos", &[origin, method]).status, 401);
    server.stop();

    site.configure(&format!("[enforcement]\ncors_preflight = true\n{ISSUER}{ROUTES}"));
    let (_server, proxy) = site.serve();
    for (line, headers, status) in [
        ("GET /todos", &[origin, method][..], 401),
        ("OPTIONS /todos", &[origin], 401),
        ("OPTIONS /todos", &[method], 401),
        ("OPTIONS /todos", &[origin, method, ("authorization", "Bearer x")], 401),
        ("OPTIONS /todos", &[origin, method, ("cookie", "a=b")], 401),
        ("OPTIONS /todos", &[origin, method, ("content-length", "5")], 401),
        ("OPTIONS /todos", &[origin, method, ("content-length", "5"), ("connection", "content-length")], 401),
        ("OPTIONS /todos", &[origin, method, ("transfer-encoding", "chunked")], 401),
        ("OPTIONS /todos", &[origin, method, ("x-http-method-override", "PUT")], 403),
        ("OPTIONS /other", &[origin, method], 403),
        ("OPTIONS /todos", &[origin, method], 200),
    ] {
        assert_eq!(proxy.raw(line, headers).status, status, "{line} {headers:?}");
    }
    assert_eq!(site.upstream.seen().len(), 1);
}

#[test]
fn a_dry_run_lets_all_through_and_says_what_it_would_refuse() {
    let site = Site::new(MEMBERS, "[enforcement]\ndry_run = true");
    let (server, proxy) = site.serve();
    assert_eq!(
        site.call(&proxy, "bo", "GET /todos?password=hunter2").json()["headers"]["x-attrium-subject"],
        "bo"
    );
    for line in ["GET /todos", "GET /other", "GET /open/../todos"] {
        assert_eq!(
            proxy.raw(line, &[("x-attrium-subject", "ann")]).json()["headers"].get("x-attrium-subject"),
            None
        );
    }
    server.await_log("would refuse: the path has");
    for part in [
        "every request is let through",
        r#"outcome="denied" method="GET" path="/todos" subject="user::\"bo\"""#,
    ] {
        assert_contains(&server.log(), part);
    }
    assert!(!server.log().contains("hunter2"));
    assert_eq!(
        [server.metric("attrium_dry_run", &[]), server.metric("attrium_requests_total", &["no_route"])],
        [1.0, 1.0]
    );
}

#[test]
fn bodies_stream_both_ways_and_connections_to_the_upstream_are_reused() {
    let site = Site::new(MEMBERS, "");
    let (_server, proxy) = site.serve();
    let ports = [(); 5].map(|()| proxy.raw("GET /open", &[]).json()["port"].as_u64().unwrap());
    assert!(ports.windows(2).any(|pair| pair[0] == pair[1]), "{ports:?}");
    assert_eq!(proxy.send("POST", "/open", &[], vec![7; 5 << 20]).json()["length"], 5 << 20);
    assert_ne!(proxy.raw("HEAD /open", &[]).header("content-length"), "0");

    // Each piece comes back before the next is sent.
    let mut stream = proxy.open("GET /open/mirror", &[("transfer-encoding", "chunked")]);
    let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map(Result::unwrap);
    for piece in ["one", "two"] {
        write!(stream, "3\r\n{piece}\r\n").unwrap();
        assert!(lines.any(|line| line == piece));
    }
    assert!(proxy.try_send("GET", "/open/cut", &[], b"").is_err(), "a broken body passed for a whole one");
}

#[test]
fn no_upgrade_but_a_websocket_is_passed_on() {
    let site = Site::new(MEMBERS, "");
    let (_server, proxy) = site.serve();
    let h2c = [("connection", "upgrade, http2-settings"), ("upgrade", "h2c"), ("http2-settings", "")];
    let headers = proxy.raw("GET /open", &h2c).json()["headers"].take();
    assert!(h2c.iter().all(|(name, _)| headers.get(name).is_none()), "{headers}");
    assert_eq!(proxy.raw("CONNECT todo.example:80", &[]).status, 501);
    // A whole URL as the target chooses no other upstream.
    assert_eq!(proxy.raw("GET http://other.example/open/a", &[]).json()["target"], "/open/a");
}

#[test]
fn slow_peers_and_large_heads_meet_their_limits() {
    let mut site = Site::new(MEMBERS, "timeout = '1s'");
    let (server, proxy) = site.serve();
    let mut unfinished = std::net::TcpStream::connect(proxy.address()).unwrap();
    unfinished.write_all(b"GET /open HTTP/1.1\r\nHost: ").unwrap();

    assert_eq!(proxy.raw("GET /open", &[("x-large", &"x".repeat(60 << 10))]).status, 200);
    assert_eq!(proxy.raw("GET /open", &[("x-large", &"x".repeat(65 << 10))]).status, 431);
    assert_eq!(proxy.raw("GET /open", &[("x-many", "x"); 101]).status, 431);
    proxy.raw("GET /open/hold", &[]).expect(504, "did not answer in time");

    let mut trickle = proxy.open("POST /open", &[("content-length", "5000"), ("connection", "close")]);
    trickle.set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
    eventually("the trickle is answered", || {
        trickle.peek(&mut [0]).is_ok() || trickle.write_all(b"x").is_err()
    });
    Reply::read(trickle).expect(408, "less than 1 KiB");

    // A reader who takes nothing is dropped, and so is the stream behind them.
    let deaf = proxy.open("GET /todos/zeros?1000", &[("authorization", &site.issuer.bearer("ann"))]);
    for open in [1.0, 0.0] {
        eventually("the stream is watched, and then dropped", || {
            server.find_metric("attrium_streams", &[]) == Some(open)
        });
    }
    assert!(Reply::read(deaf).text.len() < 100 << 20);

    site.upstream.stop();
    proxy.raw("GET /open", &[]).expect(502, "the upstream gave no answer");
    assert_eq!(
        ["timeout", "error"].map(|cause| server.metric("attrium_upstream_failures_total", &[cause])),
        [1.0, 1.0]
    );
    assert_eq!(unfinished.read(&mut [0]).unwrap(), 0);
}

#[test]
fn sigterm_lets_a_proxied_request_finish() {
    let site = Site::new(MEMBERS, "");
    let (server, proxy) = site.serve();
    let held = proxy.open("GET /open/hold", &[]);
    eventually("the upstream has the request", || !site.upstream.seen().is_empty());
    server.signal(Signal::TERM);
    eventually("the proxy takes no more", || std::net::TcpStream::connect(proxy.address()).is_err());
    site.upstream.release();
    assert_eq!(Reply::read(held).status, 200);
    server.await_exit();
}

#[test]
#[ignore = "needs curl and openssl"]
fn tls_and_http2_reach_an_upstream_with_a_self_signed_certificate() {
    let inner = Site::new(MEMBERS, "tls = { certificate = 'made.pem', key = 'made.key' }");
    let make = |names: &str| {
        let words = format!(
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=todo -addext subjectAltName={names} -keyout made.key -out made.pem"
        );
        assert!(
            inner
                .project
                .outside("openssl", &words.split(' ').collect::<Vec<_>>())
                .output()
                .unwrap()
                .status
                .success()
        );
        std::fs::read(inner.project.path("made.pem")).unwrap()
    };
    let fetch = |trusted: Vec<u8>| {
        let (_inner, upstream) = inner.serve();
        let settings = format!(
            "upstream = '{}'\nca = 'ca.pem'\nlisten = '127.0.0.1:0'\n{}",
            upstream.url,
            Tls::CONFIG.replace("server", "proxy")
        );
        let outer = Project::new()
            .with("ca.pem", trusted)
            .with_config(&format!("[proxy]\n{settings}[[routes]]\npath = '/open'\npublic = true"));
        Tls::install(&outer);
        let server = outer.serve();
        let url = server.proxy().url + "/open";
        let curl = [
            "--cacert",
            "certificate.pem",
            "--http2",
            "-H",
            "cookie: a=1",
            "-H",
            "cookie: b=2",
            "-w",
            " %{http_version} %{http_code}",
            &url,
        ];
        String::from_utf8(outer.outside("curl", &curl).output().unwrap().stdout).unwrap()
    };
    let misnamed = make("DNS:other.example");
    assert_contains(&fetch(misnamed.clone()), " 2 502");
    let said = fetch(make("IP:127.0.0.1"));
    assert!(said.ends_with(" 2 200") && said.contains(r#""cookie":"a=1; b=2""#), "{said}");
    assert_contains(&fetch(misnamed), " 2 502");
}

#[test]
#[ignore = "needs Python"]
fn the_example_protects_its_service() {
    let project = Project::example("proxy");
    project.run(&["test", "."]).expect(0, "3 passed");
    let service = Server::start(
        project.outside("python", &[repository("examples/proxy/service.py").to_str().unwrap(), "0"]),
    );
    let read = |name: &str| std::fs::read_to_string(project.path(name)).unwrap();
    project.write("attrium.toml", read("attrium.toml").replace("http://127.0.0.1:3000", &service.url));
    let server = Server::start(project.command(&[
        "serve",
        ".",
        "--listen",
        "127.0.0.1:0",
        "--proxy-listen",
        "127.0.0.1:0",
    ]));
    let send = |user: &str, method, path| {
        let bearer = format!("Bearer {}", read(&format!("demo/{user}.jwt")).trim());
        server.proxy().send(
            method,
            path,
            &[("authorization", &bearer)],
            if method == "POST" { "Buy milk" } else { "" },
        )
    };
    let statuses = [
        ("bo", "POST", "/todos"),
        ("ann", "POST", "/todos"),
        ("ann", "DELETE", "/todos/2"),
        ("cy", "DELETE", "/todos/2"),
    ];
    assert_eq!(statuses.map(|(user, method, path)| send(user, method, path).status), [403, 201, 403, 200]);
    let listed = send("bo", "GET", "/todos").json();
    // The service refuses these at once and hangs up, and so does the proxy for Bo.
    let large = vec![0; 3 << 20];
    for (user, status) in [("ann", 400), ("bo", 403)].repeat(30) {
        let bearer = format!("Bearer {}", read(&format!("demo/{user}.jwt")).trim());
        assert_eq!(
            server.proxy().send("POST", "/todos", &[("authorization", &bearer)], &large).status,
            status
        );
    }
    assert_eq!([&listed["you"], &listed["todos"]["3"]["owner"]], ["bo", "ann@example.com"]);
}

#[test]
fn every_refusal_has_a_request_id_that_the_log_has_too() {
    let site = Site::new(MEMBERS, "[log]\nenabled = true");
    let (server, proxy) = site.serve();
    let bo = site.issuer.bearer("bo");
    let as_browser = [("authorization", &*bo), ("accept", "text/html")];
    let refusals = [
        (site.call(&proxy, "bo", "GET /todos/1"), r#""decision":false"#),
        (proxy.raw("GET /todos/1", &as_browser), r#""decision":false"#),
        (proxy.raw("GET /todos/1?secret=1", &[]), r#""outcome":"unauthenticated""#),
        (proxy.raw("GET /other", &[("x-request-id", "the-client-s")]), r#""outcome":"no_route""#),
        (site.call(&proxy, "ann", "GET /todos/../x"), r#""outcome":"ambiguous""#),
        (proxy.raw("GET /todos/1", &[("host", "twice.example")]), r#""outcome":"ambiguous""#),
    ];
    server.stop();
    assert_eq!(refusals[3].0.header("x-request-id"), "the-client-s");
    refusals[1].0.expect(403, refusals[1].0.header("x-request-id"));
    for (refusal, logged) in refusals {
        let found = site.project.run(&["log", "search", ".", "--request-id", refusal.header("x-request-id")]);
        assert_eq!(found.expect(0, logged).stdout.lines().count(), 1);
        assert!(!found.stdout.contains("secret"));
    }
}

#[test]
fn no_client_can_set_the_time_that_rules_see() {
    let no_deleting = r#"forbid (principal, action, resource)
        when { context.__now > datetime("2020-01-01") && context.request.method == "DELETE" };"#;
    let site = Site::new(&format!("{MEMBERS} {no_deleting}"), "");
    let (_server, proxy) = site.serve();
    let past = "2019-01-01T00:00:00Z";
    let token = site.issuer.bearer_with("ann", json!({"__now": past, "time": past}));
    let headers = [("authorization", &*token), ("__now", past), ("date", "Tue, 01 Jan 2019 00:00:00 GMT")];
    let status = |method| proxy.raw(&format!("{method} /todos/1?__now={past}&time={past}"), &headers).status;
    assert_eq!(status("GET"), 200);
    assert_eq!(status("DELETE"), 403);
}
