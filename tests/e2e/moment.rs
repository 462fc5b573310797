//! A decision sees one moment: no rule is given values that were never true together.

use std::sync::RwLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{
    Client, Ending, Postgres, Project, Server, Wire, eventually, free_port, repository, request, without_scan,
};

/// The user and the folder are always on opposite sides, so only a mixture of two states is permitted.
const POLICY: &str = r#"
    permit (principal, action, resource);
    @id("apart") forbid (principal, action, resource) when { principal.side != resource.folder.up.side };
"#;
const PAIRS: usize = 3;
const PREDICTORS: [&str; 6] = ["push", "random.wasm", "validate", "invalidate", "safiam", "adaptive"];

fn config(predictor: &str, lease: &str) -> String {
    format!(
        "policies.poll = '10ms'\n[consistency]\nlease = '{lease}'\ntimeout = '20s'\npredictor = '{predictor}'"
    )
}

fn project(predictor: &str, lease: &str) -> Project {
    let pair = |n: usize| {
        let link = |to: String| json!({"type": "folder", "id": to});
        [
            json!({"type": "user", "id": n.to_string(), "properties": {"side": true}}),
            json!({"type": "doc", "id": n.to_string(), "properties": {"folder": link(format!("in{n}"))}}),
            json!({"type": "folder", "id": format!("in{n}"), "properties": {"up": link(n.to_string())}}),
            json!({"type": "folder", "id": n.to_string(), "properties": {"side": false}}),
        ]
    };
    Project::cedar(POLICY)
        .with_data((0..PAIRS).flat_map(pair).collect())
        .with_config(&config(predictor, lease))
        .with("random.wasm", std::fs::read(repository("tests/fixtures/unruly-predictor.wasm")).unwrap())
}

fn sides(pair: usize, user: bool, folder: bool) -> Value {
    json!([
        {"type": "user", "id": pair.to_string(), "patch": {"side": user}},
        {"type": "folder", "id": pair.to_string(), "patch": {"side": folder}},
    ])
}

/// Writers that swap sides without a pause, and readers that must never be permitted.
struct Swaps {
    swaps: AtomicU64,
    /// For each sidecar, its denials by the rule.
    denials: Vec<AtomicU64>,
    /// Whether processes fail in this test, so that a request may too.
    has_outages: bool,
    is_over: AtomicBool,
}

impl Swaps {
    fn run(
        writers: &[RwLock<Client>],
        sidecars: &[RwLock<Client>],
        has_outages: bool,
        test: impl FnOnce(&Self),
    ) {
        let denials = sidecars.iter().map(|_| AtomicU64::new(0)).collect();
        let swaps = &Self { swaps: AtomicU64::new(0), denials, has_outages, is_over: AtomicBool::new(false) };
        std::thread::scope(|scope| {
            let _ending = Ending(&swaps.is_over);
            // The first pair has two writers, so that one writes while the other waits for the sidecars.
            for (pair, authority) in (0..PAIRS).chain([0]).zip(writers.iter().cycle()) {
                scope.spawn(move || swaps.write(pair, authority));
            }
            for (at, sidecar) in sidecars.iter().enumerate() {
                scope.spawn(move || swaps.read(at, sidecar));
            }
            test(swaps);
        });
    }

    fn write(&self, pair: usize, authority: &RwLock<Client>) {
        let _ending = Ending(&self.is_over);
        for side in [false, true].into_iter().cycle().take_while(|_| !self.is_over.load(SeqCst)) {
            let client = authority.read().unwrap().clone();
            match client.try_transact(&sides(pair, side, !side), &[]) {
                Ok(reply) if reply.status == 200 => {
                    self.swaps.fetch_add(1, SeqCst);
                }
                failed => {
                    assert!(
                        self.has_outages && failed.as_ref().map_or(true, |reply| reply.status == 503),
                        "{failed:?}"
                    );
                    std::thread::sleep(Duration::from_millis(5));
                }
            }
        }
    }

