//! What a source owns cannot be written another way, and all else can.

use serde_json::json;

use super::{POLICY, USERS, USERS_TABLE, all_of, assert_unavailable, commit, reads, synced, users};
use crate::harness::{Postgres, Project, entity, eventually, grant_of};

const OWNED: &str = "comes from the source `app`";

#[test]
#[ignore = "needs PostgreSQL"]
fn no_route_changes_what_a_source_gives() {
    let postgres = Postgres::logical(&format!(
        "{USERS} CREATE TABLE blocks (user_id text, doc int, PRIMARY KEY (user_id, doc)); INSERT INTO blocks VALUES ('ann', 1)"
    ));
    let blocks = "[[sources.tables]]\ntable = 'blocks'\n[sources.tables.grant]\ntemplate = 'blocked'\n\
                  principal = { column = 'user_id', type = 'user' }\nresource = { column = 'doc', type = 'doc' }";
    let project = Project::cedar(POLICY).following(&postgres, "");
    project
        .follow_with("scim.users.attributes = { suspended = 'active' }", &format!("{USERS_TABLE}{blocks}"));
    project.run(&["check", "."]).expect(0, "so SCIM's is ignored");
    let server = synced(&project);
    let grant = "/v1/grants/app:blocks:ann:1";
    let pardon = json!({"type": "user", "id": "bo", "properties": {"suspended": false}}).to_string();
    for reply in [
        server.entity("PATCH", "user/bo", json!({"suspended": false})),
        server.entity("PATCH", "user/bo", json!({"suspended": null})),
        server.entity("PATCH", "user/bo", json!({"__expires": {"suspended": "2001-01-01T00:00:00Z"}})),
        server.entity("PUT", "user/new", json!({"suspended": false})),
        server.entity("DELETE", "user/bo", ""),
        server.transact(json!([{"type": "user", "id": "bo", "delete": true}])),
        server.as_admin("POST", "/v1/entities", &pardon),
        server.as_admin("POST", "/v1/entities?replace=user", "[]"),
        server.as_admin("DELETE", grant, ""),
        server.as_admin("PUT", grant, grant_of("viewer", "user/ann", "doc/1").to_string()),
        server.as_admin(
            "PUT",
            "/v1/grants/app:blocks:bo:1",
            grant_of("viewer", "user/bo", "doc/1").to_string(),
        ),
    ] {
        reply.expect(409, OWNED);
    }
    server.entity("PUT", "__sources/all", json!({})).expect(409, "is kept by the sources");
    assert!(!server.as_admin("GET", "/v1/entities", "").text.contains("__source"));

    // Other attributes are anyone's. Neither side's writes remove the other's.
    server.put("user/bo", json!({"nickname": "B"}));
    server.put("doc/1", json!({}));
    server.entity("DELETE", "doc/1", "").expect(204, "");
    server.as_admin("POST", "/v1/entities?replace=__grant", "[]").expect(200, "");
    let user =
        server.as_admin("POST", "/scim/v2/Users", json!({"userName": "ann", "active": true}).to_string());
    let location = user.expect(201, "").header("location").split_once("/scim").unwrap().1.to_owned();
    server.as_admin("DELETE", &format!("/scim{location}"), "").expect(204, "");
    assert_eq!(
        all_of(&server, "user"),
        json!({"ann": {"suspended": false}, "bo": {"suspended": true, "nickname": "B"}})
    );
    assert_eq!(server.as_admin("GET", grant, "").json()["principal"], entity("user/ann"));
    assert!(!reads(&server, "bo"));
    commit(&postgres, &server, "DELETE FROM users");
    assert_eq!(all_of(&server, "user"), json!({"bo": {"nickname": "B"}}));

    server.stop();
    project.write("data/users.json", format!("[{pardon}]"));
    project.run(&["seed", "."]).expect(1, "which the source `app` feeds");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_snapshot_replaces_what_was_there_before_and_what_earlier_settings_gave() {
    let (postgres, project) = users();
    let project = project.with_data(json!([
        {"type": "user", "id": "bo", "properties": {"suspended": false, "age": 40}},
        {"type": "user", "id": "gone", "properties": {"suspended": false}},
    ]));
    let server = synced(&project);
    assert_eq!(
        all_of(&server, "user"),
        json!({"ann": {"suspended": false}, "bo": {"suspended": true, "age": 40}})
    );
    server.stop();

    postgres.sql("ALTER TABLE users ADD level int DEFAULT 3");
    project.follow_with("", &USERS_TABLE.replace("suspended", "level"));
    let server = synced(&project);
    assert_eq!(all_of(&server, "user"), json!({"ann": {"level": 3}, "bo": {"level": 3, "age": 40}}));
    server.put("user/bo", json!({"suspended": true}));
    assert!(!reads(&server, "bo"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_source_that_is_taken_out_of_the_settings_denies_until_it_is_released() {
    let (postgres, project) = users();
    project.follow_with("", &format!("max_lag = '2s'\n{USERS_TABLE}"));
    let server = synced(&project);
    server.as_admin("DELETE", "/v1/sources/app", "").expect(409, "is being followed");
    project.run(&["source", "remove", ".", "app"]).expect(1, "the slot attrium_app is in use");
    project.run(&["source", "remove", ".", "ap"]).expect(1, "did you mean `app`?");
    server.stop();

    let made =
        "SELECT (SELECT count(*) FROM pg_replication_slots WHERE NOT active), count(*) FROM pg_publication";
    eventually("the slot is free", || postgres.sql(made) == "1|1");
    project.run(&["source", "remove", ".", "app"]).expect(0, "Removed the slot attrium_app.");
    assert_eq!(postgres.sql(made), "0|0");

    project.write("attrium.toml", "");
    let server = project.serve();
    server.await_log("the store has the source `app`, and these settings do not");
    server.entity("PATCH", "user/bo", json!({"suspended": false})).expect(409, OWNED);
    let asked = crate::harness::request("user/ann", "read", "doc/1");
    eventually("it is behind", || server.ask("evaluation", &asked).json()["decision"] == false);
    assert_unavailable(&server, "ann", "is behind");

    server.as_admin("DELETE", "/v1/sources/app", "").expect(204, "");
    assert!(reads(&server, "ann") && !reads(&server, "bo"));
    server.put("user/bo", json!({"suspended": false}));
    assert!(reads(&server, "bo"));
    server.as_admin("DELETE", "/v1/sources/app", "").expect(404, "there is no source");
}
