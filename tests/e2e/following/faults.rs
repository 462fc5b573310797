//! Lost slots, restored servers and stores, very large transactions, and followers that fail.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::json;

use super::{POLICY, USERS_TABLE, all_of, assert_unavailable, commit, reads, synced, users};
use crate::harness::{Postgres, Project, Server, URL_VARIABLE, Wire, eventually, free_port, request};

const SWAP: &str = "DELETE FROM users WHERE id = 'bo'; UPDATE users SET suspended = true";

#[track_caller]
fn assert_swapped(server: &Server) {
    assert_eq!(all_of(server, "user"), json!({"ann": {"suspended": true}}));
    assert!(!reads(server, "ann"));
}

fn await_free_slot(postgres: &Postgres) {
    eventually("the slot is free", || {
        postgres.sql("SELECT count(*) FROM pg_replication_slots WHERE active") == "0"
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_slot_or_a_publication_that_was_lost_brings_a_snapshot_that_also_removes() {
    let (postgres, project) = users();
    postgres.set("max_slot_wal_keep_size", "1MB");
    synced(&project).stop();
    let drop_slot = "SELECT pg_drop_replication_slot('attrium_app')";
    let outrun =
        "SELECT pg_switch_wal(); CREATE TABLE a (); DROP TABLE a; SELECT pg_switch_wal(); CHECKPOINT";
    for (before, after) in [
        (drop_slot, "SELECT"),
        (drop_slot, "SELECT pg_create_logical_replication_slot('attrium_app', 'pgoutput')"),
        ("DROP PUBLICATION attrium_app", "SELECT"),
        ("DROP PUBLICATION attrium_app", "CREATE PUBLICATION attrium_app FOR TABLE users"),
        ("SELECT", outrun),
    ] {
        await_free_slot(&postgres);
        for statements in [before, SWAP, after] {
            postgres.sql(statements);
        }
        let server = synced(&project);
        assert_swapped(&server);
        assert_eq!(server.snapshots(), 1.0, "{before} {after}");
        commit(&postgres, &server, "UPDATE users SET suspended = false; INSERT INTO users VALUES ('bo')");
        server.stop();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restarted_server_needs_no_snapshot_and_one_restored_with_its_slot_does() {
    let (mut postgres, project) = users();
    let server = synced(&project);
    postgres.shut_down();
    postgres.copy_folder("data", "backup");
    postgres.resume();
    let await_sync =
        |server: &Server| eventually("it has caught up", || server.try_sync().unwrap().status == 204);
    postgres.sql("INSERT INTO users VALUES ('cy', false)");
    await_sync(&server);
    postgres.crash();
    postgres.resume();
    postgres.sql("INSERT INTO users VALUES ('di', false)");
    await_sync(&server);
    assert_eq!(server.snapshots(), 1.0);
    server.stop();

    // The second time, the restored log has grown past the stored position before Attrium sees it.
    for filler in [0, 100_000] {
        postgres.crash();
        postgres.copy_folder("backup", "data");
        postgres.resume();
        postgres.sql(&format!("{SWAP}; CREATE TABLE filler AS SELECT generate_series(1, {filler})"));
        let server = synced(&project);
        assert_swapped(&server);
        assert_eq!(server.snapshots(), 1.0);
        commit(&postgres, &server, "INSERT INTO users VALUES ('cy', false)");
        server.stop();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restored_store_takes_a_new_snapshot() {
    let (postgres, project) = users();
    synced(&project).stop();
    std::fs::copy(project.path(".attrium/store.sqlite"), project.path("backup")).unwrap();
    let server = synced(&project);
    commit(&postgres, &server, SWAP);
    let position = server.source()["position"].as_str().unwrap().to_owned();
    let confirmed = format!("SELECT confirmed_flush_lsn >= '{position}' FROM pg_replication_slots");
    eventually("the slot has moved on", || postgres.sql(&confirmed) == "t");
    server.stop();

    std::fs::copy(project.path("backup"), project.path(".attrium/store.sqlite")).unwrap();
    let server = synced(&project);
    assert_swapped(&server);
    server.await_log("the store was restored");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_old_primary_that_stays_up_does_not_keep_the_source_fresh() {
    let (old, project) = users();
    let address = Wire::to_address(&old.address());
    let url = format!("postgres://me@{}/postgres", address.url.trim_start_matches("http://"));
    let project = project.with_variable(URL_VARIABLE, Some(&url));
    let server = synced(&project);
    let new = old.standby();
    new.sql("SELECT pg_promote()");
    address.lead_to_address(&new.address());
    new.sql(SWAP);
    std::thread::sleep(std::time::Duration::from_millis(150));
    server.sync();
    assert_swapped(&server);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_very_large_transaction_is_seen_whole_beside_other_writes() {
    let postgres = Postgres::logical(
        "CREATE TABLE users (id int PRIMARY KEY, round int); INSERT INTO users SELECT generate_series(1, 12000), 0",
    );
    let policy = "permit (principal, action, resource); forbid (principal, action, resource) when { principal.round == resource.round };";
    let project = Project::cedar(policy).following(&postgres, "");
    project.follow_with("log.enabled = true", &USERS_TABLE.replace("suspended", "round"));
    let server = project.serve();
    eventually("the snapshot is whole", || server.try_sync().unwrap().status == 204);
    server.await_log("taking a snapshot");
    assert_eq!(server.metric("attrium_source_snapshot_rows", &[]), 12_000.0);
    let is_done = AtomicBool::new(false);
    let last_note = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let mut note = 0;
            while !is_done.load(Ordering::SeqCst) {
                note += 1;
                server.entity("PATCH", "user/1", json!({"note": note})).expect(200, "");
                assert!(
                    !server.permits("user/1", "read", "user/9999")
                        && !server.permits("user/11999", "read", "user/2")
                );
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            note
        });
        postgres.sql("UPDATE users SET round = 1; DELETE FROM users WHERE id = 12000");
        eventually("it is in force", || server.try_sync().unwrap().status == 204);
        is_done.store(true, Ordering::SeqCst);
        reader.join().unwrap()
    });
    let mut stored = all_of(&server, "user").as_object().unwrap().clone();
    assert_eq!(stored.remove("1"), Some(json!({"round": 1, "note": last_note})));
    assert!(stored.len() == 11_998 && stored.values().all(|user| *user == json!({"round": 1})));
    assert_eq!(server.snapshots(), 1.0);

    postgres.sql("TRUNCATE users; INSERT INTO users VALUES (5, 2)");
    eventually("it is in force", || server.try_sync().unwrap().status == 204);
    assert_eq!(all_of(&server, "user"), json!({"1": {"note": last_note}, "5": {"round": 2}}));
    server.stop();
    let logged = project.run(&["log", "search", ".", "--kind", "write", "--subject", "user/12000"]);
    assert_eq!(logged.expect(0, r#""deleted":true"#).stdout.lines().count(), 2);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn of_two_authorities_one_follows_and_the_other_takes_over() {
    let (postgres, _) = users();
    let project =
        Project::cedar(POLICY).following(&postgres, &format!("max_lag = '5s'\n{USERS_TABLE}")).on(&postgres);
    let first = project.replica(free_port());
    first.sync();
    let second = project.replica(free_port());
    let sidecar = project.sidecar(&second.url);
    assert_eq!([&first, &second].map(|replica| replica.source()["following"].clone()), [true, false]);
    second.entity("PATCH", "user/bo", json!({"suspended": false})).expect(409, "comes from the source");
    for suspended in [true, false, true] {
        commit(&postgres, &second, &format!("UPDATE users SET suspended = {suspended}"));
        assert_eq!(reads(&sidecar, "ann"), !suspended);
    }

    // What the paused follower has been sent meanwhile must not come after what the other has stored since.
    first.signal(Signal::STOP);
    postgres.sql("UPDATE users SET suspended = false");
    eventually("the other follows", || second.source()["following"] == true);
    postgres.sql(SWAP);
    eventually("it has caught up", || second.try_sync().unwrap().status == 204);
    first.signal(Signal::CONT);
    eventually("the first stands by", || first.source()["following"] == false);
    eventually("it has its store again", || first.try_sync().unwrap().status == 204);
    assert_eq!(all_of(&first, "user"), json!({"ann": {"suspended": true}}));
    assert_eq!(second.snapshots(), 0.0);

    // With no follower, the sidecars stop by themselves.
    first.stop();
    second.stop();
    project.write("attrium.toml", "consistency.lease = '1s'");
    let bystander = project.authority();
    let sidecar = project.sidecar(&bystander.url);
    eventually("it is behind", || {
        sidecar.ask("evaluation", request("user/cy", "read", "doc/1")).json()["decision"] == false
    });
    assert_unavailable(&sidecar, "cy", "is behind");
}
