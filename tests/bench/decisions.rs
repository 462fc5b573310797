//! Decisions a second on the todo policy: each server on one core, and wrk on the other.

use serde_json::{Value, json};

use crate::cerbos::{self, Cerbos};
use crate::harness::{Client, Project, Server};

const USERS: usize = 1000;
const ROLES: [&str; 4] = ["viewer", "editor", "admin", "evil_genius"];
const ACTIONS: [&str; 5] =
    ["can_read_user", "can_read_todos", "can_create_todo", "can_update_todo", "can_delete_todo"];
/// The servers take turns, so that a slow spell of the machine falls on all. The median counts.
const TURNS: usize = 5;

/// Each request names a todo that no other does, where `%s` stands.
struct Target {
    name: String,
    client: Client,
    pid: u32,
    path: &'static str,
    bodies: Vec<String>,
}

/// Every user does every action, on a todo of their own and on another's.
fn cases() -> impl Iterator<Item = (String, &'static str, Value, &'static str, Value)> {
    (0..USERS * ACTIONS.len() * 2).map(|n| {
        let (user, action, other) = (n % USERS, (n / USERS + n) % ACTIONS.len(), n / (USERS * ACTIONS.len()));
        let owner = json!({"ownerID": email((user + other) % USERS)});
        (format!("u{user}"), ROLES[user % ROLES.len()], email(user).into(), ACTIONS[action], owner)
    })
}

fn email(user: usize) -> String {
    format!("u{user}@example.com")
}

fn authzen(name: &str, server: &Server) -> Target {
    let body = |(id, _, _, action, todo)| {
        let resource = json!({"type": "todo", "id": "%s", "properties": todo});
        json!({"subject": {"type": "user", "id": id}, "action": {"name": action}, "resource": resource})
            .to_string()
    };
    let (client, pid) = (server.client.clone(), server.pid().as_raw_nonzero().get().cast_unsigned());
    Target {
        name: name.into(),
        client,
        pid,
        path: "/access/v1/evaluation",
        bodies: cases().map(body).collect(),
    }
}

/// Cerbos keeps no attributes, so its requests carry them. It is asked through its own API.
fn native(cerbos: &Cerbos) -> Target {
    let body = |(id, role, email, action, todo)| {
        let resource = json!({"actions": [action], "resource": {"kind": "todo", "id": "%s", "attr": todo}});
        json!({"principal": {"id": id, "roles": [role], "attr": {"email": email}}, "resources": [resource]})
            .to_string()
    };
    let (name, client) = (format!("Cerbos {}", cerbos::VERSION), cerbos.client.clone());
    Target {
        name,
        client,
        pid: cerbos.child.id(),
        path: "/api/check/resources",
        bodies: cases().map(body).collect(),
    }
}

impl Target {
    /// Sends each case once, which also warms the server.
    fn answers(&self) -> Vec<bool> {
        let answer = |(n, body): (usize, &String)| {
            let body = body.replace("%s", &format!("warm-{n}"));
            let reply = self.client.send("POST", self.path, &[("content-type", "application/json")], body);
            reply.expect(200, "").text == r#"{"decision":true}"# || reply.text.contains("EFFECT_ALLOW")
        };
        self.bodies.iter().enumerate().map(answer).collect()
    }

    /// Requests a second, and the 99th percentile in milliseconds.
    fn load(&self, turn: usize) -> (f64, f64) {
        let project = Project::new().with("bodies", self.bodies.join("\n"));
        crate::load(&project, &format!("{}{}", self.client.url, self.path), &turn.to_string())
    }
}

pub fn run() {
    let user = |n| json!({"type": "user", "id": format!("u{n}"), "properties": {"email": email(n), "roles": [ROLES[n % ROLES.len()]]}});
    let projects = ["todo", "todo-rust"]
        .map(|example| Project::example(example).with_data((0..USERS).map(user).collect()));
    // Compiled code is cached first, as on any start but the very first.
    projects[1].run(&["check", "."]).expect(0, "is valid");
    let [cedar, rust] = [0, 1].map(|at| crate::serve_on_one_core(&projects[at]));
    let itself = std::env::current_exe().unwrap();
    let bare = Server::start(crate::on_server_core(&projects[0], &[itself.to_str().unwrap(), "baseline"]));
    let cerbos = Cerbos::start();
    let targets = [
        native(&cerbos),
        authzen("Attrium, Cedar", &cedar),
        authzen("Attrium, Rust", &rust),
        authzen("axum, parsing only", &bare),
    ];

    let answers = targets.each_ref().map(Target::answers);
    assert!(answers[0].contains(&true) && answers[0].contains(&false));
    assert!(answers[1] == answers[0] && answers[2] == answers[0], "the servers disagree");
    let turns: Vec<_> = (0..TURNS).map(|turn| targets.each_ref().map(|target| target.load(turn))).collect();
    for server in [&cedar, &rust] {
        assert_eq!(server.metric("attrium_decision_faults_total", &[]), 0.0);
    }

    let median =
        |at: usize, figure: fn((f64, f64)) -> f64| crate::median(turns.iter().map(|turn| figure(turn[at])));
    let rate = |at| median(at, |figures| figures.0);
    println!(
        "| server | decisions a second | × Cerbos | of parsing only | 99th percentile | peak memory |\n|---|--:|--:|--:|--:|--:|"
    );
    for (at, Target { name, pid, .. }) in targets.iter().enumerate() {
        let (times, share) = (rate(at) / rate(0), 100.0 * rate(at) / rate(3));
        let (p99, memory) = (median(at, |figures| figures.1), crate::mebibytes(pid, "VmHWM"));
        println!("| {name} | {:.0} | {times:.1} | {share:.0}% | {p99:.2} ms | {memory:.0} MiB |", rate(at));
    }
}
