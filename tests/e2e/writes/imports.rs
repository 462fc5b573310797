//! Imports that replace a type, dry runs, and imports beside other writes.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::project;
use crate::harness::{ADMIN_TOKEN, Client, Project, Reply, eventually};

/// Enough changes for an import to be staged.
const MANY: usize = 12_000;

fn user(id: impl ToString, properties: Value) -> String {
    json!({"type": "user", "id": id.to_string(), "properties": properties}).to_string() + "\n"
}

fn users(count: usize, properties: Value) -> String {
    (0..count).map(|n| user(n, properties.clone())).collect()
}

fn with_slow_lease() -> Project {
    project("").with_config("consistency.lease = '3s'")
}

/// An import whose request has arrived, and whose file has not.
pub struct Begun {
    stream: TcpStream,
    file: String,
}

impl Begun {
    pub fn new(authority: &Client, query: &str, file: String) -> Self {
        Self::by(ADMIN_TOKEN, authority, query, file)
    }

    pub fn by(token: &str, authority: &Client, query: &str, file: String) -> Self {
        let bearer = format!("Bearer {token}");
        let length = file.len().to_string();
        let headers = [
            ("authorization", &*bearer),
            ("content-length", &length),
            ("expect", "100-continue"),
            ("connection", "close"),
        ];
        let mut stream = authority.open(&format!("POST /v1/entities{query}"), &headers);
        // The authority asks for the file only once the import has begun.
        let mut go_on = [0; 25];
        std::io::Read::read_exact(&mut stream, &mut go_on).unwrap();
        assert_eq!(&go_on, b"HTTP/1.1 100 Continue\r\n\r\n");
        Self { stream, file }
    }

    fn send(mut self) -> TcpStream {
        self.stream.write_all(self.file.as_bytes()).unwrap();
        self.stream
    }

    pub fn finish(self) -> Reply {
        Reply::read(self.send())
    }
}

fn export(authority: &Client) -> Vec<Value> {
    let lines = authority.as_admin("GET", "/v1/entities?type=user", "").text;
    let entries = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    entries.filter(|entry| entry["type"] == "user").collect()
}

