//! Decisions and writes with the authority far away, and with a relay nearby.

use std::time::Duration;

use serde_json::json;

use crate::harness::{Project, Server, Wire};
use crate::{median, milliseconds};

/// The round trips that Shitamichi and Sasaki measured within a region and between two.
const NEAR: u64 = 20;
const FAR: u64 = 458;
const USERS: usize = 9;

fn project(settings: &str) -> Project {
    let users = (0..3 * USERS)
        .map(|id| json!({"type": "user", "id": id.to_string(), "properties": {"role": "admin"}}));
    Project::cedar(r#"permit (principal, action, resource) when { principal.role == "admin" };"#)
        .with_data(users.collect())
        .with_config(settings)
}

/// Sidecars behind a relay, on a near wire, with the relay on a far one.
fn region(project: &Project, authority: &Server) -> (Server, [Server; 2]) {
    let relay = project.relay(&Wire::to(authority).with_round_trip(FAR).url);
    let near = Wire::to(&relay).with_round_trip(NEAR);
    (relay, [(); 2].map(|()| project.sidecar(&near.url)))
}

pub fn run() {
    println!("| with the authority at {FAR} ms | median | far round trips |\n|---|--:|--:|");
    let project = project("");
    let authority = project.authority();
    let (_relay, [first, second]) = region(&project, &authority);
    let direct = project.sidecar(&Wire::to(&authority).with_round_trip(FAR).url);
    let row = |name, block: usize, work: &dyn Fn(&str)| {
        let time =
            median((block * USERS..).take(USERS).map(|id| milliseconds(|| work(&format!("user/{id}")))));
        println!("| {name} | {time:.1} ms | {:.2} |", time / FAR as f64);
    };
    let decide = |sidecar: &Server, user: &str| assert!(sidecar.permits(user, "read", "doc/1"));
    let write = |user: &str| authority.put(user, json!({"role": "admin", "step": 1}));
    row("a first decision, with no relay", 0, &|user| decide(&direct, user));
    row("the next one there", 0, &|user| decide(&direct, user));
    row("a first decision behind the relay", 1, &|user| decide(&first, user));
    row("the next one there", 1, &|user| decide(&first, user));
    row("a first decision at a second sidecar behind it", 1, &|user| decide(&second, user));
    row("a write that no one far away holds", 2, &write);
    row("a write that a far sidecar holds", 0, &write);
    row("a write that sidecars behind the relay hold", 1, &write);

    println!(
        "\n| lease | in far round trips | time that a sidecar behind the relay is ready |\n|--:|--:|--:|"
    );
    for lease in [750, 1000, 1500, 2000, 4000] {
        let project = self::project(&format!("consistency.lease = '{lease}ms'"));
        let authority = project.authority();
        let far = Wire::to(&authority).with_round_trip(FAR);
        let relay = Server::start(project.command(&[
            "authority",
            ".",
            "--listen",
            "127.0.0.1:0",
            "--upstream",
            &far.url,
        ]));
        let sidecar = project.sidecar_unready(&Wire::to(&relay).with_round_trip(NEAR).url);
        std::thread::sleep(Duration::from_secs(3));
        let is_ready = |_: &u32| {
            std::thread::sleep(Duration::from_millis(10));
            sidecar.get("/readyz").status == 200
        };
        println!(
            "| {lease} ms | {:.1} | {:.1}% |",
            f64::from(lease) / FAR as f64,
            (0..1000).filter(is_ready).count() as f64 / 10.0
        );
    }
}
