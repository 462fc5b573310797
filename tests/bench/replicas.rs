//! What replicas cost a write, how soon sidecars fail over, and what a large fleet would need.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Postgres, Project, Server, eventually, request};
use crate::writes::{Fleet, TOKEN};
use crate::{mebibytes, median, milliseconds};

const LEASE_MS: f64 = 2000.0;

fn project(postgres: Option<&Postgres>) -> Project {
    let project = Project::cedar("permit (principal, action, resource) when { principal has step };");
    let project = project
        .with_config("consistency.predictor = 'push'")
        .with_variable("ATTRIUM_SIDECAR_TOKEN", Some(TOKEN));
    postgres.into_iter().fold(project, Project::on)
}

pub fn run() {
    println!(
        "| authorities | a write: median | 99th percentile | × SQLite | writes a second, from 32 writers |\n|---|--:|--:|--:|--:|"
    );
    let mut first = None;
    for count in 0..=3 {
        let postgres = (count > 0).then(Postgres::start);
        let project = project(postgres.as_ref());
        let replicas: Vec<Server> = (0..count.max(1)).map(|_| project.authority()).collect();
        for replica in &replicas {
            replica.put("user/0", json!({"step": 0}));
        }
        let _fleets: Vec<Fleet> = replicas.iter().map(|replica| Fleet::connect(replica, 10, 1)).collect();
        let times = crate::writes::milliseconds(&replicas[0], "user/0");
        let middle = times[times.len() / 2];
        let tail = times[times.len() * 99 / 100];
        let store = if count == 0 { "1 on SQLite".into() } else { format!("{count} on PostgreSQL") };
        println!(
            "| {store} | {middle:.1} ms | {tail:.1} ms | {:.1} | {} |",
            middle / *first.get_or_insert(middle),
            rate(&replicas)
        );
    }

    println!(
        "\n| the sidecar's replica is | deciding again after: median | longest | longest, of a lease |\n|---|--:|--:|--:|"
    );
    for (event, signal) in [("killed", Signal::KILL), ("paused", Signal::STOP)] {
        let postgres = Postgres::start();
        let project = project(Some(&postgres));
        let times: Vec<f64> = (0..5).map(|_| failover(&project, signal)).collect();
        let longest = times.iter().copied().fold(0.0, f64::max);
        println!(
            "| {event} | {:.0} ms | {longest:.0} ms | {:.2} |",
            median(times.into_iter()),
            longest / LEASE_MS
        );
    }
}

fn rate(replicas: &[Server]) -> u32 {
    let count = &AtomicU32::new(0);
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for replica in replicas.iter().cycle().take(32) {
            let client = crate::harness::Client::new(&replica.url);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    client.put(&format!("user/w{}", count.fetch_add(1, Relaxed)), json!({"step": 0}));
                }
            });
        }
        std::thread::sleep(Duration::from_secs(4));
        is_over.store(true, Relaxed);
        count.load(Relaxed) / 4
    })
}

/// The time until a decision that needs the authority is made.
fn failover(project: &Project, signal: Signal) -> f64 {
    let replicas = [(); 2].map(|()| project.authority());
    for replica in &replicas {
        replica.put("user/ann", json!({"step": 0}));
    }
    let sidecar = project.sidecar(&format!("{},{}", replicas[0].url, replicas[1].url));
    replicas.iter().find(|replica| replica.metric("attrium_sidecars", &[]) == 1.0).unwrap().signal(signal);
    milliseconds(|| {
        eventually("it decides", || {
            sidecar.ask("evaluation", request("user/ann", "read", "doc/1")).json()["decision"] == true
        })
    })
}

pub fn sizing() {
    const ENTITIES: u32 = 1_000_000;
    let postgres = Postgres::start();
    let row =
        |n| format!("{n},0,u{n}@example.com,Department {},\"[\"\"viewer\"\",\"\"editor\"\"]\"\n", n % 80);
    let project = project(Some(&postgres)).with(
        "users.csv",
        format!("id,step,email,unit,roles\n{}", String::from_iter((0..ENTITIES).map(row))),
    );
    let loader = project.authority();
    let import =
        milliseconds(|| _ = project.run(&["import", "users.csv", "--authority", &loader.url]).expect(0, ""));
    // Moving the staged values into place would disturb the measures that follow.
    while postgres.sql("SELECT stager IS NULL FROM attrium.state") != "t" {
        std::thread::sleep(Duration::from_secs(1));
    }
    let tables = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class
        WHERE relnamespace = 'attrium'::regnamespace AND relkind = 'r'";
    let disk: f64 = postgres.sql(tables).parse().unwrap();
    loader.stop();
    println!("| measure | figure |\n|---|--:|\n| importing a million entities | {:.0} s |", import / 1e3);
    println!("| disk for an entity | {:.0} bytes |", disk / f64::from(ENTITIES));

    let authority = project.authority();
    authority.put("user/0", json!({"step": 0}));
    let pid = authority.pid().as_raw_nonzero();
    let memory = || mebibytes(pid, "VmRSS");
    let busy = || crate::processor_seconds(pid);
    let empty = memory();
    let _idle = Fleet::connect(&authority, 1000, 1);
    let connected = memory();
    let before = busy();
    std::thread::sleep(Duration::from_secs(10));
    println!(
        "| a replica with no sidecar | {empty:.0} MiB |\n| 1,000 sidecars | {:.0} MiB |",
        connected - empty
    );
    println!("| renewing their leases | {:.1}% of a core |", (busy() - before) * 10.0);
    let mut fleet = None;
    let cold = milliseconds(|| fleet = Some(Fleet::connect(&authority, 1, 60_000)));
    println!(
        "| an entity that one sidecar holds | {:.0} bytes |",
        (memory() - connected) * 1_048_576.0 / 60_000.0
    );
    println!("| first reads a second | {:.0} |", 60_000.0 / cold * 1e3);
}
