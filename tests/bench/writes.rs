//! The time to acknowledge a write, as more sidecars are connected.
//!
//! A thousand processes do not fit on two cores, so each sidecar is the protocol's real state machine
//! on a TCP connection of its own, and all of them run on one thread.

use std::sync::Arc;
use std::time::Duration;

use attrium_coherence::sidecar::{Local, Next, Output, Unbounded};
use attrium_coherence::{Down, Sidecar, Up, View};
use attrium_model::EntityKey;
use attrium_system::clock;
use attrium_transport::dialer::{Caller, Connection, Dialer};
use attrium_transport::{Metering, frames, tls};
use serde_json::json;

use crate::harness::{Project, Server, eventually};

const WRITES: usize = 200;
/// As many as one decision may read.
const ENTITIES_IN_A_FETCH: usize = 10_000;
pub const TOKEN: &str = "sidecar-token";

pub fn run() {
    println!(
        "| sidecars | held by all: median | 99th percentile | × one sidecar | held by none: median |\n|--:|--:|--:|--:|--:|"
    );
    let mut first = None;
    for count in [1, 10, 100, 1000] {
        let project = Project::new()
            .with_config("consistency.predictor = 'push'")
            .with_variable("ATTRIUM_SIDECAR_TOKEN", Some(TOKEN));
        let authority = project.authority();
        authority.put("user/0", json!({"step": 0}));
        let _fleet = Fleet::connect(&authority, count, 1);

        let held = milliseconds(&authority, "user/0");
        let unheld = milliseconds(&authority, "user/unheld");
        assert_eq!(
            authority.metric("attrium_strategy_choices_total", &[]),
            f64::from(count) * (WRITES + 1) as f64,
            "each got every push"
        );
        let median = held[WRITES / 2];
        let tail = held[WRITES * 99 / 100];
        println!(
            "| {count} | {median:.2} ms | {tail:.2} ms | {:.1} | {:.2} ms |",
            median / *first.get_or_insert(median),
            unheld[WRITES / 2]
        );
    }
}

/// The times of some writes, shortest first.
pub fn milliseconds(authority: &Server, path: &str) -> Vec<f64> {
    let write = |step| crate::milliseconds(|| authority.put(path, json!({"step": step})));
    let mut times: Vec<f64> = (1..=WRITES).map(write).collect();
    times.sort_by(f64::total_cmp);
    times
}

/// Connected sidecars, which leave when this is dropped.
pub struct Fleet {
    _stop: tokio::sync::oneshot::Sender<()>,
}

impl Fleet {
    /// Connects `count` sidecars, each of which holds the first `held` users.
    pub fn connect(authority: &Server, count: u32, held: u32) -> Self {
        let files = rustix::process::Resource::Nofile;
        let maximum = rustix::process::getrlimit(files).maximum;
        rustix::process::setrlimit(files, rustix::process::Rlimit { current: maximum, maximum }).unwrap();
        let url = authority.url.parse().unwrap();
        let (_stop, stopped) = tokio::sync::oneshot::channel();
        let before = authority.metric("attrium_subscriptions", &[]);
        std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            tokio::task::LocalSet::new().block_on(&runtime, async {
                let dialer = Dialer::new(
                    vec![url],
                    tls::trust(None).unwrap(),
                    Box::new(|| Ok(TOKEN.into())),
                    Caller::Sidecar,
                );
                for _ in 0..count {
                    tokio::task::spawn_local(sidecar(dialer.dial().await.unwrap(), held));
                }
                stopped.await.ok();
            });
        });
        eventually("all are subscribed", || {
            std::thread::sleep(Duration::from_millis(50));
            authority.metric("attrium_subscriptions", &[]) == before + f64::from(count * held)
        });
        Self { _stop }
    }
}

/// Subscribes, and keeps its lease.
#[expect(clippy::arc_with_non_send_sync)]
async fn sidecar(Connection { stream, protocol, began }: Connection, held: u32) {
    let (mut inbox, outbox) = frames::<Down, Up>(stream, Metering::Off);
    let local = Arc::new(Local::new(Unbounded::default()));
    let mut machine = Sidecar::new(local.clone());
    machine.handle_connect(protocol, began);
    for message in inbox.receive_greeting().await.unwrap() {
        machine.handle_message(message).unwrap();
    }
    for ids in Vec::from_iter(0..held).chunks(ENTITIES_IN_A_FETCH) {
        let mut view = View::begin(&local, clock::now(), None);
        for id in ids {
            view.prefetch(&local, &EntityKey::new("user", &id.to_string()), "step");
        }
        let Next::Fetch(request) = view.finish_round() else { panic!("nothing to fetch") };
        machine.ask(request, ());
    }
    loop {
        machine.handle_timeout(clock::now());
        while let Some(output) = machine.poll_output() {
            if let Output::Send(message) = output {
                outbox.send(&message).unwrap();
            }
        }
        let due = machine.poll_timeout().expect("the lease ran out").saturating_sub(clock::now());
        if let Ok(message) = tokio::time::timeout(due, inbox.receive()).await {
            let Ok(message) = message else { return };
            machine.handle_message(message).unwrap();
        }
    }
}
