//! Fleets under concurrent writes, while processes are stopped and killed, links are cut, and the
//! predictor is swapped.

use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Client, Postgres, Project, Server, Wire, eventually, free_port, repository, request};

const USERS: usize = 4;

/// Each write sets `a` and `b`, which are in different sets, to one new number. The request brings
/// the latest number that was acknowledged, so the policy itself says what went wrong.
const POLICY: &str = r#"
    permit (principal, action, resource);
    @id("revoked") forbid (principal, action, resource) when { principal.a < context.acknowledged };
    @id("half a write") forbid (principal, action, resource) when { principal.a != principal.b };
"#;

fn project(predictor: &str, lease: &str) -> Project {
    let users = (0..USERS)
        .map(|user| json!({"type": "user", "id": user.to_string(), "properties": {"a": 0, "b": 0}}));
    let project = Project::cedar(POLICY)
        .with_data(users.collect())
        .with_config(&config(predictor).replace("400ms", lease));
    project.with("random.wasm", std::fs::read(repository("tests/fixtures/unruly-predictor.wasm")).unwrap())
}

fn config(predictor: &str) -> String {
    format!(
        "policies.poll = '10ms'\nattributes.user.b.set = 'b'\n[consistency]\nlease = '400ms'\npredictor = '{predictor}'"
    )
}

#[derive(Default)]
struct Progress {
    acknowledged: [AtomicU64; USERS],
    permits: Vec<AtomicU64>,
    over: AtomicBool,
}

impl Progress {
    fn new(sidecars: usize) -> Self {
        Self { permits: (0..sidecars).map(|_| AtomicU64::new(0)).collect(), ..Self::default() }
    }

    /// A write that was given up on may yet be made, so each names the state that it replaces.
    fn write(&self, user: usize, authorities: &[RwLock<Client>]) {
        let path = format!("user/{user}");
        for (number, authority) in
            (1..).zip(authorities.iter().cycle()).take_while(|_| !self.over.load(SeqCst))
        {
            let client = authority.read().unwrap().clone();
            if let Some(read) =
                client.try_entity("GET", &path, &[], "").ok().filter(|read| read.status != 503)
            {
                assert!(
                    read.json()["a"].as_u64() >= Some(self.acknowledged[user].load(SeqCst)),
                    "a write was lost"
                );
                match client.try_entity(
                    "PUT",
                    &path,
                    &[("if-match", read.header("etag"))],
                    json!({"a": number, "b": number}),
                ) {
                    Ok(reply) if reply.status == 200 => self.acknowledged[user].store(number, SeqCst),
                    Ok(reply) => {
                        assert!(authorities.len() > 1 && matches!(reply.status, 412 | 503), "{reply:?}")
                    }
                    Err(_) => {}
                }
            }
            // Some users change all the time and others seldom, so that every strategy is worth choosing.
            std::thread::sleep(Duration::from_millis(3_u64.pow(user as u32)));
        }
    }

    fn read(&self, at: usize, sidecar: &RwLock<Client>) {
        for user in (0..USERS).cycle().take_while(|_| !self.over.load(SeqCst)) {
            let mut asked = request(&format!("user/{user}"), "read", "doc/1");
            asked["context"] = json!({"acknowledged": self.acknowledged[user].load(SeqCst)});
            let (client, headers) = (sidecar.read().unwrap().clone(), [("content-type", "application/json")]);
            if let Ok(reply) = client.try_send(
                "POST",
                "/access/v1/evaluation?explain",
                &headers,
                asked.to_string().as_bytes(),
            ) {
                let answer: Value = reply.json();
                assert!(
                    answer["decision"] == true || answer["context"]["error"]["cause"] == "unavailable",
                    "{asked}: {answer}"
                );
                self.permits[at].fetch_add(u64::from(answer["decision"] == true), SeqCst);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Waits until every user has been written and every sidecar has decided again, several times.
    fn await_more(&self) {
        for counter in self.acknowledged.iter().chain(&self.permits) {
            let before = counter.load(SeqCst);
            eventually("the fleet goes on", || counter.load(SeqCst) > before + 2 || self.over.load(SeqCst));
        }
    }
}

/// Ends the run when any of its threads does, even by a failed assertion.
struct Ending<'a>(&'a Progress);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.over.store(true, SeqCst);
    }
}

#[test]
fn no_decision_is_stale_or_torn_through_stops_kills_and_swaps() {
    let project = project("adaptive", "400ms");
    let mut authority = project.authority();
    let wire = Wire::to(&authority);
    let mut sidecars = [(); 3].map(|()| project.sidecar(&wire.url));
    let (to_authority, to_sidecars) =
        (RwLock::new(authority.client.clone()), sidecars.each_ref().map(|s| RwLock::new(s.client.clone())));
    let (progress, mut random) = (&Progress::new(3), fastrand::Rng::with_seed(1));

    std::thread::scope(|scope| {
        let _ending = Ending(progress);
        for user in 0..USERS {
            let to_authority = std::slice::from_ref(&to_authority);
            scope.spawn(move || (Ending(progress), progress.write(user, to_authority)).1);
        }
        for (at, to_sidecar) in to_sidecars.iter().enumerate().cycle().take(6) {
            scope.spawn(move || (Ending(progress), progress.read(at, to_sidecar)).1);
        }

        for (round, predictor) in ["push", "random.wasm", "validate", "invalidate", "safiam", "adaptive"]
            .repeat(2)
            .iter()
            .enumerate()
        {
            project.write("attrium.toml", config(predictor));
            eventually("the predictor is swapped", || {
                authority.metric("attrium_plugin_info", &[&format!("\"{predictor}\"")]) == 1.0
            });
            progress.await_more();
            let (at, pause) = (random.usize(..3), Duration::from_millis(random.u64(100..900)));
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
    // They advertise no address, so that the wires are the relay's only ways up.
    let addresses = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let replica = |at: usize| Server::start(project.command(&["authority", ".", "--listen", &addresses[at]]));
    let mut replicas = [0, 1].map(replica);
    let wires = replicas.each_ref().map(Wire::to);
    let relay = project.relay(&format!("{},{}", wires[0].url, wires[1].url));
    let both = format!("{},{}", replicas[0].url, replicas[1].url);
    let sidecars = [&both, &both, &relay.url, &relay.url].map(|urls| project.sidecar(urls));
    let client = |server: &Server| RwLock::new(server.client.clone());
    let (to_replicas, to_sidecars) = (&replicas.each_ref().map(client), sidecars.each_ref().map(client));
    let (progress, mut random) = (&Progress::new(4), fastrand::Rng::with_seed(1));

    std::thread::scope(|scope| {
        let _ending = Ending(progress);
        for (at, to_sidecar) in to_sidecars.iter().enumerate() {
            scope.spawn(move || (Ending(progress), progress.write(at, to_replicas)).1);
            scope.spawn(move || (Ending(progress), progress.read(at, to_sidecar)).1);
        }
        for round in 0..10 {
            progress.await_more();
            let (at, pause) = (round / 5, Duration::from_millis(random.u64(1200..2000)));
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
                    wires.iter().for_each(|wire| wire.stall(true));
                    relay.await_readiness(503);
                    std::thread::sleep(pause);
                    wires.iter().for_each(|wire| wire.stall(false));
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
