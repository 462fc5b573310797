//! Trying a set on the whole fleet's requests.

use serde_json::json;

use super::{NO_GUESTS, OPEN, author, bo, follower};
use crate::harness::eventually;

#[test]
fn a_shadow_set_changes_no_answer_and_its_disagreements_are_summed_over_the_fleet() {
    let project = follower("");
    let authority = project.authority();
    authority.publish(OPEN);
    let relay = project.relay(&authority.url);
    let sidecars = [&authority, &relay].map(|upstream| project.sidecar(&upstream.url));
    let writer = author(NO_GUESTS);
    writer.policy(&authority, &["publish", ".", "--shadow"]).expect(0, "runs in shadow at 2 sidecars");
    for sidecar in &sidecars {
        eventually("the set is in force", || {
            sidecar.find_metric("attrium_policy_set_info", &["shadow"]).is_some()
        });
        assert!((0..3).all(|_| bo(sidecar)));
        assert!(sidecar.permits("user/ann", "read", "doc/1"));
    }
    let shadow = || authority.as_admin("GET", "/v1/status", "").json()["shadow"].clone();
    eventually("all is counted", || [&shadow()["would_deny"], &shadow()["agreed"]] == [6, 2]);
    let status = writer.run(&["status", "--authority", &authority.url]);
    status.expect(0, "agreed with 2 decisions, would permit 0, would deny 6");

    writer.policy(&authority, &["publish", "."]).expect(0, "live at 2 sidecars");
    assert!(!sidecars.iter().any(bo));
    assert_eq!(shadow(), json!(null));
}

#[test]
fn a_trial_ends_by_itself_or_when_it_is_withdrawn() {
    let project = follower("");
    let server = project.serve();
    server.publish(NO_GUESTS);
    let writer = author(OPEN);
    writer
        .policy(&server, &["publish", ".", "--shadow", "--for", "100ms"])
        .expect(0, "would permit 0")
        .expect(0, "withdrawn");
    writer.policy(&server, &["rollback", "--shadow"]).expect(0, "There is no shadow set");
    writer.policy(&server, &["publish", ".", "--shadow"]).expect(0, "in shadow");
    assert!(!bo(&server));
    writer.policy(&server, &["rollback", "--shadow"]).expect(0, "withdrawn");
    eventually("it has ended", || server.find_metric("attrium_policy_set_info", &["shadow"]).is_none());
    assert!(!bo(&server));
}
