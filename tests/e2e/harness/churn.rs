//! Writers and readers that keep a fleet busy, and check every answer.

use std::sync::RwLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use serde_json::{Value, json};

use super::{Client, Project, eventually, repository, request};

pub const USERS: usize = 4;

/// Each write sets `a` and `b`, which are in different sets, to one new number. The request brings
/// the latest number that was acknowledged, so the policy itself says what went wrong.
pub const POLICY: &str = r#"
    permit (principal, action, resource);
    @id("revoked") forbid (principal, action, resource) when { principal.a < context.acknowledged };
    @id("half a write") forbid (principal, action, resource) when { principal.a != principal.b };
"#;

pub fn project(predictor: &str, lease: &str) -> Project {
    let users = (0..USERS)
        .map(|user| json!({"type": "user", "id": user.to_string(), "properties": {"a": 0, "b": 0}}));
    let project = Project::cedar(POLICY)
        .with_data(users.collect())
        .with_config(&config(predictor).replace("400ms", lease));
    project.with("random.wasm", std::fs::read(repository("tests/fixtures/unruly-predictor.wasm")).unwrap())
}

pub fn config(predictor: &str) -> String {
    format!(
        "policies.poll = '10ms'\nattributes.user.b.set = 'b'\n[consistency]\nlease = '400ms'\npredictor = '{predictor}'"
    )
}

#[derive(Default)]
pub struct Progress {
    pub acknowledged: [AtomicU64; USERS],
    pub permits: Vec<AtomicU64>,
    pub is_over: AtomicBool,
}

impl Progress {
    pub fn new(sidecars: usize) -> Self {
        Self { permits: (0..sidecars).map(|_| AtomicU64::new(0)).collect(), ..Self::default() }
    }

    /// A write that was given up on may yet be made, so each names the state that it replaces.
    pub fn write(&self, user: usize, authorities: &[RwLock<Client>]) {
        let path = format!("user/{user}");
        for (number, authority) in
            (1..).zip(authorities.iter().cycle()).take_while(|_| !self.is_over.load(SeqCst))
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

    pub fn read(&self, at: usize, sidecar: &RwLock<Client>) {
        for user in (0..USERS).cycle().take_while(|_| !self.is_over.load(SeqCst)) {
            let mut asked = request(&format!("user/{user}"), "read", "doc/1");
            asked["context"] = json!({"acknowledged": self.acknowledged[user].load(SeqCst)});
            let client = sidecar.read().unwrap().clone();
            let headers = [("content-type", "application/json")];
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
    pub fn await_more(&self) {
        for counter in self.acknowledged.iter().chain(&self.permits) {
            let before = counter.load(SeqCst);
            eventually("the fleet goes on", || {
                counter.load(SeqCst) > before + 2 || self.is_over.load(SeqCst)
            });
        }
    }
}
