//! What `attrium check` and the start say of a source's settings and its database.

use super::{POLICY, USERS, USERS_TABLE, commit, reads, synced, users};
use crate::harness::{Postgres, Project, SOURCE, Tls, URL_VARIABLE, assert_contains};

const START: [&str; 4] = ["serve", ".", "--listen", "127.0.0.1:0"];

#[test]
fn faulty_settings_are_refused_with_their_cause() {
    let table = |more: &str| format!("{SOURCE}[[sources.tables]]\ntable = 'users'\n{more}");
    let user = |more: &str| table(&format!("type = 'user'\n{more}"));
    for (settings, cause) in [
        (SOURCE.into(), "a source needs from 1 to 200 [[sources.tables]]"),
        (user("").replace("'app'", "'My-App'"), "a source needs its own `name`"),
        (
            user("").replace("APP_DATABASE_URL", "postgres://me:secret@db/app"),
            "the name of an environment variable",
        ),
        (table(""), "a table needs either `type` or `grant`"),
        (user("atributes = []"), "did you mean `attributes`?"),
        (user("attributes = ['parents']"), "give groups like this"),
        (user("attributes = ['__consent']"), "is Attrium's own"),
        (user("parents = { colum = 'a', type = 'b' }"), "did you mean `column`?"),
        (user("where = { kind = [] }"), "expected a value, a list of values"),
        (user("attributes = ['a']\nlists = { a = 'b' }"), r#"this table gives "a" twice"#),
        (user("attributes = ['a']\n[attributes.user.a]\nimmutable = true"), "could not follow its column"),
        (
            table("[sources.tables.grant]\ntemplate = 'viewer'"),
            "`grant` needs a `principal`, a `resource` or both",
        ),
        (
            user("attributes = ['a']\n") + &user("attributes = ['a']").replace("'app'", "'hr'"),
            "from an earlier source",
        ),
    ] {
        let finished = Project::cedar(POLICY).with_config(&settings).run(&["check", "."]);
        assert!(!finished.expect(1, cause).stderr.contains("secret"));
    }

    // Tests and checks run where no database is. A server does not.
    let grant = "[sources.tables.grant]\ntemplate = 'veiwer'\nprincipal = { column = 'id', type = 'user' }";
    let project = Project::cedar(POLICY).with_config(&table(grant));
    project
        .run(&["check", "."])
        .expect(0, "its database was not checked")
        .expect(0, "did you mean `viewer`?");
    project.run(&START).expect(1, "the variable APP_DATABASE_URL of the source `app` is not set");
}

/// Runs each piece of SQL that a message gives.
fn mend(postgres: &Postgres, said: &str) {
    let advice = said.lines().filter_map(|line| Some(line.split_once("run: ")?.1.rsplit_once(';')?.0));
    for statements in advice {
        postgres.sql(statements);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_sql_that_a_check_prints_mends_the_database_for_a_role_that_is_no_superuser() {
    let mut postgres = Postgres::start();
    postgres.sql(&format!(
        r#"{USERS} ALTER TABLE users REPLICA IDENTITY NOTHING, ENABLE ROW LEVEL SECURITY;
        CREATE SCHEMA hr; CREATE TABLE hr.members (user_id text, team text); INSERT INTO hr.members VALUES ('ann', 'banned');
        CREATE UNLOGGED TABLE teams (id text PRIMARY KEY); UPDATE pg_proc SET proacl = '{{me=X/me}}' WHERE proname = 'pg_logical_emit_message';
        CREATE ROLE "the reader" LOGIN PASSWORD 'p@ss+wörd/1'"#
    ));
    postgres.authenticate(r#""the reader""#, "scram-sha-256");
    let tables = format!(
        "{USERS_TABLE}[[sources.tables]]\ntable = 'teams'\ntype = 'team'\n[[sources.tables]]\ntable = 'hr.members'\n\
         type = 'user'\nid = 'user_id'\nparents = {{ column = 'team', type = 'team' }}"
    );
    let url = |password: &str| {
        format!("postgresql+psycopg://the%20reader:{password}@{}/postgres", postgres.address())
    };
    let project =
        Project::cedar(POLICY).following(&postgres, &tables).with_variable(URL_VARIABLE, Some(&url("wr0ng")));
    assert!(!project.run(&START).expect(1, "password authentication failed").stderr.contains("wr0ng"));

    let project = project.with_variable(URL_VARIABLE, Some(&url("p%40ss%2Bw%C3%B6rd%2F1")));
    let said = project.run(&["check", "."]).expect(1, "").stderr.clone();
    for lack in [
        "`wal_level` is `replica`",
        r#"the role "the reader" may not replicate"#,
        "the replica identity of public.users lacks its primary key",
        "hr.members has no primary key",
        "public.teams is unlogged",
        "row-level security would hide rows of public.users",
        "may not send markers",
        "may not use the schema hr",
        "may not read public.users",
        "there is no publication attrium_app",
    ] {
        assert_contains(&said, lack);
        project.run(&START).expect(1, lack);
    }
    assert_eq!(postgres.sql("SELECT count(*) FROM pg_publication"), "0");
    mend(&postgres, &said);
    postgres.shut_down();
    postgres.resume();
    project.run(&["check", ".", "--deny-warnings"]).expect(0, "is valid");
    let server = synced(&project);
    assert!(!reads(&server, "bo") && !server.permits("user/ann", "enter", "doc/1"));
    commit(&postgres, &server, "DELETE FROM hr.members");
    assert!(server.permits("user/ann", "enter", "doc/1"));

    // A publication that would keep a change from Attrium is a lack too.
    server.stop();
    for (change, lack) in [
        ("SET (publish = 'insert, update')", "leaves out some kinds of change"),
        ("SET TABLE users WHERE (id <> 'bo'), teams, hr.members", "leaves out rows of public.users"),
        ("SET TABLE users (id), teams, hr.members", "or columns that are needed"),
        ("DROP TABLE teams", "lacks public.teams"),
    ] {
        postgres.sql(&format!("ALTER PUBLICATION attrium_app {change}"));
        mend(&postgres, &project.run(&["check", "."]).expect(1, lack).stderr);
    }
    postgres.sql("ALTER PUBLICATION attrium_app SET TABLE users (id, suspended), teams, hr.members");
    let server = synced(&project);
    commit(&postgres, &server, "UPDATE users SET suspended = true");
    assert!(!reads(&server, "ann"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn settings_that_would_match_nothing_in_silence_are_refused() {
    let postgres = Postgres::logical(
        "CREATE TYPE state AS ENUM ('live', 'gone');
         CREATE TABLE users (id int PRIMARY KEY, login text, state state, twice int GENERATED ALWAYS AS (id * 2) STORED);
         CREATE TABLE docs (id int PRIMARY KEY, owner_id int REFERENCES users);
         CREATE VIEW people AS SELECT * FROM users",
    );
    let user = |more: &str| format!("[[sources.tables]]\ntable = 'users'\ntype = 'user'\n{more}\n");
    let owner = "[[sources.tables]]\ntable = 'docs'\ntype = 'doc'\nreferences.owner = { column = 'owner_id', type = 'user' }";
    for (tables, cause) in [
        (user("").replace("'users'", "'Users'"), r#"there is no table "Users""#),
        (user("").replace("'users'", "'people'"), "public.people is no table"),
        (user("attributes = ['logni']"), "did you mean `login`?"),
        (user("attributes = ['twice']"), "is generated"),
        (user("where = { state = 'alive' }"), r#"never equals "alive""#),
        (user("where = { id = '1' }"), r#"never equals "1""#),
        (user("deleted = 'state'"), "must be a boolean or a time"),
        (
            user("id = 'login'\nattributes = ['state']") + owner,
            r#"but the ids of the type "user" are made of (login)"#,
        ),
    ] {
        Project::cedar(POLICY).following(&postgres, &tables).run(&["check", "."]).expect(1, cause);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_source_checks_the_server_s_certificate_as_psql_does() {
    let (postgres, project) = users();
    let with = |project: Project, query: &str| {
        project.with_variable(URL_VARIABLE, Some(&format!("{}?{query}", postgres.url())))
    };
    let project = with(project, "sslmode=require");
    project.run(&["check", "."]).expect(1, "the server does not offer TLS");

    Tls::install(&project);
    std::fs::rename(project.path("certificate.pem"), project.path("other.pem")).unwrap();
    Tls::install(&project);
    std::fs::set_permissions(project.path("key.pem"), std::os::unix::fs::PermissionsExt::from_mode(0o600))
        .unwrap();
    postgres.serve_tls(&project.path("certificate.pem"), &project.path("key.pem"));
    project.run(&["check", "."]).expect(0, "is valid");
    let project = with(project, "sslmode=require&sslrootcert=other.pem");
    project.run(&START).expect(1, "does not pass `sslrootcert`");
    let project = with(project, "sslmode=verify-full");
    project.run(&START).expect(1, "does not pass `sslrootcert`");

    let project = with(project, "sslmode=verify-full&sslrootcert=certificate.pem");
    let server = synced(&project);
    assert!(!reads(&server, "bo"));
    assert_eq!(
        postgres.sql("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_replication USING (pid)"),
        "t"
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_check_warns_of_columns_that_miss_the_schema_of_inexact_ids_and_of_tables_that_are_sent_in_vain() {
    let postgres = Postgres::logical(
        "CREATE EXTENSION citext; CREATE TABLE old (id int PRIMARY KEY);
         CREATE TABLE users (id text PRIMARY KEY, suspended smallint, address inet, tags text[], boss citext);
         CREATE PUBLICATION attrium_app FOR TABLE users, old",
    );
    let schema = "entity user { suspended: Bool, address: ipaddr, tags: Set<String>, boss: user };
                  action read appliesTo { principal: user, resource: user };";
    let table = USERS_TABLE.replace("'suspended'", "'suspended', 'address', 'tags'")
        + "references.boss = { column = 'boss', type = 'user' }";
    let project =
        Project::cedar("permit (principal, action, resource);").with("policies/app.cedarschema", schema);
    project
        .following(&postgres, &table)
        .run(&["check", ".", "--deny-warnings"])
        .expect(1, r#"the values in "suspended" of public.users do not fit the schema"#)
        .expect(1, r#""boss" of public.users ignores letter case"#)
        .expect(1, "ALTER PUBLICATION attrium_app DROP TABLE old")
        .expect(1, "has 3 warnings");
}
