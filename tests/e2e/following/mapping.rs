//! What tables, keys and values become.

use serde_json::json;

use super::{POLICY, all_of, commit, reads, synced, users};
use crate::harness::{
    Postgres, Project, Session, URL_VARIABLE, assert_contains, entity, eventually, request,
};

const KINDS: &str = r#"
    CREATE TYPE mood AS ENUM ('calm', 'very cross');
    CREATE DOMAIN score AS integer;
    CREATE DOMAIN scores AS score[];
    CREATE SCHEMA "Odd ""one""";
    CREATE TABLE "Odd ""one"""."Thing's" (
        id uuid PRIMARY KEY, yes boolean, small smallint, big bigint, exact numeric(10, 2), near float8, words text,
        padded char(5), mood mood, moods mood[], grid int[][], texts text[], scores scores, doc jsonb, zoned timestamptz,
        plain timestamp, day date, never timestamptz, address inet, nothing text);
    ALTER DATABASE postgres SET timezone = 'Asia/Kathmandu';
    ALTER DATABASE postgres SET datestyle = 'German';
"#;

#[test]
#[ignore = "needs PostgreSQL"]
fn values_arrive_as_their_json_selves_by_the_snapshot_and_by_the_stream() {
    let insert = |id: &str| {
        format!(
            r#"INSERT INTO "Odd ""one"""."Thing's" VALUES ('{id}', true, -3, 9007199254740993, 3.00, 0.1, 'Zoë "\ 😀', 'ab',
            'very cross', '{{calm,"very cross"}}', '{{{{1,2}},{{3,NULL}}}}', ARRAY['a,b', 'NULL', '', '"}}'], '{{7}}',
            '{{"a": [1, {{"b": null}}]}}', '2030-01-31 13:00:00.5+01', '2030-01-31 12:00', '2030-01-31', 'infinity', '10.0.0.0/8')"#
        )
    };
    let expected = json!({
        "yes": true, "small": -3, "big": 9_007_199_254_740_993_u64, "exact": 3, "near": 0.1, "words": "Zoë \"\\ 😀",
        "padded": "ab", "mood": "very cross", "moods": ["calm", "very cross"], "grid": [[1, 2], [3, null]],
        "texts": ["a,b", "NULL", "", "\"}"], "scores": [7], "doc": {"a": [1, {"b": null}]},
        "zoned": "2030-01-31T12:00:00.5Z", "plain": "2030-01-31T12:00:00Z", "day": "2030-01-31",
        "never": "9999-12-30T00:00:00Z", "address": "10.0.0.0/8",
    });
    let [first, second] = ["00000000-0000-0000-0000-00000000000a", "00000000-0000-0000-0000-00000000000b"];
    let postgres = Postgres::logical(&format!("{KINDS} {}", insert(first)));
    let columns =
        json!(Vec::from_iter(expected.as_object().unwrap().keys().map(String::as_str).chain(["nothing"])));
    let table = format!(
        "[[sources.tables]]\ntable = '''Odd \"one\".Thing's'''\ntype = 'thing'\nattributes = {columns}"
    );
    let policy = r#"permit (principal, action, resource);
        forbid (principal, action, resource) when { resource.exact == 3 && datetime(resource.plain) < datetime(resource.never) };"#;
    let project = Project::cedar(policy).following(&postgres, &table);
    let server = synced(&project);
    commit(&postgres, &server, &insert(second));
    assert_eq!(all_of(&server, "thing"), json!({first: expected, second: expected}));
    assert!(!server.permits("user/ann", "read", &format!("thing/{second}")));
}

const APPLICATION: &str = "
    CREATE TABLE users (id int PRIMARY KEY, kind text NOT NULL DEFAULT 'person', deleted_at timestamptz);
    CREATE TABLE profiles (id serial PRIMARY KEY, user_id int REFERENCES users ON UPDATE CASCADE, is_suspended boolean);
    CREATE TABLE members (id serial PRIMARY KEY, user_id int, team text, left_at timestamptz);
    CREATE TABLE folders (tenant int, number int, PRIMARY KEY (tenant, number));
    CREATE TABLE docs (id int PRIMARY KEY, tenant int, folder int, owner_id int, reviewers int[],
        FOREIGN KEY (tenant, folder) REFERENCES folders);
    CREATE TABLE labels (doc_id int, label text, PRIMARY KEY (doc_id, label));
    CREATE TABLE shares (id int PRIMARY KEY, access int, user_id int, team text, doc_id int, tenant int, folder int,
        until timestamptz);
    INSERT INTO users VALUES (1, 'person'), (2, 'person'), (3, 'robot');
    INSERT INTO profiles (user_id, is_suspended) VALUES (2, true);
    INSERT INTO members (user_id, team) VALUES (1, 'banned'), (1, 'banned'), (1, 'red');
    INSERT INTO folders VALUES (7, 1);
    INSERT INTO docs VALUES (1, 7, 1, 1, '{2,1}'), (2, 7, NULL, NULL, NULL);
    INSERT INTO labels VALUES (1, 'secret'), (1, 'draft');
    INSERT INTO shares VALUES (1, 0, NULL, 'red', NULL, 7, 1, NULL), (2, 1, 2, NULL, 2, NULL, NULL, '2001-01-01Z');
