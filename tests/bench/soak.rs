//! Ten minutes of writes, plugin swaps and reconnections, with every answer checked.

use std::sync::RwLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use crate::harness::Wire;
use crate::harness::churn::{Ending, POLICY, Progress, USERS, config, project};

pub fn run() {
    let project = project("adaptive", "400ms");
    let authority = project.authority();
    let wire = Wire::to(&authority);
    let sidecars = [(); 2].map(|()| project.sidecar(&wire.url));
    let [to_authority, to_sidecars @ ..] =
        &[&authority, &sidecars[0], &sidecars[1]].map(|server| RwLock::new(server.client.clone()));
    let progress = &Progress::new(2);
    let began = Instant::now();
    let mut predictors =
        ["push", "random.wasm", "validate", "invalidate", "safiam", "adaptive"].iter().cycle().enumerate();
    println!(
        "| minute | permits | policy swaps | connections | resident memory: the authority | a sidecar |\n|--:|--:|--:|--:|--:|--:|"
    );
    std::thread::scope(|scope| {
        let _ending = Ending(progress);
        for user in 0..USERS {
            scope.spawn(move || {
                (Ending(progress), progress.write(user, std::slice::from_ref(to_authority))).1
            });
            scope.spawn(move || (Ending(progress), progress.read(user % 2, &to_sidecars[user % 2])).1);
        }
        for minute in [1, 2, 4, 6, 8, 10] {
            for (round, predictor) in
                predictors.by_ref().take_while(|_| began.elapsed().as_secs() < 60 * minute)
            {
                project.write("attrium.toml", config(predictor));
                project.write("policies/main.cedar", format!("{POLICY} // {round}"));
                for (is_stalled, millis) in [(false, 2000), (true, 700)] {
                    wire.stall(is_stalled);
                    std::thread::sleep(Duration::from_millis(millis));
                }
                wire.stall(false);
                progress.await_more();
            }
            let permits: u64 = progress.permits.iter().map(|count: &AtomicU64| count.load(SeqCst)).sum();
            let swaps = sidecars[0].metric("attrium_plugin_reloads_total", &["policy", "loaded"]);
            let sessions = sidecars[0].metric("attrium_sync_connections_total", &[]);
            let [above, below] = [&authority, &sidecars[0]]
                .map(|server| crate::mebibytes(server.pid().as_raw_nonzero(), "VmRSS"));
            println!("| {minute} | {permits} | {swaps} | {sessions} | {above:.0} MiB | {below:.0} MiB |");
        }
    });
}
