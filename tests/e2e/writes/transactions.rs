//! `POST /v1/transactions`.

use serde_json::{Value, json};

use super::project;

fn user(id: impl ToString) -> Value {
    json!({"type": "user", "id": id.to_string()})
}

#[test]
fn a_transaction_is_in_force_everywhere_when_it_returns() {
    let project = project("");
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    authority.put("team/old", json!({}));
    authority.put("doc/1", json!({"title": "Draft", "blocked": [user("bo")]}));
    assert_eq!(
        ["user/ann", "user/bo", "user/cy"].map(|who| sidecar.permits(who, "read", "doc/1")),
        [true, false, true]
    );

    let tag = authority.entity("GET", "doc/1", "").header("etag").to_owned();
    let done = authority.transact(json!([
        {"type": "user", "id": "cy", "put": {"suspended": true}},
        {"type": "doc", "id": "1", "patch": {"title": "Plan"}, "if_match": tag},
        {"type": "doc", "id": "1", "add": {"blocked": [user("ann")]}, "remove": {"blocked": [user("bo")]}},
        {"type": "team", "id": "old", "delete": true},
        {"type": "team", "id": "never", "delete": true},
        {"type": "doc", "id": "never", "remove": {"blocked": [user("bo")]}},
    ]));
    assert_eq!(done.json(), json!({"version": 3}));
    assert_eq!(
        ["user/ann", "user/bo", "user/cy"].map(|who| sidecar.permits(who, "read", "doc/1")),
        [false, true, false]
    );
    assert_eq!(authority.stored("doc/1"), json!({"title": "Plan", "blocked": [user("ann")]}));
    assert_eq!(["team/old", "doc/never"].map(|path| authority.stored(path)), [Value::Null, Value::Null]);
    sidecar.transact(json!([])).expect(421, "entities are at its authority");
}

#[test]
fn one_refused_write_leaves_all_of_its_transaction_unmade() {
    let project = project("attributes.user.born.immutable = true");
    let server = project.serve();
    server.put("user/ann", json!({"born": 1990, "role": "admin"}));
    let many_names: Value = (0..10_000).map(|n| (n.to_string(), 1)).collect();
    for (write, status, message) in [
        (json!({"patch": {}, "if_match": "\"1-000\""}), 412, r#"in `writes[1]`, user::"ann" does not match"#),
        (json!({"if_none_match": "*"}), 412, "exists"),
        (json!({"patch": {"born": 2000}}), 409, r#"in `writes[1]`, "born" of user::"ann" is immutable"#),
        (json!({"add": {"role": ["x"]}}), 409, r#""role" of user::"ann" is no list"#),
        (json!({"add": {"parents": ["admins"]}}), 400, "`parents[0]` must be an object"),
        (json!({"patch": many_names}), 400, "limit of 10000 attribute names"),
    ] {
        let mut second = user("ann");
        second.as_object_mut().unwrap().extend(write.as_object().unwrap().clone());
        server
            .transact(json!([{"type": "doc", "id": "1", "put": {"fresh": 1}}, second]))
            .expect(status, message);
        assert_eq!(server.stored("doc/1"), Value::Null);
    }
    assert!(!server.as_admin("GET", "/v1/names", "").text.contains("fresh"));
}

#[test]
fn a_condition_on_another_entity_guards_a_write() {
    let project = project("");
    let server = project.serve();
    let tag = server
        .entity("PUT", "user/ann", json!({"role": "owner"}))
        .header("etag")
        .trim_matches('"')
        .to_owned();
    let share = json!([{"type": "user", "id": "ann", "if_match": tag}, {"type": "doc", "id": "1", "add": {"v": [1]}}]);
    server.transact(share.clone()).expect(200, "");
    server.put("user/ann", json!({"role": "guest"}));
    server.transact(share).expect(412, "writes[0]");
}

#[test]
fn a_hundred_shares_and_removals_at_once_lose_none() {
    let project = project("");
    let server = project.serve();
    server.put("doc/1", json!({"blocked": Value::from_iter((0..50).map(user))}));
    std::thread::scope(|scope| {
        for n in 0..100 {
            let verb = if n < 50 { "remove" } else { "add" };
            let write = json!([{"type": "doc", "id": "1", verb: {"blocked": [user(n)]}}]);
            scope.spawn(|| server.transact(write).expect(200, "").status);
        }
    });
    for n in 0..100 {
        assert_eq!(server.permits(&format!("user/{n}"), "read", "doc/1"), n < 50, "{n}");
    }
    assert_eq!(server.stored("doc/1")["blocked"].as_array().unwrap().len(), 50);
}

#[test]
fn a_transaction_takes_ten_thousand_writes_and_no_more() {
    let project = project("").with_config("consistency.lease = '3s'");
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    let suspend = |n: usize| json!({"type": "user", "id": n.to_string(), "put": {"suspended": true}});
    authority.put("user/0", json!({"suspended": false}));
    assert!(sidecar.permits("user/0", "read", "doc/1") && sidecar.permits("user/9999", "read", "doc/1"));
    authority.transact((0..10_001).map(suspend).collect()).expect(413, "over the limit of 10000 writes");
    authority.transact((0..10_000).map(suspend).collect()).expect(200, "");
    assert!(!sidecar.permits("user/0", "read", "doc/1") && !sidecar.permits("user/9999", "read", "doc/1"));

    let block = |n: usize| json!({"type": "doc", "id": "1", "add": {"blocked": [user(format!("b{n}"))]}});
    authority.transact((0..10_000).map(block).collect()).expect(200, "");
    assert_eq!(authority.stored("doc/1")["blocked"].as_array().unwrap().len(), 10_000);
    let delete = |n: usize| json!({"type": "user", "id": n.to_string(), "delete": true});
    authority.transact((0..10_000).map(delete).collect()).expect(200, "");
    assert!(sidecar.permits("user/9999", "read", "doc/1"));
    authority.as_admin("POST", "/v1/transactions", " ".repeat((16 << 20) + 1)).expect(413, "16 MiB");
}

#[test]
fn a_repeated_grant_does_not_undo_the_revocation_that_followed_it() {
    let project = project("");
    let server = project.serve();
    server.put("doc/1", json!({"blocked": [user("ann")]}));
    let unblock = json!([{"type": "doc", "id": "1", "remove": {"blocked": [user("ann")]}}]);
    let key = [("idempotency-key", "\"8e03\"")];
    let first = server.try_transact(&unblock, &key).unwrap().json();
    assert!(server.permits("user/ann", "read", "doc/1"));
    server.put("doc/1", json!({"blocked": [user("ann")]}));

    server.stop();
    let server = project.serve();
    assert_eq!(server.try_transact(&unblock, &[("idempotency-key", "8e03")]).unwrap().json(), first);
    assert!(!server.permits("user/ann", "read", "doc/1"));
    let other = json!([{"type": "doc", "id": "1", "delete": true}]);
    server.try_transact(&other, &key).unwrap().expect(422, "came with other writes before");
    server.try_transact(&other, &[("idempotency-key", &"k".repeat(257))]).unwrap().expect(400, "1 to 256");

    // A refused transaction was not made, so its key is still free.
    let guarded = json!([{"type": "doc", "id": "2", "patch": {}, "if_match": "*"}]);
    server.try_transact(&guarded, &[("idempotency-key", "next")]).unwrap().expect(412, "");
    server.put("doc/2", json!({}));
    server.try_transact(&guarded, &[("idempotency-key", "next")]).unwrap().expect(200, "");
}
