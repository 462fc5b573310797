//! More connections than there are files for, and the Unix socket.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use serde_json::json;

use crate::harness::{Project, Server, assert_contains, eventually, request};

const POLICY: &str = "permit (principal, action, resource); forbid (principal, action, resource) when { principal has barred };";

#[test]
fn idle_connections_give_way_and_leave_files_for_the_log_and_the_authority() {
    let project = Project::cedar(POLICY).with_config("log.enabled = true");
    let mut authority = project.authority();
    let wire = crate::harness::Wire::to(&authority);
    let script = r#"ulimit -n 200; exec "$0" serve . --listen 127.0.0.1:0 --authority "$1""#;
    let sidecar =
        Server::start(project.program("sh", &["-c", script, env!("CARGO_BIN_EXE_attrium"), &wire.url]));
    sidecar.await_readiness(200);
    let connect = |n: usize| {
        let mut stream = TcpStream::connect(sidecar.address()).unwrap();
        // Half of them ask once, and so would be kept for minutes.
        if n.is_multiple_of(2) {
            stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
            assert!(stream.read(&mut [0; 512]).unwrap() > 0);
        }
        stream
    };
    let _idle = Vec::from_iter((0..500).map(connect));
    sidecar.raw("GET /healthz", &[("connection", "close")]).expect(200, "ok");

    authority.kill();
    let authority = project.authority();
    wire.lead_to(&authority);
    authority.put("user/bo", json!({"barred": true}));
    eventually("it has reconnected", || sidecar.permits("user/ann", "read", "doc/1"));
    assert!(!sidecar.permits("user/bo", "read", "doc/1"));
    assert_eq!(sidecar.metric("attrium_log_blocked", &[]), 0.0);
    assert!(!sidecar.log().contains("cannot accept"));
}

#[test]
fn a_unix_socket_serves_as_the_port_does_and_outlives_no_server() {
    let project = Project::cedar(POLICY)
        .with_config("server.socket = 'api.sock'")
        .with_variable("ATTRIUM_API_TOKEN", Some("secret"));
    let ask = |subject: &str, token: &str| {
        let body = request(subject, "read", "doc/1").to_string();
        let mut stream = UnixStream::connect(project.path("api.sock")).unwrap();
        let head = format!(
            "POST /access/v1/evaluation HTTP/1.1\r\nHost: a\r\nConnection: close\r\nAuthorization: Bearer {token}"
        );
        write!(
            stream,
            "{head}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    let mut server = project.serve();
    server.put("user/bo", json!({"barred": true}));
    assert_contains(&ask("user/ann", "secret"), r#"{"decision":true}"#);
    assert_contains(&ask("user/bo", "secret"), r#"{"decision":false}"#);
    assert_contains(&ask("user/ann", "wrong"), "401 Unauthorized");
    project.run(&["serve", ".", "--listen", "127.0.0.1:0", "--state", "other"]).expect(1, "cannot listen on");

    server.kill();
    let server = project.serve();
    assert_contains(&ask("user/ann", "secret"), r#"{"decision":true}"#);
    server.stop();
    assert!(!project.path("api.sock").exists());
}
