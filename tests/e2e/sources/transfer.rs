//! Import and export, as writes and as a way to move a store.

use std::io::Write;

use serde_json::{Value, json};

use super::project;
use super::scim::{Scim, id};
use crate::harness::{ADMIN_TOKEN, Project, Server, Wire, request};

const ADMINS: &str = r#"permit (principal, action, resource) when { principal.role == "admin" }; forbid (principal, action, resource) when { principal has banned };"#;

fn export(project: &Project, server: &Server, flags: &[&str]) -> String {
    project.run(&[&["export", "--authority", &server.url], flags].concat()).expect(0, "").stdout.clone()
}

#[test]
fn an_import_holds_at_every_sidecar_when_it_returns() {
    let project = project(ADMINS, "");
    let authority = project.authority();
    let wire = Wire::to(&authority);
    let sidecars = [&authority.url, &wire.url].map(|url| project.sidecar(url));
    let import = |header: &str, row: &str| {
        project.write(
            "users.csv",
            (0..2500).fold(format!("id,{header}\n"), |text, n| text + &format!("u{n},{row}\n")),
        );
        project
            .run(&["import", "users.csv", "--authority", &authority.url])
            .expect(0, "Imported 2500 entities.");
        let permits = |sidecar: &Server, user| {
            sidecar.ask("evaluation", request(user, "read", "doc/1")).json()["decision"] == true
        };
        sidecars
            .iter()
            .flat_map(|sidecar| ["user/u0", "user/u2499"].map(|user| permits(sidecar, user)))
            .filter(|permits| *permits)
            .count()
    };
    let counts = [
        ("role", "admin"),
        ("role", "guest"),
        ("role", "admin"),
        ("role,banned", "admin,true"),
        ("role", "admin"),
    ]
    .map(|(header, row)| import(header, row));
    assert_eq!(counts, [4, 0, 4, 0, 4]);
    wire.stall(true);
    assert_eq!(import("role", "guest"), 0);
}

