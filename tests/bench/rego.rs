//! The todo policy in Rego, in OPA and in Attrium, with one `data.json` for both.

use serde_json::Value;

use crate::decisions::{Target, properties_of};
use crate::harness::{Client, Opa, Project, request};

const DATA_PATH: &str = "/v1/data/authz/allow";
const MILLION: usize = 1_000_000;

pub fn project(users: usize) -> Project {
    let members = Vec::from_iter((0..users).map(|user| format!(r#""u{user}":{}"#, properties_of(user))));
    let project = Project::example("todo-rego");
    for folder in ["tests", "data"] {
        std::fs::remove_dir_all(project.path(folder)).unwrap();
    }
    // Compiled code is cached first, as on any start but the very first.
    project.run(&["check", "."]).expect(0, "is valid");
    project.with("data/data.json", format!(r#"{{"user":{{{}}}}}"#, members.join(",\n")))
}

pub fn opa_on_one_core(project: &Project) -> Opa {
    Opa::start_through(project, &["taskset", "--cpu-list", "0"], &["policies", "data"])
}

/// The same requests, for the data API.
pub fn by_data_api(target: Target) -> Target {
    let bodies = target.bodies.iter().map(|body| format!(r#"{{"input":{body}}}"#)).collect();
    Target { path: DATA_PATH, bodies, ..target }
}

/// The same requests, for OPA.
pub fn at_opa(opa: &Opa, target: Target) -> Target {
    Target {
        name: "OPA 1.17".into(),
        client: opa.client.clone(),
        pid: opa.process.pid(),
        ..by_data_api(target)
    }
}

/// Asks about each of a million users once, and checks every answer. Returns the server's peak memory in MiB.
fn peak_after_everyone(client: &Client, pid: impl std::fmt::Display) -> f64 {
    const CALLERS: usize = 8;
    let ask = |first| {
        for user in (first..MILLION).step_by(CALLERS) {
            let asked = request(&format!("user/u{user}"), "can_create_todo", "todo/1");
            let may_create = ["editor", "admin"].map(Value::from).contains(&properties_of(user)["roles"][0]);
            assert_eq!(client.query("authz/allow", &asked).json()["result"], may_create);
        }
    };
    std::thread::scope(|scope| {
        for first in 0..CALLERS {
            scope.spawn(move || ask(first));
        }
    });
    crate::mebibytes(pid, "VmHWM")
}

pub fn memory() {
    let project = project(MILLION);
    let opa = opa_on_one_core(&project);
    let of_opa = peak_after_everyone(&opa, opa.process.pid());
    drop(opa);
    println!("| server | peak memory | of OPA's |\n|---|--:|--:|\n| OPA 1.17 | {of_opa:.0} MiB | 1.000 |");
    for (name, settings) in [("the default cache", ""), ("a cache of 16 MiB", "cache.size = '16MiB'")] {
        project.write("attrium.toml", settings);
        std::fs::remove_dir_all(project.path(".attrium")).ok();
        let server = crate::serve_on_one_core(&project);
        let own = peak_after_everyone(&server, server.pid().as_raw_nonzero());
        println!("| Attrium, with {name} | {own:.0} MiB | {:.3} |", own / of_opa);
    }
}