#[test]
fn replacing_a_type_removes_what_the_file_lacks_and_a_dry_run_only_counts() {
    let project = project("");
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    authority.put("doc/1", json!({"title": "Kept"}));
    for id in ["ann", "bo", "cy"] {
        authority.put(&format!("user/{id}"), json!({"suspended": id == "cy"}));
    }
    project.write("users.csv", "id,suspended\nann,true\nbo,false\ndi,true\n");
    let import = |more: &[&str]| {
        project
            .run(&[&["import", "users.csv", "--type", "user", "--authority", &authority.url], more].concat())
    };
    let permitted =
        || ["ann", "bo", "cy", "di"].map(|id| sidecar.permits(&format!("user/{id}"), "read", "doc/1"));

    let counts = "3 entities: 1 new, 1 changed, 1 unchanged, and 1 removed.";
    import(&["--replace", "user", "--dry-run"])
        .expect(0, &format!("Nothing was written. It would import {counts}"));
    import(&["--dry-run"]).expect(0, "and 0 removed");
    import(&["--replace", "doc"]).expect(1, r#"the file has no entity of the type "doc""#);
    import(&["--replace", "__inactive"]).expect(1, "cannot be replaced");
    assert_eq!(permitted(), [true, true, false, true]);
    import(&["--replace", "user"]).expect(0, &format!("Imported {counts}"));
    assert_eq!(permitted(), [false, true, true, false]);
    assert_eq!(
        (authority.stored("user/cy"), authority.stored("doc/1")),
        (Value::Null, json!({"title": "Kept"}))
    );

    let twice = user("x", json!({})) + &user("x", json!({"suspended": true}));
    authority.as_admin("POST", "/v1/entities?dry_run", twice).expect(400, "listed a second time");
}

#[test]
fn an_import_leaves_standing_each_write_that_was_acknowledged_after_it_began() {
    for (count, query) in [(10, ""), (10, "?merge&replace=user"), (MANY, "?replace=user"), (MANY, "?merge")] {
        let project = with_slow_lease();
        let server = project.serve();
        let before = [
            user(1, json!({"suspended": true})),
            user(3, json!({})),
            user("old", json!({})),
            user("kept", json!({"a": 1})),
        ];
        server.as_admin("POST", "/v1/entities", before.concat()).expect(200, "");
        let import =
            Begun::new(&server, query, users(count, json!({"suspended": false, "roles": ["admin", "b"]})));

        server.entity("PATCH", "user/0", json!({"suspended": true})).expect(201, "");
        // This changes nothing, and so does the removal below.
        server.entity("PATCH", "user/1", json!({"suspended": true})).expect(200, "");
        server.transact(json!([{"type": "user", "id": "2", "remove": {"roles": ["admin"]}}])).expect(200, "");
        server.entity("DELETE", "user/3", "").expect(204, "");
        server.entity("DELETE", "user/4", "").expect(404, "");
        server.put("user/5", json!({"roles": []}));
        server.as_admin("POST", "/v1/entities?merge", user(6, json!({"suspended": true}))).expect(200, "");
        server.put("user/new", json!({"suspended": true}));
        server.entity("PATCH", "user/kept", json!({"suspended": true})).expect(200, "");
        import.finish().expect(200, &format!(r#""entities":{count}"#));

        let imported = |suspended| json!({"suspended": suspended, "roles": ["admin", "b"]});
        let without_admin = json!({"suspended": false, "roles": ["b"]});
        let expected = [
            imported(true),
            imported(true),
            without_admin,
            Value::Null,
            Value::Null,
            json!({"roles": []}),
            imported(true),
            imported(false),
        ];
        assert_eq!(
            [0, 1, 2, 3, 4, 5, 6, 7].map(|id| server.stored(&format!("user/{id}"))),
            expected,
            "{count} {query}"
        );
        assert_eq!(server.stored("user/old").is_null(), query.contains("replace"));
        for id in ["0", "1", "6", "new", "kept"] {
            assert!(!server.permits(&format!("user/{id}"), "read", "doc/1"), "{id} of {count} {query}");
        }
    }
}

#[test]
fn an_import_leaves_standing_a_revocation_that_still_waited_for_a_sidecar_when_it_began() {
    let project = project("").with_config("consistency = {lease = '3s', predictor = 'invalidate'}");
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    for count in [10, MANY] {
        // A try in which the lease ends before the import has begun shows nothing, and is made again.
        eventually("the import begins while the revocation waits", || {
            authority.put("user/0", json!({"suspended": false}));
            sidecar.await_readiness(200);
            assert!(sidecar.permits("user/0", "read", "doc/1"));
            sidecar.signal(Signal::STOP);
            std::thread::scope(|scope| {
                let revocation =
                    scope.spawn(|| authority.entity("PATCH", "user/0", json!({"suspended": true})));
                eventually("it is committed", || authority.stored("user/0")["suspended"] == true);
                let import =
                    Begun::new(&authority, "", users(count, json!({"suspended": false, "of": count})));
                let has_waited = !revocation.is_finished();
                sidecar.signal(Signal::CONT);
                revocation.join().unwrap().expect(200, "");
                import.finish().expect(200, "");
                has_waited
            })
        });
        assert_eq!(authority.stored("user/0"), json!({"suspended": true, "of": count}));
        sidecar.await_readiness(200);
        assert_eq!(["user/0", "user/1"].map(|user| sidecar.permits(user, "read", "doc/1")), [false, true]);
    }
}

#[test]
fn an_import_from_a_pipe_leaves_standing_a_revocation_that_is_made_while_the_pipe_fills_on_sqlite() {
    let project = project("");
    let server = project.serve();
    let mut command = project.command(&["import", "-", "--type", "user", "--authority", &server.url]);
    let mut import = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let mut pipe = import.stdin.take().unwrap();
    pipe.write_all(b"id,suspended\nann,false\n").unwrap();

    let folder = project.path(".attrium");
    let is_import_with_a_space = |path: std::path::PathBuf| {
        let is_import = path.to_string_lossy().contains(".import-");
        is_import && std::fs::read(path).is_ok_and(|received| received.starts_with(b" "))
    };
    eventually("the command keeps its request alive", || {
        std::fs::read_dir(&folder).unwrap().any(|entry| is_import_with_a_space(entry.unwrap().path()))
    });
    server.entity("PATCH", "user/ann", json!({"suspended": true})).expect(201, "");
    pipe.write_all(b"bo,true\n").unwrap();
    drop(pipe);
    assert!(import.wait().unwrap().success());

    let permitted = ["user/ann", "user/bo", "user/cy"].map(|user| server.permits(user, "read", "doc/1"));
    assert_eq!(permitted, [false, false, true]);
}

#[test]
fn an_import_does_not_undo_a_transaction_whose_repeat_is_acknowledged_after_it_began() {
    let project = project("");
    let server = project.serve();
    let suspend = |id: &str| {
        let writes = json!([{"type": "user", "id": id, "patch": {"suspended": true, "note": "first"}}]);
        server.try_transact(&writes, &[("idempotency-key", id)]).unwrap().expect(200, "");
    };
    let users = ["ann", "bo"];
    for id in users {
        suspend(id);
    }
    // To make Bo's transaction again would undo this write, so the import cannot be made beneath it.
    server.entity("PATCH", "user/bo", json!({"note": "second"})).expect(200, "");
    let [of_ann, of_bo] =
        users.map(|id| Begun::new(&server, "", user(id, json!({"suspended": false, "new": 1}))));
    for id in users {
        suspend(id);
    }
    of_ann.finish().expect(200, "");
    of_bo.finish().expect(409, r#"user::"bo" was being written as this import began"#);

    assert_eq!(server.stored("user/ann"), json!({"suspended": true, "note": "first", "new": 1}));
    assert_eq!(server.stored("user/bo"), json!({"suspended": true, "note": "second"}));
    assert!(!server.permits("user/ann", "read", "doc/1") && !server.permits("user/bo", "read", "doc/1"));
}

#[test]
fn an_element_that_was_added_to_an_expiring_list_does_not_outlast_it_on_top_of_an_import() {
    let policy = r#"
        permit (principal, action, resource);
        forbid (principal, action, resource) unless { principal has roles && principal.roles.contains("guest") };
    "#;
    let project = project("").with("policies/main.cedar", policy);
    let server = project.serve();
    server.put("doc/1", json!({}));
    let ends = jiff::Timestamp::now() + std::time::Duration::from_secs(5);
    let expiring = json!({"roles": ["member"], "__expires": {"roles": ends.to_string()}});
    let add = |id: &str, role: &str| {
        server.transact(json!([{"type": "user", "id": id, "add": {"roles": [role]}}])).expect(200, "");
    };
    for id in ["ann", "bo", "cy"] {
        server.put(&format!("user/{id}"), expiring.clone());
    }
    let file = [user("ann", json!({"new": 1})), user("bo", json!({"new": 1})), user("cy", expiring)];
    let import = Begun::new(&server, "?merge", file.concat());
    for id in ["ann", "bo", "cy"] {
        add(id, "guest");
    }
    assert!(server.permits("user/cy", "read", "doc/1"));
    eventually("the lists expire", || !server.permits("user/cy", "read", "doc/1"));
    add("bo", "other");
    import.finish().expect(200, "");

    assert_eq!(server.stored("user/bo"), json!({"roles": ["other"], "new": 1}));
    for user in ["user/ann", "user/bo", "user/cy"] {
        assert!(!server.permits(user, "read", "doc/1"), "{user}");
    }
}

#[test]
fn writes_go_on_through_a_large_import_and_none_is_lost() {
    let project = with_slow_lease();
    let authority = project.authority();
    let sidecar = project.sidecar(&authority.url);
    authority.put("user/0", json!({"suspended": false}));
    let is_over = AtomicBool::new(false);
    let import =
        Begun::new(&authority, "?replace=user", users(3 * MANY, json!({"suspended": false, "round": 1})));
    let revoked = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut revoked = Vec::new();
            for id in (0..).map(|n| n * 7919 % (3 * MANY)).take_while(|_| !is_over.load(SeqCst)) {
                let reply = authority.entity("PATCH", &format!("user/{id}"), json!({"suspended": true}));
                assert!(matches!(reply.status, 200 | 201), "{reply:?}");
                assert!(!sidecar.permits(&format!("user/{id}"), "read", "doc/1"));
                revoked.push(id.to_string());
            }
            revoked
        });
        let reply = import.finish();
        is_over.store(true, SeqCst);
        reply.expect(200, "");
        writer.join().unwrap()
    });
    assert!(revoked.len() > 20, "only {} writes were made meanwhile", revoked.len());
    let all = export(&authority);
    assert_eq!(all.len(), 3 * MANY);
    for entry in all {
        let is_revoked = revoked.iter().any(|id| entry["id"] == *id);
        assert_eq!(entry["properties"], json!({"suspended": is_revoked, "round": 1}), "{entry}");
    }
}

