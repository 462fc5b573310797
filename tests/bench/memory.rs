//! A million entities through a 64 MiB cache: the process's memory, and every decision checked.

use std::time::Instant;

use serde_json::{Value, json};

use crate::harness::{Project, request};

const ENTITIES: usize = 1_000_000;
const LIMIT_MIB: f64 = 64.0;

pub fn run() {
    let user = |n: usize| {
        let roles = [if n.is_multiple_of(3) { "editor" } else { "viewer" }];
        json!({"type": "user", "id": format!("u{n}"), "properties": {"email": format!("u{n}@example.com"), "roles": roles}}).to_string()
    };
    let data = format!("[{}]", (0..ENTITIES).map(user).collect::<Vec<_>>().join(",\n"));
    let project = Project::example("todo")
        .with("data/entities.json", data)
        .with_config(&format!("cache.size = '{LIMIT_MIB}MiB'\npolicies.require_tests = false"));
    let began = Instant::now();
    let server = project.serve();
    println!("Seeded and ready in {:.1} s.\n", began.elapsed().as_secs_f64());

    let resident = || crate::mebibytes(server.pid().as_raw_nonzero(), "VmRSS");
    let idle = resident();
    println!(
        "| entities read | resident memory | growth, as a share of the limit |\n|--:|--:|--:|\n| 0 | {idle:.0} MiB | |"
    );
    for first in (0..ENTITIES).step_by(1000) {
        let mut batch = request("user/unused", "can_create_todo", "todo/1");
        batch["evaluations"] = (first..first + 1000)
            .map(|n| json!({"subject": {"type": "user", "id": format!("u{n}")}}))
            .collect();
        let expected =
            Value::from_iter((first..first + 1000).map(|n| json!({"decision": n.is_multiple_of(3)})));
        assert!(
            server.ask("evaluations", batch).json()["evaluations"] == expected,
            "a wrong decision from u{first} on"
        );
        if [ENTITIES / 10, ENTITIES / 2, ENTITIES].contains(&(first + 1000)) {
            println!("| {} | {:.0} MiB | {:.2} |", first + 1000, resident(), (resident() - idle) / LIMIT_MIB);
        }
    }
}
