//! Memory when too much comes at once, and while many rules are swapped under load.

use std::net::TcpStream;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};

use crate::decisions::{self, Target, authzen};
use crate::harness::{ADMIN_TOKEN, Project, Server, entity, request};
use crate::lengths;

fn memory(server: &Server, field: &str) -> f64 {
    crate::mebibytes(server.pid().as_raw_nonzero(), field)
}

/// Sends one request from many threads at once, and prints how that went.
fn flood(name: &str, count: usize, server: &Server, send: impl Fn(usize) -> u16 + Sync) {
    let idle = memory(server, "VmRSS");
    let send = &send;
    let statuses = std::thread::scope(|scope| {
        let senders = Vec::from_iter((0..count).map(|n| scope.spawn(move || send(n))));
        Vec::from_iter(senders.into_iter().map(|sender| sender.join().unwrap()))
    });
    let shed = statuses.iter().filter(|status| **status == 503).count();
    assert!(shed < count && statuses.iter().all(|status| [200, 201, 503].contains(status)), "{statuses:?}");
    println!(
        "| {count} {name} | {} | {shed} | {idle:.0} MiB | {:.0} MiB |",
        count - shed,
        memory(server, "VmHWM")
    );
}

pub fn run() {
    println!("| at once | answered | shed | memory before | peak memory |\n|---|--:|--:|--:|--:|");
    let small_objects = json!({"list": vec![json!({"a": 1}); 110]});
    let mut with_contexts = request("user/u1", "can_create_todo", "todo/1");
    with_contexts["evaluations"] = json!(vec![json!({"context": small_objects}); 1000]);
    let mut with_properties = request("user/u1", "can_create_todo", "todo/1");
    let todo = json!({"type": "todo", "id": "1", "properties": small_objects});
    with_properties["evaluations"] = json!(vec![json!({"resource": todo}); 1000]);
    let project = decisions::project("todo");
    drop(project.serve());
    for (place, batch) in [("contexts", with_contexts), ("properties", with_properties)] {
        let server = project.serve();
        let text = batch.to_string();
        let name = format!("batches of {} KiB, with small objects in their {place}", text.len() >> 10);
        flood(&name, 100, &server, |_| server.ask("evaluations", &text).status);
    }

    let empty = Project::new();
    let authority = empty.authority();
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let headers = [("authorization", &*bearer), ("content-type", "application/scim+json")];
    let make_user = |n: usize| {
        let user =
            json!({"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"], "userName": n.to_string()});
        let made = authority.send("POST", "/scim/v2/Users", &headers, user.to_string());
        let id = made.expect(201, "").text.parse::<Value>().unwrap()["id"].take();
        json!({"value": id, "display": "x".repeat(95)})
    };
    // A hundred users are listed again and again.
    let users = Vec::from_iter((0..100).map(make_user));
    let members = Vec::from_iter(users.iter().cycle().take(100_000));
    let group = json!({"schemas": ["urn:ietf:params:scim:schemas:core:2.0:Group"], "displayName": "@", "members": members});
    let text = group.to_string();
    flood(&format!("SCIM groups of {} MiB", text.len() >> 20), 30, &authority, |n| {
        authority.send("POST", "/scim/v2/Groups", &headers, text.replacen('@', &n.to_string(), 1)).status
    });

    let server = project.serve();
    let before = memory(&server, "VmRSS");
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let idle = Vec::from_iter((0..12_000).map(|_| TcpStream::connect(server.address()).unwrap()));
    server.raw("GET /healthz", &[("connection", "close")]).expect(200, "ok");
    println!(
        "| {} idle connections | | | {before:.0} MiB | {:.0} MiB |",
        idle.len(),
        memory(&server, "VmHWM")
    );
    drop((idle, server));

    let cache = tempfile::tempdir().unwrap();
    let project = project.with_variable("XDG_CACHE_HOME", cache.path().to_str());
    println!("\n| start | time to ready | peak memory | memory three seconds later |\n|---|--:|--:|--:|");
    for name in ["the first, which compiles", "a later one"] {
        let began = std::time::Instant::now();
        let server = project.serve();
        let took = began.elapsed().as_secs_f64();
        std::thread::sleep(Duration::from_secs(3));
        println!(
            "| {name} | {took:.2} s | {:.0} MiB | {:.0} MiB |",
            memory(&server, "VmHWM"),
            memory(&server, "VmRSS")
        );
    }
}

pub fn swaps() {
    let (project, requests) =
        lengths::rules(10_000, r#"principal == user::"u@", action == Action::"read", resource)"#);
    let rules = std::fs::read_to_string(project.path("policies/main.cedar")).unwrap();
    drop(project.serve());
    let server = project.serve();
    let with_own_id = |mut request: Value| {
        request["resource"] = entity("doc/%s");
        request.to_string()
    };
    let target = Target { bodies: requests.into_iter().map(with_own_id).collect(), ..authzen("", &server) };
    println!(
        "| with 10,000 rules | decisions a second | 99th percentile | instances | peak memory so far |\n|---|--:|--:|--:|--:|"
    );
    let measure = |name, turn| {
        let (rate, p99) = target.load(turn);
        let instances = server.metric("attrium_policy_instances", &[]);
        println!("| {name} | {rate:.0} | {p99:.2} ms | {instances} | {:.0} MiB |", memory(&server, "VmHWM"));
    };
    measure("from the start", 0);
    measure("steady", 1);
    project.write("policies/main.cedar", format!("{rules}// Changed."));
    measure("during a swap", 2);
    server.await_log("the changed policies are in force");
    measure("after it", 3);
    assert_eq!(server.metric("attrium_decision_faults_total", &[]), 0.0);
}
