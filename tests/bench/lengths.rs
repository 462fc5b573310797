//! What a decision costs with many groups, a long set or many rules, against few.

use serde_json::{Value, json};

use crate::decisions::{Target, authzen};
use crate::harness::{Project, entity, request};

const TURNS: usize = 3;

/// A project of some size, and requests that are permitted and denied in turn.
type Case = (Project, Vec<Value>);

pub fn run() {
    println!(
        "| what grows | few | decisions a second | many | decisions a second | cost against few |\n|---|--:|--:|--:|--:|--:|"
    );
    compare("a user's groups", 1000, groups);
    compare("a set", 10_000, set);
    compare("rules for one action, by principal", 10_000, |count| {
        rules(count, r#"principal == user::"u@", action == Action::"read", resource)"#)
    });
    compare("the same, by group", 10_000, |count| {
        rules(count, r#"principal in group::"g@", action == Action::"read", resource)"#)
    });
    compare("the same, by an attribute", 10_000, |count| {
        rules(
            count,
            r#"principal, action == Action::"read", resource) when { principal.roles.contains("r@") }"#,
        )
    });
}

fn compare(name: &str, many: usize, case: impl Fn(usize) -> Case) {
    let cases = [10, many].map(|size| {
        let (project, requests) = case(size);
        let server = crate::serve_on_one_core(&project);
        let with_own_id = |mut request: Value| {
            request["context"] = json!({"request": "%s"});
            request.to_string()
        };
        let target =
            Target { bodies: requests.into_iter().map(with_own_id).collect(), ..authzen(name, &server) };
        assert!(target.answers().chunks(2).all(|pair| pair == [true, false]));
        (target, server, project)
    });
    let turns = Vec::from_iter((0..TURNS).map(|turn| cases.each_ref().map(|case| case.0.load(turn).0)));
    let [of_few, of_many] = [0, 1].map(|at| crate::median(turns.iter().map(|turn| turn[at])));
    assert!(cases.iter().all(|case| case.1.metric("attrium_decision_faults_total", &[]) == 0.0));
    println!("| {name} | 10 | {of_few:.0} | {many} | {of_many:.0} | {:.2} |", of_few / of_many);
}

fn stored(path: &str, properties: Value) -> Value {
    let mut stored = entity(path);
    stored["properties"] = properties;
    stored
}

/// Ten users are each in `count` groups, which are all in one more. A `forbid` makes every decision rule out them all.
fn groups(count: usize) -> Case {
    let in_groups = json!({"parents": Value::from_iter((0..count).map(|n| entity(&format!("group/g{n}"))))});
    let users = (0..10).map(|n| stored(&format!("user/u{n}"), in_groups.clone()));
    let groups =
        (0..count).map(|n| stored(&format!("group/g{n}"), json!({"parents": [entity("group/all")]})));
    let project = Project::cedar(
        r#"permit (principal in group::"g7", action == Action::"read", resource);
           permit (principal in group::"others", action == Action::"edit", resource);
           forbid (principal in group::"banned", action, resource);"#,
    );
    let requests =
        (0..10).flat_map(|n| ["read", "edit"].map(|action| request(&format!("user/u{n}"), action, "doc/1")));
    (project.with_data(users.chain(groups).collect()), requests.collect())
}

/// Ten documents each have `count` viewers.
fn set(count: usize) -> Case {
    let viewers = json!({"viewers": Value::from_iter((0..count).map(|n| entity(&format!("user/u{n}"))))});
    let project =
        Project::cedar("permit (principal, action, resource) when { resource.viewers.contains(principal) };")
            .with_data((0..10).map(|n| stored(&format!("doc/d{n}"), viewers.clone())).collect());
    let pair = |n| {
        [n % count, n + count]
            .map(|user| request(&format!("user/u{user}"), "read", &format!("doc/d{}", n % 10)))
    };
    (project, (0..1000).flat_map(pair).collect())
}

/// `count` rules of one form, in which `@` stands for the rule's number. Each takes the user with that number.
pub fn rules(count: usize, form: &str) -> Case {
    let rule = |n: usize| format!("permit ({};\n", form.replace('@', &n.to_string()));
    let pairs = (0..500).map(|n| [n * 19 % count, count + n]);
    let mut users = Vec::from_iter(pairs.clone().flatten());
    users.sort_unstable();
    users.dedup();
    let user = |n| {
        stored(
            &format!("user/u{n}"),
            json!({"roles": [format!("r{n}")], "parents": [entity(&format!("group/g{n}"))]}),
        )
    };
    let project = Project::cedar(&String::from_iter((0..count).map(rule)))
        .with_data(users.into_iter().map(user).collect());
    (project, pairs.flatten().map(|n| request(&format!("user/u{n}"), "read", "doc/1")).collect())
}