";
const APPLICATION_TABLES: &str = "
    [[sources.tables]]
    table = 'users'
    type = 'user'
    deleted = 'deleted_at'
    where = { kind = ['person', 'guest'] }
    [[sources.tables]]
    table = 'profiles'
    type = 'user'
    id = 'user_id'
    attributes = { suspended = 'is_suspended' }
    [[sources.tables]]
    table = 'members'
    type = 'user'
    id = 'user_id'
    parents = [{ column = 'team', type = 'team' }]
    where = { left_at = { null = true } }
    [[sources.tables]]
    table = 'folders'
    type = 'folder'
    [[sources.tables]]
    table = 'docs'
    type = 'doc'
    references = { owner = { column = 'owner_id', type = 'user' }, reviewers = { column = 'reviewers', type = 'user' } }
    parents = { column = ['tenant', 'folder'], type = 'folder' }
    [[sources.tables]]
    table = 'labels'
    type = 'doc'
    id = 'doc_id'
    lists = { labels = 'label' }
    [[sources.tables]]
    table = 'shares'
    [sources.tables.grant]
    template = { column = 'access', names = { 0 = 'blocked', 1 = 'viewer' } }
    principal = [{ column = 'user_id', type = 'user' }, { column = 'team', type = 'team' }]
    resource = [{ column = 'doc_id', type = 'doc' }, { column = ['tenant', 'folder'], type = 'folder' }]
    expires = 'until'
";

