//! How long a revocation waits while a large write is made.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Postgres, Project, Server};
use crate::{median, milliseconds};

const ENTITIES: u64 = 1_000_000;
const MEMBERS: usize = 100_000;
const WRITES: usize = 10_000;

pub fn run() {
    println!(
        "| store | large write | its time | revocations meanwhile: median | longest | × its time |\n|---|---|--:|--:|--:|--:|"
    );
    let postgres = Postgres::start();
    for (store, project) in [("SQLite", Project::new()), ("PostgreSQL", Project::new().on(&postgres))] {
        let authority = project.authority();
        authority.put("doc/1", json!({}));
        let row = |name: &str, work: &dyn Fn()| {
            let (time, waits) = beside_revocations(&authority, work);
            let longest = waits.iter().copied().fold(0.0, f64::max);
            let usual = median(waits.into_iter());
            println!(
                "| {store} | {name} | {:.1} s | {usual:.1} ms | {longest:.0} ms | {:.3} |",
                time / 1e3,
                longest / time
            );
        };

        let transaction = Value::from_iter(
            (0..WRITES).map(|n| json!({"type": "doc", "id": format!("t{n}"), "put": {"n": n}})),
        );
        row("a transaction of 10,000", &|| assert_eq!(authority.transact(transaction.clone()).status, 200));

        let import = |age: u64| {
            // The ids are out of order, since sorted ones would be easier on the store.
            let line =
                |n: u64| format!("{:016x},u{n}@example.com,{age}\n", n.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            project
                .write("users.csv", format!("id,email,age\n{}", String::from_iter((0..ENTITIES).map(line))));
            || {
                let arguments = ["import", "users.csv", "--replace", "user", "--authority", &authority.url];
                project.run(&arguments).expect(0, "Imported");
            }
        };
        row("an import of 1,000,000", &import(1));
        row("the same with each changed", &import(2));

        let group = group_of_new_users(&project, &authority);
        let scim =
            |method: &str, path: &str, body: &Value| authority.as_admin(method, path, body.to_string());
        let path = std::cell::OnceCell::new();
        row("a SCIM group of 100,000", &|| {
            let made = scim("POST", "/scim/v2/Groups?excludedAttributes=members", &group);
            let location = made.expect(201, "").header("location");
            path.set(location[location.find("/scim").unwrap()..].to_owned()).unwrap();
        });
        let rename = json!({"Operations": [{"op": "replace", "path": "displayName", "value": "other"}]});
        row("renaming it", &|| assert_eq!(scim("PATCH", path.get().unwrap(), &rename).status, 204));
    }
}

/// Imports SCIM's records of many users, which is quicker than making each, and returns a group of them all.
fn group_of_new_users(project: &Project, authority: &Server) -> Value {
    let user = |n: usize| {
        let name = format!("m{n}");
        let record = json!({"attributes": {"userName": name}, "created": "", "modified": "", "entity": ["member", name], "names": []});
        let record = json!({"type": "__scim_user", "id": format!("{n:036}"), "properties": record});
        format!("{record}\n{}\n", json!({"type": "member", "id": name}))
    };
    project.write("members.jsonl", String::from_iter((0..MEMBERS).map(user)));
    project.run(&["import", "members.jsonl", "--authority", &authority.url]).expect(0, "Imported");
    json!({"displayName": "all", "members": Value::from_iter((0..MEMBERS).map(|n| json!({"value": format!("{n:036}")})))})
}

/// The time that some work takes, and that of each revocation made during it and for two seconds after.
fn beside_revocations(authority: &Server, work: &dyn Fn()) -> (f64, Vec<f64>) {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let revoker = scope.spawn(|| {
            let revoke = |step: usize| {
                std::thread::sleep(Duration::from_millis(20));
                milliseconds(|| authority.put(&format!("user/revoked{}", step % 50), json!({"step": step})))
            };
            Vec::from_iter((0..).take_while(|_| !is_over.load(SeqCst)).map(revoke))
        });
        let time = milliseconds(work);
        std::thread::sleep(Duration::from_secs(2));
        is_over.store(true, SeqCst);
        (time, revoker.join().unwrap())
    })
}
