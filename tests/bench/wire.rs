//! Bytes on the wire between a real authority and four real sidecars, for each predictor.

use serde_json::json;

use crate::harness::{Project, Wire};

const USERS: usize = 40;
const REQUESTS: usize = 10_000;

pub fn run() {
    println!("| predictor | bytes a request | of invalidate | reads that waited |\n|---|--:|--:|--:|");
    let mut first = None;
    for (predictor, price) in [
        ("invalidate", None),
        ("validate", None),
        ("push", None),
        ("safiam", None),
        ("adaptive", None),
        ("adaptive", Some(200)),
    ] {
        let setting = price.map(|bytes| format!("round_trip_bytes = {bytes}"));
        let (bytes, waited) = measure(&format!(
            "[consistency]\npredictor = '{predictor}'\n{}",
            setting.clone().unwrap_or_default()
        ));
        let name = setting.map_or(predictor.into(), |setting| format!("{predictor}, `{setting}`"));
        println!(
            "| {name} | {bytes:.1} | {:.2} | {:.0}% |",
            bytes / *first.get_or_insert(bytes),
            100.0 * waited
        );
    }
}

fn measure(config: &str) -> (f64, f64) {
    let project =
        Project::cedar("permit (principal, action, resource) when { principal.step == context.step };")
            .with_config(config);
    let properties =
        |user: usize, step: usize| json!({"step": step, "profile": "x".repeat([32, 128, 512][user % 3])});
    let project = project.with_data(
        (0..USERS)
            .map(|n| json!({"type": "user", "id": format!("u{n}"), "properties": properties(n, 0)}))
            .collect(),
    );
    let authority = project.authority();
    // The first write waits out a lease, whose renewals are no part of the workload.
    authority.put("user/u0", properties(0, 0));
    let wire = Wire::to(&authority);
    let sidecars = [(); 4].map(|()| project.sidecar(&wire.url));

    let mut random = fastrand::Rng::with_seed(1);
    let mut steps = [0; USERS];
    let before = wire.bytes();
    for step in 1..=REQUESTS {
        let user = random.usize(..USERS);
        let write_chance = 0.01 * 80_f64.powf(user as f64 / (USERS - 1) as f64);
        if random.f64() < write_chance {
            authority.put(&format!("user/u{user}"), properties(user, step));
            steps[user] = step;
        } else {
            let mut asked = crate::harness::request(&format!("user/u{user}"), "read", "doc/1");
            asked["context"] = json!({"step": steps[user]});
            let at = if random.f64() < 0.8 { user } else { random.usize(..) } % sidecars.len();
            assert!(sidecars[at].decides(&asked), "a stale decision");
        }
    }
    let reads = |labels: &[&str]| {
        sidecars.iter().map(|sidecar| sidecar.metric("attrium_cache_reads_total", labels)).sum::<f64>()
    };
    ((wire.bytes() - before) as f64 / REQUESTS as f64, 1.0 - reads(&["hit"]) / reads(&[]))
}
