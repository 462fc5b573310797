//! Searches, plans and decisions under the rules of examples/drive, as documents and grants grow in number.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::harness::{Postgres, Project, Server, entity, grant_of, repository, request, within};
use crate::{mebibytes, median, milliseconds};

/// How many documents Ann may view, however many there are.
const VISIBLE: usize = 200;
const DOCUMENTS_IN_A_FOLDER: usize = 20;
const CACHE_MIB: f64 = 64.0;
/// It permits nothing. No filter can say it, so a search that reaches it must scan.
const SCANNING_RULE: &str =
    "permit (principal, action, resource) when { context has scan && resource.size * 2 < 0 };";

fn project(data: String) -> Project {
    Project::new()
        .with_folder("policies", &repository("examples/drive/policies"))
        .with("policies/scan.cedar", SCANNING_RULE)
        .with("data/all.jsonl", data)
        .with_config(&format!("cache.size = '{CACHE_MIB}MiB'"))
}

/// Seeds the store in a process of its own, so that the server's memory holds nothing of that.
fn seed_and_serve(project: &Project) -> Server {
    project.run(&["seed", "."]).expect(0, "Wrote ");
    project.serve()
}

fn add(data: &mut String, path: &str, properties: Value) {
    let mut line = entity(path);
    line["properties"] = properties;
    writeln!(data, "{line}").unwrap();
}

