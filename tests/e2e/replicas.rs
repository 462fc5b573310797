//! Several authorities on one PostgreSQL.

use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::fleet::{admins, ann, set_role};
use crate::harness::{
    Postgres, Project, STORE_VARIABLE, Server, Wire, assert_contains, eventually, free_port, request,
};

const PUSH: &str = "[consistency]\npredictor = 'push'\nlease = '1s'";

fn ready(server: Server) -> Server {
    server.await_readiness(200);
    server
}

#[test]
#[ignore = "needs PostgreSQL"]
fn every_test_of_the_store_and_its_ways_in_passes_on_postgresql_too() {
    let postgres = Postgres::start();
    let mut again = Command::new(std::env::current_exe().unwrap());
    again.args([
        "store::",
        "attributes::",
        "sources::files::",
        "sources::scim::",
        "sources::transfer::",
        "writes::",
        "sharing::grants::",
        "sharing::lifecycle::",
        "sharing::searches::",
        "--skip",
        "sqlite",
    ]);
    let output = again.env(STORE_VARIABLE, postgres.url()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    assert!(
        postgres.sql("SELECT count(*) FROM pg_stat_database WHERE xact_commit > 20").parse::<u32>().unwrap()
            > 20
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn replicas_that_start_together_migrate_and_seed_once() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let replicas = std::thread::scope(|scope| {
        [(); 5].map(|()| scope.spawn(|| project.authority())).map(|start| start.join().unwrap())
    });
    assert_eq!(postgres.sql("SELECT version, head FROM attrium.format, attrium.state"), "4|1");
    eventually("each has heard of the rest", || {
        replicas.iter().all(|replica| replica.find_metric("attrium_replicas", &[]) == Some(5.0))
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_that_does_not_fit_is_refused_without_its_password() {
    let postgres = Postgres::start();
    let refused = |url: &str, cause| {
        let said = Project::new()
            .run(&["authority", ".", "--store", &url.replace("me@", "me:hunter2@")])
            .expect(1, cause)
            .stderr
            .clone();
        assert!(!said.contains("hunter2"), "{said}");
    };
    refused(&format!("{}?ssl_mode=require", postgres.url()), "a parameter that is none of");
    refused(&format!("{}?sslmode=require", postgres.url()), "TLS");
    refused(&format!("{}x", postgres.url()), "does not exist");
    refused("postgres://me@127.0.0.1:port/a", "the URL is malformed");
    postgres.sql("CREATE SCHEMA attrium; CREATE TABLE attrium.songs (title text)");
    refused(&postgres.url(), "not an Attrium store");
    postgres.sql("CREATE TABLE attrium.format AS SELECT 99::bigint AS version");
    refused(&postgres.url(), "format 99");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_write_through_one_replica_holds_at_the_sidecars_of_all_even_with_notifications_lost() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let replicas = [(); 2].map(|()| project.authority());
    let sidecars =
        [project.sidecar(&replicas[0].url), project.sidecar(&replicas[1].url), ready(project.serve())];
    let revoke_everywhere = || {
        for (round, writer) in replicas.iter().chain(&sidecars[2..]).cycle().take(12).enumerate() {
            set_role(writer, if round % 2 == 0 { "admin" } else { "guest" });
            assert_eq!(sidecars.each_ref().map(ann), [round % 2 == 0; 3], "round {round}");
        }
    };
    revoke_everywhere();

    let listeners = postgres.sql("SELECT pid FROM pg_stat_activity WHERE query ~ 'LISTEN [a]ttrium|^NOTIFY'");
    let listeners: Vec<Pid> =
        listeners.lines().map(|pid| Pid::from_raw(pid.parse().unwrap()).unwrap()).collect();
    assert_eq!(listeners.len(), 3);
    for pid in &listeners {
        kill_process(*pid, Signal::STOP).unwrap();
    }
    revoke_everywhere();
    for pid in &listeners {
        kill_process(*pid, Signal::CONT).unwrap();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_new_name_and_a_large_import_reach_another_replicas_sidecars() {
    let postgres = Postgres::start();
    let project = Project::cedar(
        "permit (principal, action, resource) unless { principal has blocked && principal.blocked };",
    )
    .with_config(PUSH)
    .on(&postgres);
    let [one, other] = [(); 2].map(|()| project.authority());
    let sidecar = project.sidecar(&other.url);
    assert!(ann(&sidecar));
    one.put("user/ann", json!({"blocked": true}));
    assert!(!ann(&sidecar));
    project.write(
        "many.csv",
        (0..11_000).fold("id,blocked\n".to_owned(), |all, id| all + &format!("u{id},true\n")) + "ann,false\n",
    );
    project.run(&["import", "many.csv", "--type", "user", "--authority", &one.url]).expect(0, "11");
    assert!(ann(&sidecar));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_sidecar_fails_over_within_its_lease_and_keeps_its_cache() {
    let postgres = Postgres::start();
    // With this lease, a sidecar that waited for its end would outlast the test's patience.
    let project = admins(&PUSH.replace("1s", "2m")).on(&postgres);
    let [mut first, second] = [(); 2].map(|()| ready(project.replica(free_port())));
    eventually("the first has heard of the second", || {
        first.find_metric("attrium_replicas", &[]) == Some(2.0)
    });
    let wire = Wire::to(&first);
    let sidecar = project.sidecar(&wire.url);
    let connected = wire.bytes();
    assert!(ann(&sidecar));
    eventually("the sidecar has asked for the others", || wire.bytes() > connected.max(600));

    first.kill();
    eventually("the second keeps the copy fresh", || {
        second.find_metric("attrium_subscriptions", &[]) == Some(1.0)
    });
    assert!(ann(&sidecar));
    assert_eq!(sidecar.metric("attrium_cache_reads_total", &["miss"]), 1.0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_replica_that_loses_the_store_grants_no_lease_and_delays_no_write_for_long() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let healthy = project.authority();
    let wire = Wire::to_address(&format!("127.0.0.1:{}", postgres.port));
    let store = format!("postgres://me@{}/postgres", wire.url.trim_start_matches("http://"));
    let cut_off =
        Server::start(project.command(&["authority", ".", "--listen", "127.0.0.1:0", "--store", &store]));
    let sidecar = project.sidecar(&cut_off.url);
    set_role(&healthy, "admin");
    assert!(ann(&sidecar));

    wire.stall(true);
    set_role(&healthy, "guest");
    assert_contains(&sidecar.fault(&request("user/ann", "read", "doc/1")), "unavailable");
    cut_off.get("/readyz").expect(503, "store");
    assert_eq!(cut_off.metric("attrium_authority_ready", &[]), 0.0);
    eventually("it is no longer waited for", || healthy.find_metric("attrium_replicas", &[]) == Some(1.0));
    wire.stall(false);
    sidecar.await_readiness(200);
    assert!(!ann(&sidecar));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restored_backup_leaves_no_sidecar_on_a_later_value() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let authority = project.authority();
    let wire = Wire::to(&authority);
    let sidecar = project.sidecar(&wire.url);
    set_role(&authority, "guest");
    postgres.archive("pg_dump", &["--schema=attrium", "--format=custom", "--file"]);
    set_role(&authority, "admin");
    assert!(ann(&sidecar));

    authority.stop();
    postgres.archive("pg_restore", &["--clean", "--if-exists", "--single-transaction"]);
    let authority = project.authority();
    wire.lead_to(&authority);
    authority.put("user/bo", json!({"role": "admin"}));
    sidecar.await_readiness(200);
    assert_eq!([ann(&sidecar), sidecar.permits("user/bo", "read", "doc/1")], [false, true]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn export_and_import_move_a_store_there_and_back() {
    let postgres = Postgres::start();
    let from = Project::example("todo");
    let via = Project::new().on(&postgres);
    let to = Project::new();
    let servers = [&from, &via, &to].map(Project::serve);
    servers[0].put("user/Z%C3%B6e", json!({"big": u64::MAX, "nul": "a\0b", "gone": 1}));
    servers[0].entity("PATCH", "user/Z%C3%B6e", json!({"gone": null})).expect(200, "");
    let export =
        |at: usize| from.run(&["export", "--authority", &servers[at].url]).expect(0, "gone").stdout.clone();
    for at in [1, 2] {
        from.write("moved.jsonl", export(at - 1));
        from.run(&["import", "moved.jsonl", "--authority", &servers[at].url]).expect(0, "");
        assert_eq!(export(at), export(0));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_write_whose_connection_to_the_store_goes_silent_is_given_up() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let authority = project.authority();
    set_role(&authority, "guest");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            postgres.sql("BEGIN; SELECT FROM attrium.state FOR UPDATE; SELECT pg_sleep(5); COMMIT")
        });
        eventually("the lock is taken", || {
            postgres.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "1"
        });
        let write = scope.spawn(|| authority.entity("PATCH", "user/ann", json!({"role": "admin"})));
        let mut waiting = String::new();
        eventually("the write waits", || {
            waiting = postgres.sql("SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
            !waiting.is_empty()
        });
        let silent = Pid::from_raw(waiting.parse().unwrap()).unwrap();
        kill_process(silent, Signal::STOP).unwrap();
        write.join().unwrap().expect(503, "did not answer in time");
        kill_process(silent, Signal::CONT).unwrap();
    });
    set_role(&authority, "admin");
}
