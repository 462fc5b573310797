//! One authority and three sidecars under concurrent writes, while processes are stopped and killed
//! and the predictor is swapped.

use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Client, Project, Wire, eventually, repository, request};

const USERS: usize = 4;

/// Each write sets `a` and `b`, which are in different sets, to one new number. The request brings
/// the latest number that was acknowledged, so the policy itself says what went wrong.
const POLICY: &str = r#"
    permit (principal, action, resource);
    @id("revoked") forbid (principal, action, resource) when { principal.a < context.acknowledged };
    @id("half a write") forbid (principal, action, resource) when { principal.a != principal.b };
"#;

fn config(predictor: &str) -> String {
    format!(
        "policies.poll = '10ms'\nattributes.user.b.set = 'b'\n[consistency]\nlease = '400ms'\npredictor = '{predictor}'"
    )
}

#[derive(Default)]
struct Progress {
    acknowledged: [AtomicU64; USERS],
    permits: [AtomicU64; 3],
    over: AtomicBool,
}

impl Progress {
    fn write(&self, user: usize, authority: &RwLock<Client>) {
        for number in (1..).take_while(|_| !self.over.load(SeqCst)) {
            let client = authority.read().unwrap().clone();
            if let Ok(reply) =
                client.try_entity("PUT", &format!("user/{user}"), &[], json!({"a": number, "b": number}))
            {
                reply.expect(200, "");
                self.acknowledged[user].store(number, SeqCst);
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
    let users = (0..USERS)
        .map(|user| json!({"type": "user", "id": user.to_string(), "properties": {"a": 0, "b": 0}}));
    let project = Project::cedar(POLICY).with_data(users.collect()).with_config(&config("adaptive"));
    project.write("random.wasm", std::fs::read(repository("tests/fixtures/unruly-predictor.wasm")).unwrap());
    let mut authority = project.authority();
    let wire = Wire::to(&authority);
    let mut sidecars = [(); 3].map(|()| project.sidecar(&wire.url));
    let (to_authority, to_sidecars) =
        (RwLock::new(authority.client.clone()), sidecars.each_ref().map(|s| RwLock::new(s.client.clone())));
    let (progress, mut random) = (&Progress::default(), fastrand::Rng::with_seed(1));

    std::thread::scope(|scope| {
        let _ending = Ending(progress);
        for user in 0..USERS {
            let to_authority = &to_authority;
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
