//! PostgreSQL as it is run: standbys, failovers, PgBouncer, publications and TLS.

use std::io::Write;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::fleet::{admins, ann, set_role};
use crate::harness::{ADMIN_TOKEN, Postgres, Project, Server, Wire, assert_contains, eventually, request};

const PUSH: &str = "[consistency]\npredictor = 'push'\nlease = '2s'";

fn authority_at(project: &Project, store: &str) -> Server {
    Server::start(project.command(&["authority", ".", "--listen", "127.0.0.1:0", "--store", store]))
}

fn url_through(wire: &Wire) -> String {
    format!("postgres://me@{}/postgres", wire.url.trim_start_matches("http://"))
}

fn is_permitted(sidecar: &Server) -> bool {
    sidecar.ask("evaluation", request("user/ann", "read", "doc/1")).json()["decision"] == true
}

/// How many of the server's sessions meet a condition.
fn sessions(postgres: &Postgres, condition: &str) -> u32 {
    postgres.sql(&format!("SELECT count(*) FROM pg_stat_activity WHERE {condition}")).parse().unwrap()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_revocation_after_a_failover_holds_though_the_old_primary_stays_up() {
    let primary = Postgres::start();
    let standby = primary.standby();
    let address = Wire::to_address(&primary.address());
    let project = admins(PUSH);
    let replicas = [(); 2].map(|()| authority_at(&project, &url_through(&address)));
    let sidecars = replicas.each_ref().map(|replica| project.sidecar(&replica.url));
    set_role(&replicas[0], "admin");
    assert!(sidecars.iter().all(ann));
    eventually("the standby has the store", || {
        standby.try_sql("SELECT head FROM attrium.state").is_ok_and(|head| head == "1")
    });

    // Open connections stay on the old primary.
    standby.sql("SELECT pg_promote()");
    address.lead_to_address(&standby.address());
    std::thread::sleep(Duration::from_millis(200));
    eventually("the revocation is acknowledged", || {
        let status = replicas[0].entity("PATCH", "user/ann", json!({"role": "guest"})).status;
        assert!(matches!(status, 200 | 503));
        status == 200
    });
    assert!(!sidecars.iter().any(is_permitted));
    assert_contains(&standby.sql("SELECT properties FROM attrium.entities"), "guest");
    assert_contains(&primary.sql("SELECT properties FROM attrium.entities"), "admin");
    for sidecar in &sidecars {
        sidecar.await_readiness(200);
    }
    set_role(&replicas[1], "admin");
    assert!(sidecars.iter().all(ann));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn with_the_synchronous_standby_lost_writes_wait_and_decisions_go_on() {
    let primary = Postgres::start();
    let mut standby = primary.standby();
    primary.set("synchronous_standby_names", "*");
    let project = admins(PUSH).on(&primary);
    let replicas = [(); 2].map(|()| project.authority());
    let sidecars = replicas.each_ref().map(|replica| project.sidecar(&replica.url));
    set_role(&replicas[0], "admin");

    standby.crash();
    std::thread::scope(|scope| {
        let writes = replicas.each_ref().map(|replica| scope.spawn(|| set_role(replica, "guest")));
        // Another client's NOTIFY is stuck too, and holds the lock that all of them share.
        scope.spawn(|| primary.sql("CREATE TABLE other (n int); NOTIFY other"));
        eventually("both commits wait", || sessions(&primary, "wait_event = 'SyncRep'") == 2);
        let began = Instant::now();
        for cold in (0..).take_while(|_| began.elapsed() < Duration::from_secs(5)) {
            assert!(sidecars.iter().all(ann));
            assert!(!sidecars[cold % 2].permits(&format!("user/{cold}"), "read", "doc/1"));
        }
        assert!(!writes.iter().any(|write| write.is_finished()));
        standby.resume();
    });
    assert!(!sidecars.iter().any(ann));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_publication_of_all_tables_changes_nothing() {
    let postgres = Postgres::start();
    postgres.sql("CREATE PUBLICATION everything FOR ALL TABLES");
    let project = admins(PUSH).on(&postgres);
    let server = project.serve();
    let demotion = json!([{"type": "user", "id": "ann", "patch": {"role": "guest"}}]);
    server.try_transact(&demotion, &[("idempotency-key", "k")]).unwrap().expect(200, "");
    assert!(!ann(&server));
    let many: String =
        (0..11_000).map(|n| format!("{}\n", json!({"type": "user", "id": n.to_string()}))).collect();
    server.as_admin("POST", "/v1/entities?replace=user", many).expect(200, r#""removed":1"#);
    eventually("the store is tidy", || postgres.sql("SELECT stager IS NULL FROM attrium.state") == "t");
    assert!(!server.log().contains("ERROR"), "{}", server.log());
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn pgbouncer_in_session_mode_works_with_its_defaults_and_carries_signals() {
    let postgres = Postgres::start();
    let (_bouncer, url) = postgres.pgbouncer();
    let project = admins(PUSH);
    let replicas = [(); 2].map(|()| authority_at(&project, &url));
    let sidecars = replicas.each_ref().map(|replica| project.sidecar(&replica.url));
    for round in 0..10 {
        set_role(&replicas[round / 5], if round % 2 == 0 { "guest" } else { "admin" });
        assert_eq!(sidecars.each_ref().map(ann), [round % 2 == 1; 2]);
    }
    assert_eq!(sessions(&postgres, "query LIKE 'NOTIFY%'"), 2);
    assert!(replicas.iter().all(|replica| !replica.log().contains("WARN")), "{}", replicas[0].log());

    postgres.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query LIKE 'NOTIFY%'");
    replicas[0].await_log("writes are slower while LISTEN and NOTIFY fail");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn only_the_named_root_certificate_is_trusted_and_a_misspelt_mode_is_refused() {
    let postgres = Postgres::start();
    let project = admins(PUSH);
    for name in ["own", "other"] {
        let files = [format!("-out {name}.pem"), format!("-keyout {name}.key")].join(" ");
        let arguments = format!(
            "req -x509 -nodes -newkey rsa:2048 -subj /CN=db -addext subjectAltName=DNS:localhost {files}"
        );
        assert!(
            project
                .outside("openssl", &Vec::from_iter(arguments.split(' ')))
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    postgres.serve_tls(&project.path("own.pem"), &project.path("own.key"));
    let url = |query: &str| format!("{}?{query}", postgres.url());
    let start = |project: &Project, query: &str| {
        project.run(&["authority", ".", "--listen", "127.0.0.1:0", "--store", &url(query)])
    };

    // The server's certificate is among the system's, and still does not count.
    let project = project.with_variable("SSL_CERT_FILE", Some("own.pem"));
    for mode in ["prefer", "require", "verify-ca", "verify-full"] {
        start(&project, &format!("sslmode={mode}&sslrootcert=other.pem"))
            .expect(1, "does not pass `sslrootcert`");
    }
    start(&project, "sslmode=verify-full&sslrootcert=own.pem").expect(1, "not valid for name");
    start(&project, "sslmode=require&sslrootcert=missing.pem").expect(1, "missing.pem");
    for query in [
        "sslmode=require&sslrootcert=own.pem",
        "sslmode=verify-full&sslrootcert=own.pem&host=localhost&hostaddr=127.0.0.1",
    ] {
        let authority = authority_at(&project, &url(query));
        set_role(&authority, "guest");
        assert_ne!(postgres.sql("SELECT count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE ssl AND application_name = 'attrium'"), "0");
    }

    let project = project.with_variable("PGSSLROOTCERT", Some("other.pem"));
    start(&project, "sslmode=require").expect(1, "does not pass `sslrootcert`");
    let project = project.with_variable("PGSSLMODE", Some("verify_full"));
    start(&project, "application_name=a").expect(1, "PGSSLMODE must be disable, allow, prefer, require");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_import_whose_connection_breaks_gets_503_and_leaves_nothing() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let authority = project.authority();
    set_role(&authority, "admin");
    let many: String =
        (0..40_000).map(|n| format!("{}\n", json!({"type": "user", "id": n.to_string()}))).collect();
    std::thread::scope(|scope| {
        let import = scope.spawn(|| authority.as_admin("POST", "/v1/entities", &many));
        eventually("it stages", || {
            postgres.sql("SELECT count(*) > 0 FROM attrium.entity_rows WHERE staged IS NOT NULL") == "t"
        });
        while !import.is_finished() {
            postgres.sql(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'attrium'",
            );
        }
        import.join().unwrap().expect(503, "");
    });
    assert_eq!(postgres.sql("SELECT count(*) FROM attrium.entities"), "1");
    eventually("what it staged is gone", || postgres.sql("SELECT count(*) FROM attrium.entity_rows") == "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_recorded_lease_falls_when_the_replica_with_the_long_one_has_left() {
    let mut postgres = Postgres::start();
    let recorded = |postgres: &Postgres| postgres.sql("SELECT lease_ms FROM attrium.state");
    let project = admins("consistency.lease = '1s'").on(&postgres);
    let short = project.authority();
    set_role(&short, "guest");
    let long = admins("consistency.lease = '4s'").on(&postgres).authority();
    long.await_readiness(200);
    set_role(&short, "admin");
    assert_eq!(recorded(&postgres), "4000");
    drop(long);
    eventually("the record falls", || recorded(&postgres) == "1000");
    // After a restart, writes wait for as long as this says.
    postgres.crash();
    postgres.resume();
    eventually("writes go on", || short.entity("PATCH", "user/ann", json!({"role": "guest"})).status == 200);
    assert_eq!(recorded(&postgres), "1000");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_replica_of_another_format_can_write_no_more() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let server = project.serve();
    set_role(&server, "guest");

    // These are a released replica's statements. It reads on, and the database refuses its writes.
    let released = |statement: &str| postgres.try_sql(&format!("SET search_path = attrium; {statement}"));
    let load = "SELECT coalesce(version, head), properties FROM state LEFT JOIN entities ON type = 'user' AND id = 'ann'";
    assert_contains(&released(load).unwrap(), r#"2|{"role":"guest"}"#);
    assert_contains(
        &released("UPDATE state SET head = head + 1 RETURNING head").unwrap_err(),
        "upgrade this replica",
    );

    postgres.sql("UPDATE attrium.format SET version = 99");
    server
        .entity("PATCH", "user/ann", json!({"role": "admin"}))
        .expect(503, "format 99, from a later release");
    assert!(!ann(&server));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_grant_whose_caller_gave_up_does_not_follow_a_revocation_at_another_replica() {
    let postgres = Postgres::start();
    let project = admins(PUSH).on(&postgres);
    let [one, other] = [(); 2].map(|()| project.authority());
    let sidecar = project.sidecar(&one.url);
    set_role(&one, "guest");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            postgres.try_sql("BEGIN; SELECT FROM attrium.state FOR UPDATE; SELECT pg_sleep(60); COMMIT")
        });
        eventually("the store is locked", || sessions(&postgres, "wait_event = 'PgSleep'") == 1);
        let revocation = scope.spawn(|| set_role(&other, "revoked"));
        eventually("the revocation waits", || sessions(&postgres, "wait_event_type = 'Lock'") == 1);

        let body = r#"{"role": "admin"}"#;
        let headers = [
            ("authorization", &*format!("Bearer {ADMIN_TOKEN}")),
            ("content-length", &body.len().to_string()),
        ];
        let mut grant = one.open("PATCH /v1/entities/user/ann", &headers);
        grant.write_all(body.as_bytes()).unwrap();
        eventually("the grant waits", || sessions(&postgres, "wait_event_type = 'Lock'") == 2);
        drop(grant);
        one.get("/healthz").expect(200, "");
        postgres.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
        revocation.join().unwrap();
    });
    one.put("user/bo", json!({}));
    assert_eq!(one.stored("user/ann"), json!({"role": "revoked"}));
    assert!(!ann(&sidecar));
}
