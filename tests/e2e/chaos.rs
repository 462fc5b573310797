//! Fleets under concurrent writes, while processes are stopped and killed, links are cut, and the
//! predictor is swapped.

use std::sync::RwLock;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::churn::{Progress, USERS, config, project};
use crate::harness::{Ending, Postgres, Server, Wire, eventually, free_port};

#[test]
fn no_decision_is_stale_or_torn_through_stops_kills_and_swaps() {
    let project = project("adaptive", "400ms");
    let mut authority = project.authority();
    let wire = Wire::to(&authority);
    let mut sidecars = [(); 3].map(|()| project.sidecar(&wire.url));
    let to_authority = RwLock::new(authority.client.clone());
    let to_sidecars = sidecars.each_ref().map(|s| RwLock::new(s.client.clone()));
    let progress = &Progress::new(3);
    let mut random = fastrand::Rng::with_seed(1);

    std::thread::scope(|scope| {
        let _ending = Ending(&progress.is_over);
        for user in 0..USERS {
            let to_authority = std::slice::from_ref(&to_authority);
            scope.spawn(move || (Ending(&progress.is_over), progress.write(user, to_authority)).1);
        }
        for (at, to_sidecar) in to_sidecars.iter().enumerate().cycle().take(6) {
            scope.spawn(move || (Ending(&progress.is_over), progress.read(at, to_sidecar)).1);
        }

        for (round, predictor) in ["push", "random.wasm", "validate", "invalidate", "safiam", "adaptive"]
            .repeat(2)
            .iter()
            .enumerate()
        {
            project.write("attrium.toml", config(predictor));
            eventually("the predictor is swapped", || {
                authority.find_metric("attrium_plugin_info", &[&format!("\"{predictor}\"")]) == Some(1.0)
            });
            progress.await_more();
            let at = random.usize(..3);
            let pause = Duration::from_millis(random.u64(100..900));
            match (round + round / 6) % 4 {
                victim @ (0 | 1) => {
                    let victim = [&sidecars[at], &authority][victim];
                    victim.signal(Signal::STOP);
                    std::thread::sleep(pause);
                    victim.signal(Signal::CONT);
                }
                2 => {
                    sidecars[at].signal(Signal::KILL);
                    sidecars[at] = project.sidecar(&wire.url);
                    *to_sidecars[at].write().unwrap() = sidecars[at].client.clone();
                }
                _ => {
                    authority.kill();
                    authority = project.authority();
                    wire.lead_to(&authority);
                    *to_authority.write().unwrap() = authority.client.clone();
                }
            }
            progress.await_more();
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn replicas_and_a_relay_lose_no_write_and_permit_nothing_stale_through_every_failure() {
    let mut postgres = Postgres::start();
    let project = project("random.wasm", "1s").on(&postgres);
    // The replicas advertise no address, so the relay can reach them only through the wires.
    let addresses = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let replica = |at: usize| Server::start(project.command(&["authority", ".", "--listen", &addresses[at]]));
    let mut replicas = [0, 1].map(replica);
    let wires = replicas.each_ref().map(Wire::to);
    let relay = project.relay(&format!("{},{}", wires[0].url, wires[1].url));
    let both = format!("{},{}", replicas[0].url, replicas[1].url);
    let sidecars = [&both, &both, &relay.url, &relay.url].map(|urls| project.sidecar(urls));
    let client = |server: &Server| RwLock::new(server.client.clone());
    let to_replicas = &replicas.each_ref().map(client);
    let to_sidecars = sidecars.each_ref().map(client);
    let progress = &Progress::new(4);
    let mut random = fastrand::Rng::with_seed(1);

    std::thread::scope(|scope| {
        let _ending = Ending(&progress.is_over);
        for (at, to_sidecar) in to_sidecars.iter().enumerate() {
            scope.spawn(move || (Ending(&progress.is_over), progress.write(at, to_replicas)).1);
            scope.spawn(move || (Ending(&progress.is_over), progress.read(at, to_sidecar)).1);
        }
        for round in 0..10 {
            progress.await_more();
            let at = round / 5;
            let pause = Duration::from_millis(random.u64(1200..2000));
            match round % 5 {
                0 => {
                    replicas[at].kill();
                    progress.await_more();
                    replicas[at] = replica(at);
                }
                1 | 2 => {
                    let victim = if round % 5 == 1 { &replicas[at] } else { &relay };
                    victim.signal(Signal::STOP);
                    std::thread::sleep(pause);
                    victim.signal(Signal::CONT);
                }
                3 => {
                    for wire in &wires {
                        wire.stall(true);
                    }
                    relay.await_readiness(503);
                    std::thread::sleep(pause);
                    for wire in &wires {
                        wire.stall(false);
                    }
                }
                _ => {
                    postgres.crash();
                    std::thread::sleep(pause * at as u32);
                    postgres.resume();
                }
            }
        }
        progress.await_more();
    });
}
