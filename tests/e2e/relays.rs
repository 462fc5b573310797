//! Relays, and how sidecars find the nearest.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::fleet::{admins, ann, set_role};
use crate::harness::{Project, Server, Wire, assert_contains, eventually, free_port, request};

fn queries(server: &Server) -> f64 {
    server.metric("attrium_sync_bytes_total", &["query"])
}

#[test]
fn a_chain_of_relays_revokes_under_each_strategy_and_passes_searches_on() {
    for predictor in ["validate", "invalidate", "push"] {
        let project = admins(&format!("consistency.predictor = '{predictor}'"));
        let authority = project.authority();
        let near = project.relay(&authority.url);
        let nearer = project.relay(&near.url);
        let sidecars = [&near, &nearer].map(|relay| project.sidecar(&relay.url));
        for round in 0..=10 {
            set_role(&authority, if round % 2 == 0 { "admin" } else { "guest" });
            assert_eq!(sidecars.each_ref().map(ann), [round % 2 == 0; 2], "{predictor}, round {round}");
        }
        let found = sidecars[1].ask("search/subject", request("user", "read", "doc/1")).json();
        assert_eq!(found["results"], json!([{"type": "user", "id": "ann"}]));
        near.entity("PUT", "user/ann", "{}").expect(421, "this is a relay");
    }
}

#[test]
fn attributes_roam_on_first_use_and_leave_when_idle_however_often_they_are_pushed() {
    let project = admins("consistency.predictor = 'push'\ncache.idle = '3s'");
    let authority = project.authority();
    let relay = project.relay(&authority.url);
    let [first, second] = [(); 2].map(|()| project.sidecar(&relay.url));
    assert!(ann(&first));
    let asked = queries(&authority);
    assert!(ann(&second));
    assert_eq!((queries(&authority), relay.metric("attrium_relay_entities", &[])), (asked, 1.0));

    let mut step = 0;
    eventually("the copy has left", || {
        step += 1;
        authority.put("user/ann", json!({"role": "admin", "step": step}));
        relay.metric("attrium_relay_entities", &[]) == 0.0
    });
    set_role(&authority, "guest");
    assert!(!ann(&first) && !ann(&second));
}

#[test]
fn what_no_relay_may_keep_passes_through_and_is_still_revoked() {
    let project = admins("consistency.predictor = 'push'\nattributes.user.role.relay = false");
    let authority = project.authority();
    let relay = project.relay(&authority.url);
    let sidecars = [(); 2].map(|()| project.sidecar(&relay.url));
    for sidecar in &sidecars {
        let asked = authority.find_metric("attrium_sync_bytes_total", &["query"]).unwrap_or(0.0);
        assert!(ann(sidecar) && queries(&authority) > asked);
    }
    set_role(&authority, "guest");
    assert_eq!(sidecars.each_ref().map(ann), [false; 2]);
}

#[test]
fn a_silent_sidecar_behind_a_relay_costs_the_others_no_lease() {
    let project = admins("consistency.predictor = 'push'");
    let authority = project.authority();
    let relay = project.relay(&authority.url);
    let [silent, healthy] = [(); 2].map(|()| project.sidecar(&relay.url));
    set_role(&authority, "admin");
    assert!(ann(&silent) && ann(&healthy));
    silent.signal(Signal::STOP);
    set_role(&authority, "guest");
    silent.signal(Signal::CONT);
    assert_eq!(silent.ask("evaluation", request("user/ann", "read", "doc/1")).json()["decision"], false);
    assert!(!ann(&healthy));
    assert_eq!(healthy.metric("attrium_sync_connections_total", &[]), 1.0);
}

#[test]
fn a_relay_that_is_cut_off_lets_its_sidecars_permit_nothing() {
    let project = admins("[consistency]\npredictor = 'push'\nlease = '1s'");
    let authority = project.authority();
    let wire = Wire::to(&authority);
    let relay = project.relay(&wire.url);
    let sidecar = project.sidecar(&relay.url);
    set_role(&authority, "admin");
    assert!(ann(&sidecar));
    wire.stall(true);
    set_role(&authority, "guest");
    assert_contains(&sidecar.fault(&request("user/ann", "read", "doc/1")), "unavailable");
    relay.get("/readyz").expect(503, "upstream");
    wire.stall(false);
    sidecar.await_readiness(200);
    assert!(!ann(&sidecar));
}

#[test]
fn a_sidecar_moves_to_the_nearest_falls_back_and_returns() {
    let address = format!("127.0.0.1:{}", free_port());
    let project = admins(&format!("consistency.lease = '4s'\n[[relays]]\nurl = 'http://{address}'"));
    let authority = project.authority();
    let far = Wire::to(&authority).with_round_trip(300);
    let start =
        || Server::start(project.command(&["authority", ".", "--listen", &address, "--upstream", &far.url]));
    let mut relay = start();
    let sidecar = project.sidecar(&far.url);
    let decides_at = |server: &Server| {
        eventually("it has moved", || {
            server.metric("attrium_sidecars", &[]) == 1.0 && sidecar.get("/readyz").status == 200
        })
    };
    decides_at(&relay);
    assert!(ann(&sidecar));

    relay.kill();
    set_role(&authority, "guest");
    decides_at(&authority);
    assert!(!ann(&sidecar));
    decides_at(&start());
}

#[test]
fn discovery_names_only_those_that_serve_the_caller() {
    let config = "
        attributes.user.at.consent = 'region'
        relays = [{url = 'http://all', consumer = 'all'}, {url = 'http://users', consumer = 'users'}, {url = 'http://abroad', consumer = 'abroad'}]
        consumers.all = {token_file = 'all'}
        consumers.users = {token_file = 'users', types = ['user']}
        consumers.abroad = {token_file = 'abroad', region = 'us'}";
    let project = ["all", "users", "abroad"]
        .iter()
        .fold(Project::new().with_config(config), |project, name| project.with(name, name));
    let authority = project.authority();
    let ask = |token, query| {
        authority.send(
            "GET",
            &format!("/v1/discovery{query}"),
            &[("authorization", &format!("Bearer {token}"))],
            "",
        )
    };
    let relays = |token, query| -> Value {
        ask(token, query).json()["endpoints"]
            .as_array()
            .unwrap()
            .iter()
            .skip(1)
            .map(|endpoint| endpoint["url"].clone())
            .collect()
    };
    assert_eq!(
        ask("abroad", "").json(),
        json!({"endpoints": [{"url": authority.url, "role": "authority"}, {"url": "http://abroad", "role": "relay"}]})
    );
    assert_eq!(relays("all", ""), json!(["http://all"]));
    assert_eq!(relays("all", "?type=user"), json!(["http://all", "http://users"]));
    assert_eq!(ask("users", "?type=doc").json(), json!({"endpoints": []}));
    ask("all", "?kind=user").expect(400, "?type=");
    ask("other", "").expect(401, "this is not the sidecar token");
}
