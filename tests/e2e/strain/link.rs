//! A narrow link to the authority, and a cache that is too small.

use serde_json::json;

use super::{entity, reference};
use crate::harness::{Project, Server, Wire, eventually, request};

#[test]
fn large_replies_on_a_narrow_link_hold_up_no_renewal() {
    let large = |n| entity("doc", n, json!({"open": true, "text": "x".repeat(253 << 10)}));
    let project =
        Project::cedar("permit (principal, action, resource) when { resource.open && principal.turn >= 0 };")
            .with_data((0..100).map(large).chain([entity("user", "ann", json!({"turn": 0}))]).collect())
            .with_config("consistency = { timeout = '60s', predictor = 'push', lease = '3s' }");
    let authority = project.authority();
    let relay = project.relay(&authority.url);
    // The second sidecar finds all of them at the relay.
    project.sidecar(&relay.url).ask("evaluations", batch()).expect(200, "");
    for upstream in [&authority, &relay] {
        // The replies take four seconds, and notices come among them.
        let wire = Wire::to(upstream).with_megabits(50);
        let sidecar = project.sidecar(&wire.url);
        std::thread::scope(|scope| {
            let answer = scope.spawn(|| sidecar.ask("evaluations", batch()).json());
            for turn in (1..).take_while(|_| !answer.is_finished()) {
                authority.put("user/ann", json!({"turn": turn}));
            }
            assert_eq!(answer.join().unwrap()["evaluations"], json!(vec![json!({"decision": true}); 100]));
        });
        assert_eq!(sidecar.metric("attrium_sync_connections_total", &[]), 1.0);
        sidecar.stop();
    }
}

fn batch() -> serde_json::Value {
    let mut batch = request("user/ann", "read", "doc/0");
    batch["evaluations"] = (0..100).map(|n| json!({"resource": reference("doc", n)})).collect();
    batch
}

#[test]
fn what_a_cache_evicts_is_unsubscribed_at_the_relay_and_at_the_authority() {
    let project = Project::cedar("permit (principal, action, resource); forbid (principal, action, resource) when { principal has barred };")
        .with_data(json!([entity("user", "bo", json!({"barred": true}))]))
        .with_config("cache.size = '1MiB'\nconsistency = { predictor = 'invalidate', timeout = '60s' }");
    let authority = project.authority();
    let relay = project.relay(&authority.url);
    let sidecar = project.sidecar(&relay.url);
    let id = |n: usize| format!("{n:01000}");
    for first in (0..5000).step_by(500) {
        let mut batch = request("user/ann", "read", "doc/1");
        batch["evaluations"] =
            (first..first + 500).map(|n| json!({"subject": reference("user", id(n))})).collect();
        assert!(!sidecar.ask("evaluations", batch).expect(200, "").text.contains("false"));
    }
    // A cache of this size holds about 650 of them.
    let subscriptions = |server: &Server| server.metric("attrium_subscriptions", &[]);
    eventually("the relay has only what the sidecar holds", || subscriptions(&relay) < 800.0);
    eventually("the authority has only what either holds", || subscriptions(&authority) < 1600.0);

    for n in [0, 2500, 4999] {
        authority.put(&format!("user/{}", id(n)), json!({"barred": true}));
        assert!(!sidecar.permits(&format!("user/{}", id(n)), "read", "doc/1"));
    }
}
