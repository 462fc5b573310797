//! Sets that a sidecar fetches from a URL or a registry.

use std::fs;

use serde_json::json;

use super::{NO_GUESTS, OPEN, author, bo};
use crate::harness::{Project, Upstream, eventually};
use crate::plugins::shipping::Registry;

/// An author who has the keys `good` and `evil`, and a project that fetches what the first has signed.
fn author_and_fetcher(source: &str) -> (Project, Project) {
    let writer = author(OPEN);
    let keys = writer.run(&["key", "good"]).stdout;
    writer.run(&["key", "evil"]);
    let settings =
        format!("[policies]\nsource = '{source}'\njwks = 'signers.jwks'\nrefresh = '100ms'\npoll = '10ms'");
    let fetcher = Project::new()
        .with_config(&settings)
        .with("signers.jwks", keys)
        .with_data(json!([{"type": "user", "id": "bo", "properties": {"role": "guest"}}]));
    (writer, fetcher)
}

#[test]
fn a_set_at_a_url_is_followed_while_it_is_signed_and_kept_through_an_outage() {
    let mut host = Upstream::start();
    let (writer, fetcher) = author_and_fetcher(&format!("{}/shop.json", host.url));
    let offer = |policy: &str, key: &str| {
        writer.write("policies/main.cedar", policy);
        writer.run(&["policy", "pack", ".", "--key", key, "-o", "shop.json"]).expect(0, "signed");
        host.publish_bytes("/shop.json", fs::read(writer.path("shop.json")).unwrap());
    };
    offer(OPEN, "evil");
    fetcher.run(&["check", "."]).expect(1, "sign");
    offer(OPEN, "good");
    let server = fetcher.serve();
    assert!(bo(&server));
    offer(NO_GUESTS, "good");
    eventually("the forbid is in force", || !bo(&server));
    offer(OPEN, "evil");
    server.await_log("sign");
    assert!(!bo(&server));
    assert_eq!(server.metric("attrium_policy_set_info", &["live", "remote"]), 1.0);

    server.stop();
    host.stop();
    assert!(!bo(&fetcher.serve()));
}

#[test]
fn a_source_with_no_keys_and_no_digest_is_refused() {
    let project = Project::new().with_config("policies.source = 'https://example.com/shop.json'");
    project.run(&["check", "."]).expect(1, "needs a `digest`, or the `jwks`");
}

#[test]
#[ignore = "needs docker-registry"]
fn a_set_in_a_registry_is_followed_by_its_tag() {
    let registry = Registry::start("");
    let reference = format!("{}/team/shop:1", registry.host);
    let (writer, fetcher) = author_and_fetcher(&reference);
    writer.run(&["policy", "push", ".", &reference, "--key", "good"]).expect(0, "Pushed");
    let server = fetcher.serve();
    assert!(bo(&server));
    writer.write("policies/main.cedar", NO_GUESTS);
    writer.run(&["policy", "push", ".", &reference, "--key", "good"]).expect(0, "Pushed");
    eventually("the forbid is in force", || !bo(&server));
    writer.write("policies/main.cedar", OPEN);
    writer.run(&["policy", "push", ".", &reference]).expect(0, "Pushed");
    server.await_log("sign");
    assert!(!bo(&server));
}
