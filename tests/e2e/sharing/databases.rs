//! Plans, run on SQLite, PostgreSQL and MariaDB, and through Cerbos's adapter for SQLAlchemy.

use serde_json::{Value, json};

use super::agreement::compare_searches;
use super::generate::{World, users};
use super::{lines, listed, misplaced};
use crate::harness::{Client, MariaDb, Postgres, Project, grant_of, request};

/// A list attribute, whose items are in the table of its name.
fn list(name: &str, entity_type: Option<&str>) -> Value {
    let mut column = json!({"table": name, "key": format!("{name}.doc"), "column": format!("{name}.item")});
    if let Some(entity_type) = entity_type {
        column["type"] = entity_type.into();
    }
    column
}

/// The columns of tests/outside/run_plans.py. In the second form the kinds are declared, and the store has the parents.
fn columns(is_second_form: bool) -> Value {
    let mut columns = json!({
        "id": "docs.id",
        "owner": {"column": "docs.owner", "type": "user"},
        "home": {"column": "docs.home", "type": "folder"},
        "tags": list("tags", None),
        "editors": list("editors", Some("user")),
        "teams": list("teams", Some("group")),
    });
    let values = [
        ("level", "integer"),
        ("state", "text"),
        ("archived", "boolean"),
        ("created", "time"),
        ("home.level", "integer"),
    ];
    for (attribute, kind) in values {
        let name = if attribute == "home.level" { "homes.level".into() } else { format!("docs.{attribute}") };
        columns[attribute] = if is_second_form { json!({"column": name, "kind": kind}) } else { name.into() };
    }
    if !is_second_form {
        columns["parents"] = json!({"column": "docs.parent", "type": "folder"});
    }
    columns
}

/// By dialect, the SQL of a plan.
fn in_each_dialect(server: &Client, mut body: Value, columns: &Value) -> Value {
    let plan = |(dialect, placeholder)| {
        body["sql"] = json!({"dialect": dialect, "columns": columns, "placeholder": placeholder});
        (dialect, server.plan(&body).json()["sql"].take())
    };
    [("sqlite", "?"), ("postgres", "$1"), ("mysql", "%s")].into_iter().map(plan).collect()
}

fn generated_cases(world: &World, server: &Client) -> Vec<Value> {
    let mut cases = Vec::new();
    for (action, rules) in world.actions.iter().zip(&world.rules) {
        for (at, user) in users().iter().enumerate().step_by(2) {
            let mut body = request(&format!("user/{user}"), action, "doc");
            let expected = world.permitted(server, user, action);
            let bare = server.plan(&body);
            if bare.status == 500 {
                assert!(bare.text.contains("forbid") && expected.is_empty(), "{rules}{}", bare.text);
                continue;
            }
            let sql = in_each_dialect(server, body.clone(), &columns(at % 4 == 0));
            body["references"] = json!({"owner": "user", "home": "folder", "parents": "folder", "editors": ["user"], "teams": ["group"]});
            let filter = server.plan(&body).json()["filter"].take();
            cases.push(json!({"name": format!("{user:?}: {rules}"), "table": "docs", "sql": sql, "filter": filter, "expected": expected}));
        }
    }
    cases
}

/// Plans for the world's documents, under a schema that some of their folders do not fit.
fn misplaced_cases(world: &World, postgres: &Postgres) -> Vec<Value> {
    let project = misplaced::project().on(postgres);
    let server = project.serve();
    misplaced::add_folders(&server);
    let documents =
        world.documents.iter().map(|(id, document)| listed(&format!("doc/{id}"), document.clone()));
    server.as_admin("POST", "/v1/entities", lines(documents)).expect(200, "");
    // A grant on a document itself holds, whatever the document is in.
    let (id, _) = world.documents.iter().find(|(_, document)| document["parents"][0]["id"] == "f3").unwrap();
    server.grant("one", "viewer", "user/bo", &format!("doc/{id}"));

    let mut cases = Vec::new();
    for action in misplaced::ACTIONS {
        let expected = world.permitted(&server, "bo", action);
        for is_second_form in [false, true] {
            let sql = in_each_dialect(&server, request("user/bo", action, "doc"), &columns(is_second_form));
            cases.push(json!({"name": action, "table": "docs", "sql": sql, "expected": expected}));
        }
    }
    cases
}

/// Plans with more ids than any database takes as parameters, on columns of text, of integers and of UUIDs.
fn long_cases() -> Vec<Value> {
    let project = super::project("consistency.timeout = '60s'");
    let server = project.serve();
    let uuid = |at: usize| format!("00000000-0000-0000-0000-{at:012x}");
    let mut cases = Vec::new();
    for (kind, count, id) in
        [("integer", 66_000, &(|at: usize| at.to_string()) as &dyn Fn(usize) -> String), ("uuid", 100, &uuid)]
    {
        // Neither of the last two is the id of a row, though a database would take it for one.
        let ids = (0..count).map(|at| id(2 * at)).chain(["01".into(), uuid(11).to_uppercase()]);
        let shares = ids.map(|id| {
            listed(
                &format!("__grant/{kind}{id}"),
                grant_of("viewer", &format!("user/{kind}"), &format!("doc/{id}")),
            )
        });
        server.as_admin("POST", "/v1/entities", lines(shares)).expect(200, "");
        server.grant(kind, "blocked", &format!("user/{kind}"), &format!("doc/{}", id(4)));
        let expected = Vec::from_iter((0..200).step_by(2).filter(|at| *at != 4).map(id));
        for column in [json!({"column": format!("{kind}s.id"), "kind": kind}), json!(format!("{kind}s.id"))] {
            let columns = json!({"id": column, "owner": {"column": "owner", "type": "user"}});
            let sql = in_each_dialect(&server, request(&format!("user/{kind}"), "view", "doc"), &columns);
            cases.push(json!({"name": column.to_string(), "table": format!("{kind}s"), "sql": sql, "expected": expected}));
        }
    }
    cases
}

#[test]
#[ignore = "needs PostgreSQL, MariaDB and Python"]
fn plans_on_real_databases_and_searches_on_postgresql_agree_with_deciding_every_entity() {
    let postgres = Postgres::start();
    let mariadb = MariaDb::start();
    let mut world = World::generate(2, 80);
    world.project = world.project.on(&postgres);
    let server = world.project.serve();
    let misplaced = misplaced_cases(&world, &Postgres::start());
    let cases = [generated_cases(&world, &server), misplaced, long_cases()].concat();
    let partial = cases
        .iter()
        .filter(|case| (1..world.documents.len()).contains(&case["expected"].as_array().unwrap().len()));
    assert!(partial.count() > cases.len() / 2, "too few cases let some rows through and keep others out");

    let input = json!({"folders": world.folders, "documents": world.documents, "cases": cases});
    let folder = Project::new().with("input.json", input.to_string());
    let output = folder
        .script("run_plans.py", &["input.json", &postgres.url(), &mariadb.port.to_string()])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));

    world.actions.truncate(16);
    compare_searches(&world, &server, &server);
}