/// The ids are out of order, so that what one user sees is spread over the whole store.
fn document(n: usize) -> String {
    format!("doc/{:016x}", (n as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Folders in trees of five levels, with an owner for each document and a share for every tenth. Ann has 100 documents
/// through her team's share of the first tree, 50 that are shared with her, and 50 of her own.
fn drive(documents: usize) -> String {
    let mut data = String::new();
    add(&mut data, "user/ann", within(&["group/team"]));
    add(&mut data, "__grant/team", grant_of("viewer", "group/team", "folder/0"));
    for n in (0..documents / DOCUMENTS_IN_A_FOLDER).filter(|n| n % 5 > 0) {
        add(&mut data, &format!("folder/{n}"), within(&[&format!("folder/{}", n - 1)]));
    }
    let user = |n: usize, is_ann| if is_ann { "user/ann".into() } else { format!("user/u{}", n % 1000) };
    for n in 0..documents {
        let mut properties = within(&[&format!("folder/{}", n / DOCUMENTS_IN_A_FOLDER)]);
        properties["owner"] = entity(&user(n, n % 100 == 1 && (1000..6000).contains(&n)));
        properties["size"] = n.into();
        add(&mut data, &document(n), properties);
        if n % 10 == 0 {
            let reader = user(n / 10, n % 100 == 0 && (1000..6000).contains(&n));
            add(&mut data, &format!("__grant/g{n}"), grant_of("viewer", &reader, &document(n)));
        }
    }
    data
}

pub fn lists() {
    println!(
        "| store | documents | a first search | later ones | against 100,000 | a plan | the scan | against a first | against a later one |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    for store in ["SQLite", "PostgreSQL"] {
        let servers = [100_000, 1_000_000].map(|documents| {
            let postgres = (store == "PostgreSQL").then(Postgres::start);
            let project = postgres.iter().fold(project(drive(documents)), Project::on);
            (documents, seed_and_serve(&project), (project, postgres))
        });
        let first = servers.each_ref().map(|(_, server, _)| search(server));
        // The two sizes take turns, so that changes in the machine's speed fall on both.
        let turns = Vec::from_iter((0..21).map(|_| servers.each_ref().map(|(_, server, _)| search(server))));
        let later = [0, 1].map(|at| median(turns.iter().map(|turn| turn[at])));
        for (at, (documents, server, _)) in servers.iter().enumerate() {
            let plan = median((0..21).map(|_| plan(server)));
            let growth = later[at] / later[0];
            print!(
                "| {store} | {documents} | {:.1} ms | {:.1} ms | {growth:.2} | {plan:.1} ms ",
                first[at], later[at]
            );
            // A scan of a million takes many minutes.
            if at == 0 {
                let scan = scan(server);
                println!("| {scan:.0} ms | {:.0} | {:.0} |", scan / first[at], scan / later[at]);
            } else {
                println!("| | | |");
            }
        }
    }
}

fn search(server: &Server) -> f64 {
    milliseconds(|| assert_eq!(server.search_indexed("user/ann", "view", "doc").len(), VISIBLE))
}

fn scan(server: &Server) -> f64 {
    let mut asked = request("user/ann", "view", "doc");
    asked["context"] = json!({"scan": true});
    milliseconds(|| {
        let (found, scan_cause) = server.search_all(asked);
        assert_eq!((found.len(), scan_cause.is_some()), (VISIBLE, true));
    })
}

fn plan(server: &Server) -> f64 {
    let mut asked = request("user/ann", "view", "doc");
    asked["sql"] = json!({"dialect": "postgres", "columns": {
        "id": "id",
        "trashed": "trashed",
        "owner": {"column": "owner_id", "type": "user"},
        "parents": {"column": "folder_id", "type": "folder"},
    }});
    milliseconds(|| {
        server.plan(&asked).expect(200, "KIND_CONDITIONAL");
    })
}

/// User N may view document N modulo the number of documents, by a grant of their own.
fn with_grants(grants: usize, documents: usize) -> String {
    let mut data = String::new();
    for n in 0..documents.min(100) {
        add(&mut data, &document(n), json!({"owner": entity("user/ann")}));
    }
    for n in 0..grants {
        let grant = grant_of("viewer", &format!("user/u{n}"), &document(n % documents));
        add(&mut data, &format!("__grant/g{n}"), grant);
    }
    data
}

/// Decides a thousand requests in one batch. Each must be permitted.
fn decide_batch(server: &Server, users: impl Iterator<Item = usize>, documents: usize) -> f64 {
    let mut batch = request("user/unused", "view", "doc/unused");
    let item =
        |n| json!({"subject": entity(&format!("user/u{n}")), "resource": entity(&document(n % documents))});
    batch["evaluations"] = users.take(1000).map(item).collect();
    let batch = batch.to_string();
    milliseconds(|| assert_eq!(server.ask("evaluations", batch).text.matches("true").count(), 1000))
}

pub fn grants() {
    let stores = [(100, 100), (1_000_000, 1_000_000), (10_000, 1)].map(|(grants, documents)| {
        let project = project(with_grants(grants, documents));
        (grants, documents, seed_and_serve(&project), project)
    });
    let turn = |_| {
        stores.each_ref().map(|(_, documents, server, _)| decide_batch(server, (0..100).cycle(), *documents))
    };
    let turns = Vec::from_iter((0..42).map(turn).skip(1));
    let typical = |at: usize| median(turns.iter().map(|turn| turn[at]));
    println!("| grants | resources | a warm decision | against the first |\n|--:|--:|--:|--:|");
    for (at, (grants, documents, ..)) in stores.iter().enumerate() {
        println!("| {grants} | {documents} | {:.1} µs | {:.2} |", typical(at), typical(at) / typical(0));
    }

    println!(
        "\n| grants used | the cache, of its limit | resident memory | growth, of the limit |\n|--:|--:|--:|--:|"
    );
    let (grants, documents, server, _) = &stores[1];
    let resident = || mebibytes(server.pid().as_raw_nonzero(), "VmRSS");
    let idle = resident();
    for first in (0..*grants).step_by(1000) {
        decide_batch(server, first.., *documents);
        let used = first + 1000;
        if [grants / 10, *grants].contains(&used) {
            let cached = server.metric("attrium_cache_bytes", &[]) / f64::from(1 << 20);
            let growth = (resident() - idle) / CACHE_MIB;
            println!("| {used} | {:.2} | {:.0} MiB | {growth:.2} |", cached / CACHE_MIB, resident());
        }
    }
}