#[test]
fn the_index_has_what_a_large_import_and_the_writes_beside_it_leave() {
    let project = Project::cedar(
        "permit (principal, action, resource) when { resource.team == 7 };
         forbid (principal, action, resource) when { resource has locked };",
    );
    let server = project.serve();
    let count = 3 * MANY;
    let file = (0..count).map(|n| user(n * 7919 % count, json!({"team": n * 7919 % count % 100}))).collect();
    let import = Begun::new(&server, "", file);
    let is_over = AtomicBool::new(false);
    let mut expected = BTreeSet::from_iter((7..count).step_by(100).map(|id| id.to_string()));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // Some writes repeat the staged value, and some replace it.
            let patches = [json!({"team": 7}), json!({"team": 8}), json!({"locked": true})];
            for (id, patch) in (7..count).step_by(100).zip(patches.iter().cycle()) {
                assert!(server.entity("PATCH", &format!("user/{id}"), patch).status < 300);
                if patch["team"] != 7 {
                    expected.remove(&id.to_string());
                }
                if !is_over.load(SeqCst) {
                    std::thread::sleep(Duration::from_millis(20));
                }
            }
        });
        import.finish().expect(200, "");
        is_over.store(true, SeqCst);
    });
    assert_eq!(server.search_indexed("admin/ann", "read", "user"), Vec::from_iter(expected));
}