fn application() -> (Postgres, Project) {
    let postgres = Postgres::logical(APPLICATION);
    let project = Project::cedar(POLICY).following(&postgres, APPLICATION_TABLES);
    (postgres, project)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn keys_join_tables_and_shares_give_references_groups_lists_and_grants() {
    let (postgres, project) = application();
    project.run(&["check", ".", "--deny-warnings"]).expect(0, "is valid");
    let server = synced(&project);
    let both_teams = json!({"parents": [entity("team/banned"), entity("team/red")]});
    assert_eq!(all_of(&server, "user"), json!({"1": both_teams, "2": {"suspended": true}}));
    assert_eq!(all_of(&server, "folder"), json!({"7:1": {}}));
    let first = json!({
        "owner": entity("user/1"), "reviewers": [entity("user/2"), entity("user/1")], "parents": [entity("folder/7:1")],
        "labels": ["draft", "secret"],
    });
    assert_eq!(all_of(&server, "doc"), json!({"1": first, "2": {"reviewers": [], "labels": []}}));
    let expired = server.as_admin("GET", "/v1/grants/app:shares:2", "").json();
    assert_eq!([&expired["template"], &expired["expires"]], ["viewer", "2001-01-01T00:00:00Z"]);
    assert!(!reads(&server, "2") && reads(&server, "1"));

    // The team is blocked from the folder, and so its member from the document.
    let opens = |document| server.permits("user/1", "open", document);
    assert!(!opens("doc/1") && opens("doc/2"));
    assert_eq!(server.search_all(request("user/1", "open", "doc")).0, ["2"]);
    commit(&postgres, &server, "UPDATE docs SET folder = CASE id WHEN 2 THEN 1 END");
    assert!(opens("doc/1") && !opens("doc/2"));
    commit(&postgres, &server, "DELETE FROM shares WHERE id = 1");
    assert!(opens("doc/2"));

    // Two rows give one membership, which lasts as long as either.
    let enters = || server.permits("user/1", "enter", "doc/1");
    commit(&postgres, &server, "DELETE FROM members WHERE id = 1");
    assert!(!enters());
    commit(&postgres, &server, "UPDATE members SET left_at = now() WHERE id = 2");
    assert!(enters());
    commit(&postgres, &server, "UPDATE members SET left_at = NULL WHERE id = 2");

    // A deleted user loses what the other tables give too, and gets it back.
    commit(
        &postgres,
        &server,
        "UPDATE users SET deleted_at = now() WHERE id = 1; UPDATE users SET kind = 'guest' WHERE id = 3",
    );
    assert_eq!(all_of(&server, "user"), json!({"2": {"suspended": true}, "3": {}}));
    commit(&postgres, &server, "UPDATE users SET deleted_at = NULL; UPDATE users SET id = 20 WHERE id = 2");
    assert_eq!(all_of(&server, "user"), json!({"1": both_teams, "20": {"suspended": true}, "3": {}}));
    assert_eq!(server.snapshots(), 1.0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_row_that_cannot_be_mapped_denies_what_rests_on_it_and_is_reported_until_it_is_mended() {
    let (postgres, project) = application();
    let server = synced(&project);
    let fault =
        |user: &str, action, resource| server.fault(&request(&format!("user/{user}"), action, resource));
    let plan = json!({"subject": entity("user/2"), "action": {"name": "open"}, "resource": {"type": "doc"}});
    server.plan(&plan).expect(200, "");

    // The second profile contradicts the first, the team has no name, and the share has no template.
    commit(
        &postgres,
        &server,
        "INSERT INTO profiles (user_id, is_suspended) VALUES (2, false), (NULL, true);
         INSERT INTO users VALUES (4), (5); INSERT INTO members (user_id, team) VALUES (4, '');
         INSERT INTO shares VALUES (3, 9, 5, NULL, 2)",
    );
    assert_contains(
        &fault("2", "read", "doc/1"),
        r#"withheld: "suspended" of user::"2" is unknown: a row of public.profiles"#,
    );
    assert_contains(&fault("4", "enter", "doc/1"), r#""parents" of user::"4" is unknown"#);
    assert_contains(
        &fault("5", "open", "doc/2"),
        r#"the grant "app:shares:3" links the template "__unmapped""#,
    );
    assert!(server.permits("user/2", "enter", "doc/1") && server.permits("user/5", "open", "doc/1"));
    let status = server.source();
    assert_eq!(status["unmapped_rows"], 4);
    for part in [
        "holds a value that `names` does not list",
        "is empty or too long",
        "is NULL, empty or too long for an id",
    ] {
        assert_contains(&status["unmapped"].to_string(), part);
    }
    server.await_log("a row cannot be mapped");
    eventually("it is counted", || server.metric("attrium_source_unmapped_rows", &[]) == 4.0);

    // A share with two resources and no principal may be meant for either, and for anyone.
    commit(&postgres, &server, "INSERT INTO shares VALUES (4, 0, NULL, NULL, 3, 7, 2)");
    for resource in ["doc/3", "folder/7:2"] {
        assert_contains(&fault("9", "open", resource), "__unmapped");
    }

    // The folder might be in one from which the user is blocked.
    postgres.sql("ALTER TABLE folders ADD above text");
    let parents = "type = 'folder'\nparents = { column = 'above', type = 'folder' }\n    [[";
    server.stop();
    project.follow_with("", &APPLICATION_TABLES.replace("type = 'folder'\n    [[", parents));
    let server = synced(&project);
    assert_contains(&server.fault(&request("user/9", "open", "folder/7:2")), "__unmapped");
    commit(&postgres, &server, "UPDATE folders SET above = ''; DELETE FROM shares WHERE id = 4");
    assert!(server.permits("user/9", "open", "folder/7:2"));
    server.plan(&plan).expect(403, r#"a source cannot map `parents` of an entity of the type "folder""#);

    commit(
        &postgres,
        &server,
        "DELETE FROM profiles WHERE id > 1; DELETE FROM members WHERE user_id = 4; UPDATE shares SET access = 0 WHERE id = 3;
         UPDATE folders SET above = NULL",
    );
    assert!(!reads(&server, "2") && reads(&server, "4") && !server.permits("user/5", "open", "doc/2"));
    assert_eq!(server.source()["unmapped"], json!([]));
    server.plan(&plan).expect(200, "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_large_value_survives_changes_that_leave_it_out_and_one_too_large_is_unknown() {
    let postgres = Postgres::logical(
        "CREATE TABLE docs (id int PRIMARY KEY, level numeric, hidden boolean, notes text);
         ALTER TABLE docs ALTER notes SET STORAGE EXTERNAL;
         INSERT INTO docs VALUES (1, 1, false, repeat('x', 50000) || 'secret')",
    );
    let policy = r#"permit (principal, action, resource);
        forbid (principal, action == Action::"read", resource) when { resource has notes && resource.notes like "*secret" };
        forbid (principal, action == Action::"edit", resource) when { resource has level && resource.level > 5 };"#;
    let table = "[[sources.tables]]\ntable = 'docs'\ntype = 'doc'\nattributes = ['level', 'notes']\ndeleted = 'hidden'";
    let project = Project::cedar(policy).following(&postgres, table);
    let server = synced(&project);
    for change in ["level = 2", "hidden = true", "id = 2", "hidden = false"] {
        commit(&postgres, &server, &format!("UPDATE docs SET {change}"));
    }
    assert!(!server.permits("user/ann", "read", "doc/2") && server.stored("doc/1").is_null());
    assert_eq!(server.stored("doc/2")["notes"].as_str().unwrap().len(), 50_006);

    commit(&postgres, &server, "UPDATE docs SET notes = repeat('x', 2000000)");
    assert_contains(&server.fault(&request("user/ann", "read", "doc/2")), "over the limit of 1 MiB");
    assert!(server.permits("user/ann", "edit", "doc/2"));
    commit(&postgres, &server, "UPDATE docs SET level = 'NaN'");
    assert_contains(
        &server.fault(&request("user/ann", "edit", "doc/2")),
        r#""level" of public.docs holds NaN"#,
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn only_listed_columns_are_stored_or_logged() {
    let (postgres, project) = users();
    project.follow_with("logging.level = 'trace'\nlog.enabled = true", super::USERS_TABLE);
    postgres.sql("ALTER TABLE users REPLICA IDENTITY FULL");
    let server = synced(&project);
    commit(&postgres, &server, "UPDATE users SET suspended = true, password = 'hunter2!'");
    assert!(!reads(&server, "ann"));
    assert!(!server.log().contains("hunter2"));
    server.stop();
    let files = attrium_system::text::files_in(&project.path(".attrium")).unwrap();
    let kept = String::from_iter(
        files.iter().map(|file| String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned()),
    );
    assert_contains(&kept, r#""by":"source:app""#);
    assert_contains(&kept, r#"{"suspended":true}"#);
    assert!(!kept.contains("hunter2"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_main_row_that_does_not_count_takes_its_memberships_away_however_its_table_is_described() {
    let postgres = Postgres::logical(
        "CREATE TABLE users (id int PRIMARY KEY, login text UNIQUE, team text, gone boolean);
         CREATE TABLE members (login text PRIMARY KEY, team text);
         INSERT INTO users VALUES (1, 'ann', 'red', false), (2, 'bo', 'red', true);
         INSERT INTO members VALUES ('ann', 'admins'), ('bo', 'admins')",
    );
    let project =
        Project::cedar(r#"permit (principal in team::"admins", action, resource);"#).following(&postgres, "");
    let parents = "parents = { column = 'team', type = 'team' }";
    for main in ["deleted = 'gone'", "where = { gone = false }", &format!("deleted = 'gone'\n{parents}")] {
        let table = |name, more| {
            format!("[[sources.tables]]\ntable = '{name}'\ntype = 'user'\nid = 'login'\n{more}\n")
        };
        project.follow_with("", &(table("users", main) + &table("members", parents)));
        let server = synced(&project);
        assert!(reads(&server, "ann") && !reads(&server, "bo"), "{main}");
        server.stop();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn bytes_that_are_no_text_stop_neither_the_stream_nor_other_values() {
    for encoding in ["SQL_ASCII", "WIN1252"] {
        let postgres = Postgres::logical(&format!(
            "CREATE DATABASE old TEMPLATE template0 ENCODING {encoding} LOCALE_PROVIDER libc"
        ));
        let url = format!("postgres://me@{}/old", postgres.address());
        let mut session = Session::try_open(&url).unwrap();
        session.run(super::USERS);
        let project = Project::cedar(POLICY)
            .following(&postgres, super::USERS_TABLE)
            .with_variable(URL_VARIABLE, Some(&url));
        let server = synced(&project);
        session.run(r"UPDATE users SET suspended = true, password = E'caf\x81'");
        eventually("it goes on", || server.try_sync().unwrap().status == 204);
        assert!(!reads(&server, "ann"));
    }
}