#[test]
fn an_import_replaces_or_merges_and_obeys_the_rules_of_any_write() {
    let project = Project::new().with_config("attributes.user.born.immutable = true");
    let server = project.serve();
    let import = |text: &str, flags: &[&str]| {
        project.write("users.csv", text);
        project.run(&[&["import", "users.csv", "--authority", &server.url], flags].concat())
    };
    server.put("user/ann", json!({"born": 1990, "desk": 7, "role": "admin"}));
    import("id,role,team\nann,,sales\nbo,guest,\n", &["--merge"]).expect(0, "2 entities");
    assert_eq!(server.stored("user/ann"), json!({"born": 1990, "desk": 7, "team": "sales"}));
    import("id,role\nbo,admin\nann,admin\n", &[])
        .expect(1, r#"users.csv:3: "born" of user::"ann" is immutable"#);
    import("id,born\nann,1990\n", &[]).expect(0, "1 entity");
    assert_eq!(
        [server.stored("user/ann"), server.stored("user/bo")],
        [json!({"born": 1990}), json!({"role": "guest"})]
    );

    // An upload that breaks off between two entities must not be taken for a shorter import.
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let mut upload =
        server.open("POST /v1/entities", &[("authorization", &bearer), ("content-length", "999")]);
    writeln!(upload, "{}", json!({"type": "user", "id": "bo"})).unwrap();
    upload.shutdown(std::net::Shutdown::Write).unwrap();
    std::io::copy(&mut upload, &mut std::io::sink()).unwrap();
    assert_eq!(server.stored("user/bo"), json!({"role": "guest"}));
    project
        .with_variable("ATTRIUM_ADMIN_TOKEN", Some("other"))
        .run(&["export", "--authority", &server.url])
        .expect(1, "this is not the admin token");
}

/// Generates JSON, often with values that a table could misread.
fn value(random: &mut fastrand::Rng, depth: u8) -> Value {
    let pieces = [
        "=1+1", "+", "-", "@a", "'", " ", "\t", "\r", "\n", "\"", ",", ";", "007", "1.50", "1,000", "TRUE",
        "[]", "null", "é", "1E+9", "＝", ";=A1",
    ];
    let text = |random: &mut fastrand::Rng| {
        (0..random.u8(..3)).map(|_| pieces[random.usize(..pieces.len())]).collect::<String>()
    };
    match random.u8(..if depth == 0 { 8 } else { 10 }) {
        ..5 => text(random).into(),
        5 => [json!(-5), json!(u64::MAX), json!(i64::MIN), json!(1.234), json!(2.0), json!(-1e300)]
            [random.usize(..6)]
        .clone(),
        6 | 7 => random.bool().into(),
        8 => (0..random.u8(..3)).map(|_| value(random, depth - 1)).collect(),
        _ => (0..random.u8(..3)).map(|_| (text(random), value(random, depth - 1))).collect(),
    }
}

#[test]
fn an_export_in_any_format_makes_the_same_store_and_holds_no_formula() {
    let project = Project::cedar("permit (principal, action, resource);");
    let mut random = fastrand::Rng::with_seed(1);
    let server = project.serve();
    let names = ["id", "type", "=sum", "Email", "email", "a:text", " a", "parents:", "n"]
        .map(String::from)
        .into_iter()
        .chain((0..400).map(|n| format!("c{n}")));
    let names: Vec<String> = names.collect();
    for id in ["=cmd", "%20007%20", "'", "'=", "a%0Ab", "1E+9", "id"]
        .map(String::from)
        .into_iter()
        .chain((0..60).map(|n| n.to_string()))
    {
        let chosen = (0..12).map(|n| {
            (
                names[if n < 2 { random.usize(..9) } else { random.usize(..names.len()) }].clone(),
                value(&mut random, 2),
            )
        });
        let properties: Value = chosen.collect();
        server.put(&format!("{}/{id}", ["user", "@todo"][random.usize(..2)]), properties);
    }
    server.put("user/full", json!({"roles": ["a"], "__expires": {"roles": "2030-01-01T00:00:00Z"}, "parents": [], "__tags": {"a": 1}}));
    server.put("user/empty", json!({"once": 1}));
    server.put("user/empty", json!({}));
    let nested = |depth| json!({"a": (0..depth).fold(json!(1), |inner, _| json!([inner]))});
    server.put("user/deep", nested(60));
    server.entity("PUT", "user/deep", nested(61)).expect(400, "limit of 60 levels");
    server.put("gone/1", json!({"blocked": true}));
    server.entity("DELETE", "gone/1", "").expect(204, "");
    let scim = Scim(server.client.clone());
    let ann = scim.create(json!({"userName": "ann", "active": false}));
    let staff = scim.create(json!({"displayName": "staff", "members": [{"value": id(&ann)}]}));
    let whole = export(&project, &server, &[]);
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let owned = |server: &Server| server.send("GET", "/v1/names", &[("authorization", &bearer)], "").json();
    assert_eq!(owned(&server)["gone"], json!(["blocked"]));

    for (file, flags) in
        [("a.json", &[][..]), ("a.jsonl", &[]), ("a.csv", &[]), ("b.json", &["--format", "cedar"])]
    {
        export(&project, &server, &[&["--output", file], flags].concat());
        let other = Project::cedar("permit (principal, action, resource);")
            .with(file, std::fs::read(project.path(file)).unwrap());
        let copy = other.serve();
        other.run(&["import", file, "--authority", &copy.url]).expect(0, "Imported");
        assert_eq!(
            export(&other, &copy, &[]).lines().zip(whole.lines()).find(|(one, other)| one != other),
            None,
            "{file}"
        );
        assert_eq!(owned(&copy), owned(&server), "{file}");
        assert_eq!(Scim(copy.client.clone()).get(&staff)["members"][0]["value"], id(&ann));
        assert!(!copy.permits("user/ann", "read", "doc/1"));
    }
    assert!(export(&project, &server, &["--type", "user"]).contains(r#"{"type":"__inactive","id":"ann""#));
    let mut rows = csv::ReaderBuilder::new().has_headers(false).from_path(project.path("a.csv")).unwrap();
    for cell in rows.records().flat_map(|row| row.unwrap().iter().map(String::from).collect::<Vec<_>>()) {
        assert!(
            !cell.starts_with(['=', '+', '-', '@', '＝', '\t', '\r', ' ']) || cell.parse::<f64>().is_ok(),
            "{cell:?}"
        );
        assert!(
            cell.split([';', '\t', '\n']).skip(1).all(|part| !part.starts_with(['=', '+', '-', '@'])),
            "{cell:?}"
        );
    }
    assert_eq!(
        export(&project, &server, &["--type", "gone", "--format", "jsonl"]),
        "{\"type\":\"__names\",\"id\":\"gone\",\"properties\":{\"names\":[\"blocked\"]}}\n"
    );
}
