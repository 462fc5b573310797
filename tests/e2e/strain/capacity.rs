//! Too many requests, and a full disk.

use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::json;

use crate::harness::{Project, Server, Wire, eventually, request};

#[test]
fn past_capacity_a_request_is_refused_at_once_and_later_ones_are_taken_again() {
    let project = Project::example("todo")
        .with_config("server.concurrency = 2\nconsistency = {timeout = '60s', lease = '5m'}");
    let authority = project.authority();
    let wire = Wire::to(&authority);
    let sidecar = project.sidecar(&wire.url);
    let cold = request("user/ann", "can_create_todo", "todo/1");
    let warm = request("user/ann", "can_read_todos", "todo/1");
    wire.stall(true);
    std::thread::scope(|scope| {
        let callers = [(); 5].map(|()| scope.spawn(|| sidecar.ask("evaluation", &cold).status));
        eventually("three are refused while two wait", || {
            callers.iter().filter(|caller| caller.is_finished()).count() == 3
        });
        sidecar.ask("evaluation", &warm).expect(503, "the limit of 2 requests");
        sidecar.get("/healthz").expect(200, "ok");
        wire.stall(false);
        let mut statuses = callers.map(|caller| caller.join().unwrap());
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 200, 503, 503, 503]);
    });
    assert!(sidecar.decides(&cold) && sidecar.metric("attrium_requests_shed_total", &[]) == 4.0);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_refuses_writes_and_loses_none_that_it_acknowledged() {
    let project = Project::cedar("permit (principal, action, resource) when { principal has filler };");
    let start = || {
        Server::start(project.program(
            "sh",
            &["-c", r#"trap '' XFSZ; exec "$0" serve . --listen 127.0.0.1:0"#, env!("CARGO_BIN_EXE_attrium")],
        ))
    };
    let mut server = start();
    let limit =
        |current| prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    let write = |user: usize| {
        server.entity("PUT", &format!("user/{user}"), json!({"filler": "x".repeat(20_000)})).status
    };
    limit(Some(1 << 20));
    let mut statuses = Vec::from_iter((0..120).map(write));
    assert!(
        statuses.contains(&201)
            && statuses.contains(&503)
            && statuses.iter().all(|status| [201, 503].contains(status)),
        "{statuses:?}"
    );
    let check = |server: &Server, statuses: &[u16]| {
        for (user, status) in statuses.iter().enumerate() {
            assert_eq!(
                server.permits(&format!("user/{user}"), "read", "doc/1"),
                *status == 201,
                "user {user}"
            );
        }
    };
    check(&server, &statuses);
    limit(None);
    statuses.push(write(120));
    assert_eq!(statuses[120], 201);
    server.kill();
    check(&start(), &statuses);
}
