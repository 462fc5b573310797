//! Each thing that can grow, at a usual size and at ten times it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};

use crate::harness::{ADMIN_TOKEN, Project, Server, request};
use crate::{median, milliseconds};

/// No index can answer the first rule, so a search for it scans.
const POLICY: &str = r#"
    permit (principal, action == Action::"rare", resource) when { principal.rank + 1 == 1 };
    permit (principal in group::"0", action == Action::"member", resource);
"#;

/// Figures by what they measure, in milliseconds unless that says otherwise.
type Figures = Vec<(&'static str, f64)>;

pub fn run() {
    println!("| what grows | measure | usual | ten times | ratio |\n|---|---|--:|--:|--:|");
    for (what, usual, measure) in [
        ("entities", 100_000, entities as fn(usize) -> Figures),
        ("members of a group", 1000, members),
        ("depth of groups", 5, depth),
        ("a batch", 100, batch),
    ] {
        for ((name, small), (_, large)) in measure(usual).into_iter().zip(measure(10 * usual)) {
            println!("| {what}, from {usual} | {name} | {small:.2} | {large:.2} | {:.1} |", large / small);
        }
    }
}

fn typical(times: usize, mut work: impl FnMut(usize)) -> f64 {
    median((0..times).map(|turn| milliseconds(|| work(turn))))
}

fn entities(count: usize) -> Figures {
    let rows = String::from_iter((0..count).map(|n| format!("user,u{n},{}\n", n % 1000)));
    let project = Project::cedar(POLICY).with("data/users.csv", format!("type,id,rank\n{rows}"));
    project.serve().stop();
    let mut started = None;
    let start = milliseconds(|| started = Some(project.serve()));
    let server = started.unwrap();
    let is_over = AtomicBool::new(false);
    let decide = |turn: usize| {
        assert!(!server.permits(&format!("user/u{}", turn % 99 * (count / 100) + 1), "rare", "doc/1"))
    };
    let cold = typical(99, decide);
    let warm = typical(999, decide);
    let write = typical(99, |turn| server.put(&format!("user/w{turn}"), json!({"rank": 1})));
    let misses = server.metric("attrium_cache_reads_total", &["miss"]);
    let (search, mut beside) = std::thread::scope(|scope| {
        let others = scope.spawn(|| {
            Vec::from_iter(
                (0..).take_while(|_| !is_over.load(SeqCst)).map(|turn| milliseconds(|| decide(turn))),
            )
        });
        let search = milliseconds(|| assert_eq!(found(&server), count / 1000));
        is_over.store(true, SeqCst);
        (search, others.join().unwrap())
    });
    assert_eq!(server.metric("attrium_cache_reads_total", &["miss"]), misses, "the search flushed the cache");
    beside.sort_by(f64::total_cmp);
    let peak = crate::mebibytes(server.pid().as_raw_nonzero(), "VmHWM");
    vec![
        ("a restart", start),
        ("a cold decision", cold),
        ("a warm one", warm),
        ("a write", write),
        ("a scan of them all", search),
        ("a decision during it, 99th percentile", beside[beside.len() * 99 / 100]),
        ("peak memory, in MiB", peak),
    ]
}

fn found(server: &Server) -> usize {
    let mut asked = request("user", "rare", "doc/1");
    let mut count = 0;
    asked["page"] = json!({});
    while asked["page"]["token"] != "" {
        let answer = server.ask("search/subject", &asked).json();
        count += answer["results"].as_array().unwrap().len();
        asked["page"]["token"] = answer["page"]["next_token"].clone();
    }
    count
}

fn members(count: usize) -> Figures {
    let project = Project::cedar(POLICY);
    let server = project.serve();
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let send = |method, path: &str, schema: &str, mut body: Value| {
        body["schemas"] = json!([format!("urn:ietf:params:scim:{schema}")]);
        let reply = server.send(
            method,
            &format!("/scim/v2/{path}"),
            &[("authorization", &bearer), ("content-type", "application/scim+json")],
            body.to_string(),
        );
        assert!(reply.status < 300, "{reply:?}");
        reply.header("location").rsplit('/').next().unwrap().to_owned()
    };
    let users = Vec::from_iter((0..count + 21).map(|n| json!({"value": send("POST", "Users", "schemas:core:2.0:User", json!({"userName": format!("u{n}")}))})));
    let mut group = String::from("Groups/");
    let make = milliseconds(|| {
        group += &send(
            "POST",
            "Groups",
            "schemas:core:2.0:Group",
            json!({"displayName": "0", "members": users[..count]}),
        )
    });
    let add = typical(21, |turn| {
        drop(send(
            "PATCH",
            &group,
            "api:messages:2.0:PatchOp",
            json!({"Operations": [{"op": "add", "path": "members", "value": [users[count + turn]]}]}),
        ))
    });
    vec![
        ("making it by SCIM", make),
        ("adding one", add),
        ("a decision", typical(999, |_| assert!(server.permits("user/u1", "member", "doc/1")))),
    ]
}

fn depth(levels: usize) -> Figures {
    let chain = |n| {
        let id = move |level| if level == 0 { "0".into() } else { format!("{n}-{level}") };
        let below = move |kind, own, level| json!({"type": kind, "id": own, "properties": {"parents": [{"type": "group", "id": id(level)}]}});
        (1..levels).map(move |level| below("group", id(level), level - 1)).chain([below(
            "user",
            format!("u{n}"),
            levels - 1,
        )])
    };
    let project = Project::cedar(POLICY).with_data((0..21).flat_map(chain).collect());
    let server = project.serve();
    let decide = |turn| assert!(server.permits(&format!("user/u{}", turn % 21), "member", "doc/1"));
    vec![("a cold decision", typical(21, decide)), ("a warm one", typical(999, decide))]
}

fn batch(size: usize) -> Figures {
    let project = Project::example("todo");
    let server = project.serve();
    let mut asked = request("user/ann", "can_create_todo", "todo/1");
    asked["evaluations"] =
        (0..size).map(|n| json!({"resource": {"type": "todo", "id": n.to_string()}})).collect();
    let asked = asked.to_string();
    vec![(
        "its answer",
        typical(99, |_| {
            assert!(!server.ask("evaluations", &asked).expect(200, "true").text.contains("false"))
        }),
    )]
}
