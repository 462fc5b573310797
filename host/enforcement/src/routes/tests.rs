use serde_json::{Value, json};

use super::*;

fn routes(routes: Value) -> Result<Routes, String> {
    Routes::new(serde_json::from_value(routes).map_err(|error| error.to_string())?)
        .map_err(|error| error.to_string())
}

fn map(routes: &Routes, request: &str) -> String {
    let (method, url) = request.split_once(' ').unwrap();
    let (host, path) = url.split_at(url.find('/').filter(|_| routes.has_hosts()).unwrap_or(0));
    match routes.map(host, method, path).map(|mapping| mapping.mapped) {
        Ok(Mapped::Ask { action, resource }) => {
            format!("{action} {} {}", resource.type_name(), resource.id())
        }
        Ok(other) => format!("{other:?}"),
        Err(Invalid(cause)) => cause,
    }
}

#[test]
fn the_most_specific_route_is_taken_in_any_order() {
    let mut all = vec![
        json!({"path": "/{*rest}", "public": true, "method": "get"}),
        json!({"path": "/todos", "method": ["GET", "POST"]}),
        json!({"path": "/todos/{id}", "action": "touch", "resource": {"type": "todo", "id": "{id}"}}),
        json!({"path": "/todos/{id}", "method": "GET", "action": "read", "resource": {"type": "todo", "id": "{id}"}}),
        json!({"path": "/todos/{id}:close", "action": "close", "resource": {"type": "todo", "id": "{id}"}}),
        json!({"path": "/todos/mine", "method": "GET"}),
        json!({"path": "/todos/mine", "method": "HEAD", "public": true}),
        json!({"path": "/files/{team}/{*name}", "action": "{team}", "resource": {"type": "file", "id": "{team}/{name}"}}),
    ];
    for _ in 0..all.len() * 2 {
        all.rotate_left(1);
        all.swap(0, 3);
        let routes = routes(all.clone().into()).unwrap();
        for (request, mapped) in [
            ("GET /", "Public"),
            ("POST /", "NoRoute"),
            ("POST /todos", "POST route /todos"),
            ("HEAD /todos", "GET route /todos"),
            ("GET /%74odos/a%20%C3%A9%3F", "read todo a é?"),
            ("PUT /todos/{id}", "touch todo {id}"),
            ("PUT /todos/100%25", "touch todo 100%"),
            ("PUT /todos/mine", "touch todo mine"),
            ("PUT /todos/7:close", "close todo 7"),
            ("PUT /todos/7/", "NoRoute"),
            ("GET /todos/mine", "GET route /todos/mine"),
            ("HEAD /todos/mine", "Public"),
            ("GET /files/a/B/c.txt", "a file a/B/c.txt"),
            ("GET /files/a", "a file a/"),
            ("GET /.well-known/a..b", "Public"),
        ] {
            assert_eq!(map(&routes, request), mapped, "{request}");
        }
    }
}

#[test]
fn a_request_that_a_server_could_read_as_another_is_refused() {
    let routes = routes(json!([
        {"path": "/{*rest}", "public": true},
        {"path": "/users"},
        {"path": "/both"},
        {"path": "/both/"},
        {"path": "/queues/{host}/{name}", "opaque": "host", "resource": {"type": "queue", "id": "{host}"}},
    ]))
    .unwrap();
    let dots = [
        "..",
        ".",
        "%2e%2E",
        ".%2e",
        "..;x",
        "..%20",
        "...",
        "%252e%252e",
        "%EF%BC%8E%EF%BC%8E",
        "..%2fa",
        "a%5c..",
        "..%3F",
    ];
    for segment in dots {
        for path in [format!("GET /open/{segment}/users"), format!("GET /queues/{segment}/jobs")] {
            assert_eq!(map(&routes, &path), "the path has a `.` or `..` segment", "{path}");
        }
    }
    for (request, cause) in [
        ("get /users", "upper case"),
        ("GET users", "begin with a slash"),
        ("GET //users", "empty segment"),
        (r"GET /a\b", "backslash"),
        ("GET /users#a", "`#`"),
        ("GET /users%00", "control character"),
        ("GET /%c0%ae", "not UTF-8"),
        ("GET /%u002e", "hexadecimal"),
        ("GET /a%2Fb", "encoded slash"),
        ("GET /users;a", "encoded slash"),
        ("GET /%2575sers", "second encoding"),
        ("GET /queues/a/%2F", "encoded slash"),
        ("GET /USERS", "another route's"),
        ("GET /u%C5%BFers", "another route's"),
        ("GET /users/", "another route's"),
    ] {
        assert!(map(&routes, request).contains(cause), "{request}: {}", map(&routes, request));
    }
    assert_eq!(map(&routes, "GET /queues/%2F/jobs"), "GET queue /");
    assert_eq!(
        [map(&routes, "GET /both"), map(&routes, "GET /both/")],
        ["GET route /both", "GET route /both/"]
    );
}

