//! The generator's workloads through a real authority and real sidecars: the bytes between them, and the reads that wait.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::{Project, Server, UNSEEN_SEEDS, request};

/// Each workload, and how many of its requests are played. That is all of `fleet`, which the README quotes.
const WORKLOADS: [(&str, usize); 4] =
    [("paper", 60_000), ("fleet", usize::MAX), ("bursts", 60_000), ("tail", 60_000)];
/// The headers of IPv4 and TCP, with timestamps.
const PACKET_HEADERS: u64 = 52;

struct Event {
    key: String,
    /// `None` for a write.
    reader: Option<String>,
    size: usize,
}

pub fn run() {
    println!(
        "| workload | predictor | bytes a request | of `invalidate` | reads that waited | of `invalidate` |\n|---|---|--:|--:|--:|--:|"
    );
    for (workload, requests) in WORKLOADS {
        let events = events(workload, requests);
        let mut first = None;
        for predictor in ["invalidate", "validate", "push", "safiam", "adaptive"] {
            let (bytes, waited) = measure(&events, predictor);
            let (first_bytes, first_waited) = *first.get_or_insert((bytes, waited));
            let [more, later] = [bytes / first_bytes, waited / first_waited];
            println!(
                "| {workload} | {predictor} | {bytes:.1} | {more:.2} | {:.1}% | {later:.2} |",
                100.0 * waited
            );
        }
    }
}

fn events(workload: &str, requests: usize) -> Vec<Event> {
    let project = Project::new().with_trace(workload, UNSEEN_SEEDS[0]);
    let event = |line: &str| {
        let [op, key, reader, size] = Vec::from_iter(line.split(',')).try_into().unwrap();
        Event { key: key.into(), reader: (op == "read").then(|| reader.into()), size: size.parse().unwrap() }
    };
    std::fs::read_to_string(project.path("trace.csv"))
        .unwrap()
        .lines()
        .skip(1)
        .take(requests)
        .map(event)
        .collect()
}

/// A value that takes `size` bytes with its name and its quotes.
fn value(step: usize, size: usize) -> Value {
    format!("{step:0length$}", length = size - "v\"\"".len()).into()
}

/// Returns the bytes for each request, and the share of reads that waited.
fn measure(events: &[Event], predictor: &str) -> (f64, f64) {
    let mut values = BTreeMap::from_iter(events.iter().map(|event| (&event.key, value(0, event.size))));
    let users =
        values.iter().map(|(key, value)| json!({"type": "user", "id": key, "properties": {"v": value}}));
    let project = Project::cedar("permit (principal, action, resource) when { principal.v == context.v };")
        .with_config(&format!("consistency.predictor = '{predictor}'"))
        .with_data(users.collect());
    let authority = project.authority();
    let mut sidecars = BTreeMap::new();
    for reader in events.iter().filter_map(|event| event.reader.as_ref()) {
        sidecars.entry(reader).or_insert_with(|| project.sidecar(&authority.url));
    }
    // The first write waits out a lease, whose renewals are no part of the workload.
    authority.put("user/first", json!({"v": ""}));

    let before = bytes_of_sidecars(&authority);
    for (step, Event { key, reader, size }) in (1..).zip(events) {
        let Some(reader) = reader else {
            values.insert(key, value(step, *size));
            authority.put(&format!("user/{key}"), json!({"v": values[key]}));
            continue;
        };
        let mut asked = request(&format!("user/{key}"), "read", "doc/1");
        asked["context"] = json!({"v": values[key]});
        assert!(sidecars[reader].decides(&asked), "a stale decision");
    }
    let bytes = bytes_of_sidecars(&authority) - before;
    let sum = |name, labels: &[&str]| {
        sidecars.values().filter_map(|one| one.find_metric(name, labels)).sum::<f64>()
    };
    assert_eq!(sum("attrium_sync_connections_total", &[]), sidecars.len() as f64, "a connection was lost");
    let reads = |labels| sum("attrium_cache_reads_total", labels);
    (bytes as f64 / events.len() as f64, 1.0 - reads(&["hit"]) / reads(&[]))
}

/// What the system has carried on the sidecars' connections so far, both ways, with the headers of each packet.
fn bytes_of_sidecars(authority: &Server) -> u64 {
    let arguments = ["--tcp", "--info", "--processes", "--numeric", "--oneline", "dst", authority.address()];
    let output = std::process::Command::new("ss").args(arguments).output().expect("the benchmark needs ss");
    let text = String::from_utf8(output.stdout).unwrap();
    let of_sidecars = text.lines().filter(|line| line.contains(r#"(("attrium","#));
    let bytes = |word: &str| match word.split_once(':')? {
        ("bytes_sent" | "bytes_received", count) => count.parse::<u64>().ok(),
        ("segs_out" | "segs_in", count) => Some(count.parse::<u64>().ok()? * PACKET_HEADERS),
        _ => None,
    };
    let total = of_sidecars.flat_map(str::split_whitespace).filter_map(bytes).sum();
    assert!(total > 0);
    total
}