#[test]
fn a_conflicting_repeat_far_down_a_large_file_is_named_by_its_line() {
    let project = project("");
    let authority = project.authority();
    let file = users(2 * MANY, json!({"round": 1})) + &user(MANY, json!({"round": 1}));
    authority
        .as_admin("POST", "/v1/entities?dry_run", &file)
        .expect(200, &format!(r#""created":{}"#, 2 * MANY));
    let reply = authority.as_admin("POST", "/v1/entities", file + &user(MANY + 1, json!({"round": 2})));
    reply.expect(400, "listed a second time").expect(400, &(2 * MANY + 2).to_string());
}

#[test]
fn of_two_large_imports_the_one_that_began_first_does_not_undo_the_other() {
    let project = with_slow_lease();
    let server = project.serve();
    let earlier = Begun::new(&server, "", users(MANY, json!({"suspended": false})));
    let of_one_user = Begun::new(&server, "", user(7, json!({"suspended": false})));
    let unrelated = Begun::new(&server, "", users(MANY, json!({})).replace("user", "doc"));
    server.as_admin("POST", "/v1/entities", users(MANY, json!({"suspended": true}))).expect(200, "");
    earlier.finish().expect(409, "may have been changed by another large write after this import began");
    server.entity("PATCH", "user/7", json!({"seen": true})).expect(200, "");
    of_one_user.finish().expect(409, r#"user::"7" may have been changed by another large write"#);
    server.put("doc/7", json!({"title": "Plan"}));
    unrelated.finish().expect(200, "");
    assert!(!server.permits("user/7", "read", "doc/1"));
}

#[test]
fn an_import_does_not_bring_back_what_a_large_one_has_removed_since_it_began() {
    let project = with_slow_lease();
    let server = project.serve();
    server.as_admin("POST", "/v1/entities", users(MANY, json!({"suspended": false}))).expect(200, "");
    let earlier = Begun::new(&server, "", user(7, json!({"suspended": false})));
    let unrelated = Begun::new(&server, "", user(7, json!({})).replace("user", "doc"));
    server.as_admin("POST", "/v1/entities?replace=user", user(0, json!({}))).expect(200, "");
    earlier.finish().expect(409, r#"user::"7" may have been removed by another large write"#);
    unrelated.finish().expect(200, "");
    assert_eq!(server.stored("user/7"), Value::Null);
}

#[test]
fn a_large_import_is_seen_whole_or_not_at_all_whenever_its_authority_is_killed_on_sqlite() {
    let project = with_slow_lease();
    let database = project.path(".attrium/store.sqlite");
    let mut server = project.serve();
    server.as_admin("POST", "/v1/entities", users(2 * MANY, json!({"round": 0}))).expect(200, "");
    for (round, is_made) in [(1, false), (2, true)] {
        let _stream = Begun::new(&server, "", users(4 * MANY, json!({"round": round}))).send();
        let staged = format!("EXISTS (SELECT 1 FROM entity_rows WHERE staged LIKE '%:{round}%')");
        let query =
            format!("SELECT count(*) FROM state WHERE (switched IS NOT NULL) = {is_made} AND {staged}");
        eventually("the import has come so far", || crate::store::count(&database, &query) > 0);
        server.kill();

        server = project.serve();
        let all = export(&server);
        let expected = if is_made { (4 * MANY, round) } else { (2 * MANY, 0) };
        assert_eq!(all.len(), expected.0);
        assert!(all.iter().all(|entry| entry["properties"]["round"] == expected.1));
        let leftovers = "SELECT count(*) FROM entity_rows WHERE staged IS NOT NULL OR properties = ''";
        eventually("the store is tidy", || crate::store::count(&database, leftovers) == 0);
        assert_eq!(export(&server), all);
    }
}