#[test]
fn a_faulty_route_says_what_to_write() {
    for (route, cause) in [
        (json!({"path": "todos"}), "begin with a slash"),
        (json!({"path": "/todos/:id"}), "write `{name}`"),
        (json!({"path": "/todos/*"}), "write `{name}`"),
        (json!({"path": "/{a}{b}"}), "write `{name}`"),
        (json!({"path": "/{*a}/b"}), "nothing can follow"),
        (json!({"path": "/{a}/{a}"}), "two parameters"),
        (json!({"path": "/a?b=c"}), "no query"),
        (json!({"path": "/a", "action": "{b}"}), "no parameter `{b}`"),
        (json!({"path": "/a", "opaque": ["b"]}), "no parameter `{b}`"),
        (json!({"path": "/a", "method": "GET, POST"}), "or a list"),
        (json!({"path": "/a", "method": "*"}), "left out, it is any"),
        (json!({"path": "/a", "method": []}), "at least one"),
        (json!({"path": "/a", "public": true, "action": "read"}), "public route"),
        (json!({"path": "/first/{other}"}), "the earlier route `/first/{id}` takes the same requests"),
    ] {
        let error = routes(json!([{"path": "/first/{id}"}, route])).unwrap_err();
        assert!(error.contains(cause), "{route}: {error}");
    }
}

#[test]
fn the_host_counts_before_the_path_in_any_spelling() {
    let routes = routes(json!([
        {"path": "/docs/{*rest}", "public": true},
        {"path": "/{*rest}", "host": "*.example.com", "action": "any"},
        {"path": "/{*rest}", "host": "*.eu.example.com", "action": "europe"},
        {"path": "/{*rest}", "host": ["Admin.example.com", "[::1]"], "action": "admin"},
        {"path": "/docs/secret", "host": "other.test", "action": "secret"},
    ]))
    .unwrap();
    for (request, mapped) in [
        ("GET example.com/docs/a", "Public"),
        ("GET badexample.com/a", "NoRoute"),
        ("GET a.b.example.com/docs/a", "any route *.example.com/{*rest}"),
        ("GET a.eu.example.com/a", "europe route *.eu.example.com/{*rest}"),
        ("GET ADMIN.example.com.:8443/docs/a", "admin route admin.example.com/{*rest}"),
        ("GET [::1]:80/a", "admin route [::1]/{*rest}"),
        ("GET other.test/docs/a", "Public"),
        ("GET other.test/docs/SECRET", "but for its case or a trailing slash, the path is another route's"),
    ] {
        assert_eq!(map(&routes, request), mapped, "{request}");
    }
    for host in
        ["", "admin.example.com..", "a@admin.example.com", "admin.example.com:x", "%61dmin.example.com"]
    {
        assert!(map(&routes, &format!("GET {host}/docs/a")).contains("names no plain one"), "{host}");
    }
}

#[test]
fn a_host_with_a_port_or_a_scheme_is_refused_and_so_is_the_same_host_twice() {
    for host in ["a.test:80", "https://a.test", "a.*.test", "*", "bücher.test"] {
        assert!(routes(json!([{"path": "/", "host": host}])).unwrap_err().contains("is no host"), "{host}");
    }
    let twice = json!([{"path": "/", "host": "a.test"}, {"path": "/", "host": ["b.test", "A.test"]}]);
    assert!(routes(twice).unwrap_err().contains("takes the same requests"));
}