    fn read(&self, at: usize, sidecar: &RwLock<Client>) {
        let _ending = Ending(&self.is_over);
        for turn in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
            let pair = turn % PAIRS;
            let client = sidecar.read().unwrap().clone();
            let asked = request(&format!("user/{pair}"), "read", &format!("doc/{pair}"));
            let path = if turn % 4 == 3 { "/access/v1/search/resource" } else { "/access/v1/evaluation" };
            let headers = [("content-type", "application/json")];
            let reply = match client.try_send("POST", path, &headers, asked.to_string().as_bytes()) {
                Ok(reply) if reply.status == 200 => reply.json(),
                failed => {
                    assert!(self.has_outages, "{failed:?}");
                    continue;
                }
            };
            // Another pair's document may be on the user's side.
            let own = json!({"type": "doc", "id": pair.to_string()});
            let is_listed = reply["results"].as_array().is_some_and(|results| results.contains(&own));
            assert!(reply["decision"] != true && !is_listed, "a mixture was permitted: {reply}");
            if without_scan(reply.clone()).get("context").is_none() {
                self.denials[at].fetch_add(1, SeqCst);
            } else {
                assert!(self.has_outages && reply["context"]["error"]["cause"] == "unavailable", "{reply}");
            }
        }
    }

    /// Waits until there have been `more` further swaps, and as many further denials at each sidecar.
    fn await_more(&self, more: u64) {
        for counter in self.denials.iter().chain([&self.swaps]) {
            let before = counter.load(SeqCst);
            eventually("the fleet goes on", || {
                counter.load(SeqCst) >= before + more || self.is_over.load(SeqCst)
            });
        }
    }
}

fn clients<const N: usize>(servers: [&Server; N]) -> [RwLock<Client>; N] {
    servers.map(|server| RwLock::new(server.client.clone()))
}

fn swap_predictor(project: &Project, authority: &Server, predictor: &str, lease: &str) {
    project.write("attrium.toml", config(predictor, lease));
    let label = format!("\"{predictor}\"");
    eventually("the predictor is swapped", || {
        authority.find_metric("attrium_plugin_info", &[&label]) == Some(1.0)
    });
}

fn pause(server: &Server, millis: u64) {
    server.signal(Signal::STOP);
    std::thread::sleep(Duration::from_millis(millis));
    server.signal(Signal::CONT);
}

#[test]
fn under_constant_swaps_no_decision_is_permitted_and_none_fails() {
    let project = project("adaptive", "4s");
    let authority = project.authority();
    let far = Wire::to(&authority).with_round_trip(10);
    let relay = project.relay(&far.url);
    let sidecars = [&authority.url, &far.url, &relay.url].map(|url| project.sidecar(url));
    Swaps::run(&clients([&authority]), &clients(sidecars.each_ref()), false, |swaps| {
        for predictor in PREDICTORS {
            swap_predictor(&project, &authority, predictor, "4s");
            swaps.await_more(30);
        }
    });

    authority.transact(sides(0, true, true)).expect(200, "version");
    assert!(
        sidecars.iter().all(|sidecar| sidecar.permits("user/0", "read", "doc/0")),
        "a mixture would show"
    );
}

#[test]
fn an_embedded_authority_shows_no_mixture_either() {
    let project = project("adaptive", "2s");
    let server = project.serve();
    Swaps::run(&clients([&server]), &clients([&server, &server]), false, |swaps| {
        for predictor in PREDICTORS {
            swap_predictor(&project, &server, predictor, "2s");
            swaps.await_more(60);
        }
    });
}

