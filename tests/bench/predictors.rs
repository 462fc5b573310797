//! What each predictor costs on the generator's workloads, at the paper's message costs.

use crate::harness::{Project, UNSEEN_SEEDS as SEEDS};

const BASELINES: [&str; 4] = ["validate", "invalidate", "push", "safiam"];

pub fn run() {
    println!(
        "| workload | validate | invalidate | push | safiam, told all | `safiam` | `adaptive` | its range | clairvoyant |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    for workload in ["paper", "fleet", "bursts", "tail"] {
        let shares = SEEDS.map(|seed| {
            let project = Project::new().with_trace(workload, seed);
            let reference = project.reference_costs();
            let [validate, invalidate, push, told] = BASELINES.map(|name| reference[name]);
            let [safiam, adaptive] = ["safiam", "adaptive"].map(|name| project.simulated(name));
            let cheapest = validate.min(invalidate).min(push).min(told);
            [validate, invalidate, push, told, safiam, adaptive, reference["clairvoyant"]]
                .map(|cost| cost / cheapest)
        });
        let mean = |at: usize| {
            format!("{:.3}", shares.iter().map(|seed| seed[at]).sum::<f64>() / SEEDS.len() as f64)
        };
        let [least, most] =
            [f64::min, f64::max].map(|pick| shares.iter().map(|seed| seed[5]).reduce(pick).unwrap());
        println!(
            "| {workload} | {} | {least:.3}–{most:.3} | {} |",
            (0..6).map(mean).collect::<Vec<_>>().join(" | "),
            mean(6)
        );
    }

    println!("\n| bytes a request on `paper` | 32 bytes | 128 bytes | 512 bytes |\n|---|--:|--:|--:|");
    let trace =
        std::fs::read_to_string(Project::new().with_trace("paper", SEEDS[0]).path("trace.csv")).unwrap();
    let sized = [32, 128, 512]
        .map(|size| Project::new().with("trace.csv", trace.replace(",128\n", &format!(",{size}\n"))));
    for name in BASELINES.into_iter().chain(["adaptive", "clairvoyant"]) {
        let cost = |project: &Project| {
            if name == "clairvoyant" { project.reference_costs()[name] } else { project.simulated(name) }
        };
        println!(
            "| {name} | {} |",
            sized.each_ref().map(|project| format!("{:.1}", cost(project))).join(" | ")
        );
    }
}
