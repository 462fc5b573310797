//! Traffic and round trips with attributes in grouped sets, each in its own, and all in one.

use serde_json::{Map, Value, json};

use crate::harness::{Project, Wire, request};

const USERS: usize = 40;
const REQUESTS: usize = 10_000;
/// Families of four attributes: their ratings, the bytes of each, and the family's share of the reads and of the writes.
const FAMILIES: [(&str, &str, usize, u32, u32); 3] =
    [("profile", "1,2,0", 120, 25, 2), ("access", "2,0,1", 24, 65, 8), ("place", "0,1,2", 12, 10, 90)];

pub fn run() {
    println!(
        "| sets of a user | bytes a request | against one set | decisions that took a round trip |\n|---|--:|--:|--:|"
    );
    let mut first = None;
    let own_sets = names().map(|name| format!("attributes.user.{name}.set = '{name}'\n")).collect();
    for (name, settings) in [
        ("one", String::new()),
        ("one for each attribute", own_sets),
        ("grouped by `rsd`", "sets.ratings.user = 'ratings.csv'".into()),
        ("grouped by `usage`, with no ratings", "sets = { similarity = 'usage', interval = '1s' }".into()),
    ] {
        let (bytes, waited) = measure(&settings);
        println!(
            "| {name} | {bytes:.1} | {:.2} | {:.1}% |",
            bytes / *first.get_or_insert(bytes),
            100.0 * waited
        );
    }
}

fn members(family: &str) -> impl Iterator<Item = String> {
    (0..4).map(move |n| format!("{family}{n}"))
}

fn names() -> impl Iterator<Item = String> {
    FAMILIES.iter().flat_map(|family| members(family.0))
}

fn values(family: usize, step: usize) -> Map<String, Value> {
    members(FAMILIES[family].0)
        .map(|name| (name, format!("{step:0width$}", width = FAMILIES[family].2).into()))
        .collect()
}

fn measure(settings: &str) -> (f64, f64) {
    let rule = |(family, ..): (&str, _, _, _, _)| {
        let all = members(family)
            .map(|name| format!("principal.{name} == context.value"))
            .collect::<Vec<_>>()
            .join(" && ");
        format!(r#"permit (principal, action == Action::"{family}", resource) when {{ {all} }};"#)
    };
    let ratings: String = FAMILIES
        .iter()
        .flat_map(|family| members(family.0).map(|name| format!("{name},{}\n", family.1)))
        .collect();
    let user = |n| json!({"type": "user", "id": format!("u{n}"), "properties": Map::from_iter((0..3).flat_map(|family| values(family, 0)))});
    let project = Project::cedar(&FAMILIES.map(rule).concat())
        .with_config(settings)
        .with("ratings.csv", format!("attribute,a,b,c\n{ratings}"))
        .with_data((0..USERS).map(user).collect());
    let authority = project.authority();
    let wire = Wire::to(&authority);
    let sidecars = [(); 4].map(|()| project.sidecar(&wire.url));

    // The first half lets the predictor, and the plugin that observes, learn.
    let mut random = fastrand::Rng::with_seed(1);
    let mut steps = [[0; 3]; USERS];
    let mut before = 0;
    let mut decisions = Vec::new();
    for step in 1..=2 * REQUESTS {
        let user = random.usize(..USERS);
        let is_write = random.u8(..100) < 20;
        let mut roll = random.u32(..100);
        let is_chosen = |(.., reads, writes): &(_, _, _, u32, u32)| {
            roll.checked_sub(if is_write { *writes } else { *reads }).map(|rest| roll = rest).is_none()
        };
        let family = FAMILIES.iter().position(is_chosen).unwrap();
        if is_write {
            authority
                .entity("PATCH", &format!("user/u{user}"), Value::from(values(family, step)))
                .expect(200, "");
            steps[user][family] = step;
        } else {
            let mut asked = request(&format!("user/u{user}"), FAMILIES[family].0, "doc/1");
            asked["context"] = json!({"value": values(family, steps[user][family]).values().next()});
            let answer = sidecars[if random.f64() < 0.8 { user } else { random.usize(..) } % 4]
                .ask("evaluation?explain", asked)
                .json();
            assert_eq!(answer["decision"], true, "a stale decision");
            decisions.push(
                answer["context"]["attributes"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|read| read["source"] != "cache"),
            );
        }
        if step == REQUESTS {
            before = wire.bytes();
            decisions = Vec::new();
        }
    }
    (
        (wire.bytes() - before) as f64 / REQUESTS as f64,
        decisions.iter().filter(|waited| **waited).count() as f64 / decisions.len() as f64,
    )
}