#[test]
fn no_mixture_is_permitted_through_kills_pauses_swaps_and_links_of_the_first_protocol() {
    let project = project("adaptive", "400ms");
    let mut authority = project.authority();
    let wire = Wire::to(&authority);
    let relay = project.relay(&wire.url);
    let old_links = [wire.url.trim_start_matches("http://"), relay.address()]
        .map(Wire::to_address)
        .map(Wire::of_first_protocol);
    let old_relay = project.relay(&old_links[0].url);
    let urls = [&wire.url, &relay.url, &old_relay.url, &old_links[1].url];
    let mut sidecars = urls.map(|url| project.sidecar(url));
    sidecars[3].await_log("attrium-sync/1");
    let to_authority = clients([&authority]);
    let to_sidecars = clients(sidecars.each_ref());
    let mut random = fastrand::Rng::with_seed(1);

    Swaps::run(&to_authority, &to_sidecars, true, |swaps| {
        for (round, predictor) in PREDICTORS.into_iter().enumerate() {
            swap_predictor(&project, &authority, predictor, "400ms");
            swaps.await_more(10);
            let at = random.usize(..sidecars.len());
            pause([&sidecars[at], &authority, &relay][round % 3], random.u64(100..900));
            swaps.await_more(5);
            if round % 2 == 0 {
                sidecars[at].kill();
                sidecars[at] = project.sidecar(urls[at]);
                *to_sidecars[at].write().unwrap() = sidecars[at].client.clone();
            } else {
                authority.kill();
                authority = project.authority();
                wire.lead_to(&authority);
                *to_authority[0].write().unwrap() = authority.client.clone();
            }
        }
        swaps.await_more(10);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn replicas_pass_transactions_on_whole_through_kills_pauses_and_swaps() {
    let mut postgres = Postgres::start();
    let project = project("adaptive", "2s").on(&postgres);
    let addresses = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let replica = |at: usize| Server::start(project.command(&["authority", ".", "--listen", &addresses[at]]));
    let mut replicas = [0, 1].map(replica);
    let both = format!("{},{}", replicas[0].url, replicas[1].url);
    let relay = project.relay(&both);
    let sidecars = [&replicas[0].url, &replicas[1].url, &relay.url].map(|url| project.sidecar(url));
    let to_replicas = clients(replicas.each_ref());
    let to_sidecars = clients(sidecars.each_ref());

    Swaps::run(&to_replicas, &to_sidecars, false, |swaps| {
        for predictor in PREDICTORS {
            swap_predictor(&project, &replicas[0], predictor, "2s");
            swaps.await_more(30);
        }
    });
    Swaps::run(&to_replicas, &to_sidecars, true, |swaps| {
        for (round, predictor) in PREDICTORS[..4].iter().enumerate() {
            swap_predictor(&project, &replicas[0], predictor, "2s");
            match round {
                0 => pause(&replicas[0], 2500),
                1 => pause(&relay, 500),
                2 => {
                    replicas[1].kill();
                    replicas[1] = replica(1);
                }
                _ => {
                    postgres.crash();
                    postgres.resume();
                }
            }
            swaps.await_more(20);
        }
    });
}

#[test]
fn a_cold_decision_does_not_join_a_state_from_before_a_write_to_one_from_after_it() {
    for predictor in ["validate", "invalidate", "push"] {
        let project = project(predictor, "1s");
        let authority = project.authority();
        let wire = Wire::to(&authority).with_round_trip(80);
        let sidecar = project.sidecar(&wire.url);
        authority.put("other/0", json!({}));
        // The user leaves a side, and only then does the folder go to that side.
        for pair in 0..PAIRS {
            let answered = || authority.find_metric("attrium_sync_bytes_total", &["\"value\""]);
            let before = answered();
            std::thread::scope(|scope| {
                let decision =
                    scope.spawn(|| sidecar.permits(&format!("user/{pair}"), "read", &format!("doc/{pair}")));
                eventually("the first values have left", || answered() != before);
                authority.transact(json!([sides(pair, false, true)[0], {"type": "folder", "id": pair.to_string(), "patch": {"side": "none"}}])).expect(200, "");
                authority.transact(json!([sides(pair, false, true)[1]])).expect(200, "");
                assert!(!decision.join().unwrap(), "{predictor}");
            });
        }
    }
}

#[test]
fn a_search_lists_again_rather_than_confirm_each_candidate() {
    let project = project("invalidate", "2s");
    let docs = (0..600).map(|n| json!({"type": "doc", "id": format!("d{n}"), "properties": {"folder": {"type": "folder", "id": "in0"}}}));
    project.write("data/more.json", Value::from_iter(docs).to_string());
    let server = project.serve();
    server.transact(sides(0, true, true)).expect(200, "");
    let found = server.ask("search/resource", request("user/0", "read", "doc")).json();
    assert_eq!(found["results"].as_array().unwrap().len(), 601);
    // What the first candidates fetched is newer than their list, so the rest is listed again and needs nothing.
    let confirmed = server.metric("attrium_sync_bytes_total", &["confirmation"]);
    assert!(confirmed < 600.0, "{confirmed} bytes of confirmations");
}

#[test]
fn a_search_does_not_return_a_forbidden_entity_that_is_deleted_after_it_was_listed() {
    let policy = r#"
        permit (principal, action, resource);
        forbid (principal, action, resource) when { resource has secret && resource.secret };
        forbid (principal, action, resource) when { resource has editor && resource.editor has banned };
    "#;
    for predictor in ["validate", "invalidate"] {
        let project = Project::cedar(policy).with_config(&config(predictor, "2s"));
        let authority = project.authority();
        let wire = Wire::to(&authority).with_round_trip(200);
        let sidecar = project.sidecar(&wire.url);
        authority.put("user/eve", json!({"banned": true}));
        let mut users = 0..;
        // Each editor is cold, so the first candidate is confirmed a round trip after the list.
        let mut search_beside = |write: Value| {
            let editor = json!({"type": "user", "id": users.next().unwrap().to_string()});
            authority.put("doc/a", json!({"secret": true, "editor": editor}));
            authority.put("doc/b", json!({"secret": false}));
            let asked = request("user/ann", "read", "doc");
            let listed = || authority.find_metric("attrium_sync_bytes_total", &["\"down\"", "\"list\""]);
            let before = listed();
            std::thread::scope(|scope| {
                let search = scope.spawn(|| sidecar.ask("search/resource", asked).json());
                eventually("the list has left", || listed() != before);
                authority.transact(json!([write])).expect(200, "");
                search.join().unwrap()["results"].clone()
            })
        };
        let doc = |id: &str| json!({"type": "doc", "id": id});
        assert_eq!(search_beside(json!({"type": "doc", "id": "a", "delete": true})), json!([doc("b")]));
        // A write that comes too late leaves the entity secret, and is tried again.
        eventually("an entity that is only emptied is found", || {
            search_beside(json!({"type": "doc", "id": "a", "put": {}})) == json!([doc("a"), doc("b")])
        });
    }
}

#[test]
fn a_value_that_expires_during_a_decision_is_not_joined_to_a_later_write() {
    let policy = r#"
        permit (principal, action, resource);
        forbid (principal, action, resource) unless { resource.folder.up.open && principal has on_call };
    "#;
    let project = Project::cedar(policy).with_config(&config("invalidate", "4s"));
    let authority = project.authority();
    let wire = Wire::to(&authority).with_round_trip(500);
    let sidecar = project.sidecar(&wire.url);
    let folder = |id: &str| json!({"type": "folder", "id": id});
    authority.put("doc/1", json!({"folder": folder("in")}));
    authority.put("folder/in", json!({"up": folder("top")}));
    authority.put("folder/top", json!({"open": false}));
    authority.put("user/bo", json!({"on_call": true}));

    // The top folder is read in the third round trip. It opens before then, and after Ann's duty has ended.
    let ends = jiff::Timestamp::now() + Duration::from_millis(400);
    authority.put("user/ann", json!({"on_call": true, "__expires": {"on_call": ends.to_string()}}));
    std::thread::scope(|scope| {
        let decision = scope.spawn(|| sidecar.permits("user/ann", "read", "doc/1"));
        eventually("the duty has ended", || jiff::Timestamp::now() > ends);
        authority.put("folder/top", json!({"open": true}));
        assert!(!decision.join().unwrap());
    });
    assert!(sidecar.permits("user/bo", "read", "doc/1"));
}
