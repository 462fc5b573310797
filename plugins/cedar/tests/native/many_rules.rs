//! Sets of rules that are large enough to be indexed, and to be parsed in pieces.

use std::fmt::Write;

use attrium_cedar::Cedar;
use attrium_sdk::policy::{Entity, Facts, File, Policy, Request};
use cedar_policy::{Context, Entities, PolicySet};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::outputs::GoldPending;
use crate::{Variety, native, ours, uid};

/// The scopes and conditions of rules. Each `@` becomes a number.
const FORMS: [(&str, &str); 10] = [
    (r#"principal == U::"@", action, resource"#, "true"),
    (r#"principal in G::"@", action, resource == D::"@""#, "true"),
    (r#"principal in G::"@", action == Action::"a", resource is D"#, "true"),
    (r#"principal is U, action, resource in G::"@""#, "principal.level == @"),
    ("principal, action, resource is D", "resource.level == @ && principal.level > 3"),
    ("principal, action, resource", r#"principal.roles.contains("@") && @ == resource.level"#),
    ("principal, action, resource", r#"resource.roles.contains("@") && principal == U::"@""#),
    ("principal is G, action, resource", r#"principal.id2 == "@""#),
    (r#"principal == U::"@", action in [Action::"a"], resource in G::"@""#, "true"),
    ("principal, action, resource", r#"resource.owner == U::"@""#),
];
const IDS: usize = 40;

fn entity(rng: &mut Rng) -> Entity {
    Entity::new(["U", "U", "D", "D", "G"][rng.usize(..5)], rng.usize(..IDS).to_string())
}

/// Some entities lack an attribute or have one of another type, so that rules fail.
fn entities(rng: &mut Rng) -> (Entities, Facts) {
    let mut listed = Vec::new();
    let mut facts = Facts::default();
    for (type_name, id) in ["U", "D", "G"].into_iter().flat_map(|name| (0..IDS).map(move |id| (name, id))) {
        let first_parent = if type_name == "G" { id + 1 } else { 0 };
        let mut parents = Vec::from_iter((0..rng.usize(..3)).map(|_| rng.usize(first_parent..=2 * IDS)));
        parents.dedup();
        let parents = Value::from_iter(parents.iter().map(|id| json!({"type": "G", "id": id.to_string()})));
        let mut attributes = json!({
            "level": rng.usize(..IDS),
            "roles": [rng.usize(..IDS).to_string()],
            "owner": {"__entity": {"type": "U", "id": rng.usize(..IDS).to_string()}},
        });
        match rng.u8(..12) {
            0 => attributes = json!({}),
            1 => attributes["roles"] = 1.into(),
            _ => {}
        }
        listed.push(json!({"uid": {"type": type_name, "id": id.to_string()}, "attrs": attributes, "parents": parents}));
        attributes["parents"] = parents;
        facts = facts.with(&Entity::new(type_name, id.to_string()), attributes);
    }
    (Entities::from_json_value(listed.into(), None).unwrap(), facts)
}

fn configure(text: &str) -> Result<Cedar, Vec<attrium_sdk::policy::Problem>> {
    Cedar::configure(&[File { name: "a.cedar".into(), text: text.into() }])
}

#[test]
fn indexed_rules_decide_as_cedar_does() {
    let mut variety = Variety::default();
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let mut text = String::new();
        for _ in 0..3 {
            let (scope, condition) = FORMS[rng.usize(..FORMS.len())];
            for _ in 0..30 {
                let effect = if rng.u8(..4) == 0 { "forbid" } else { "permit" };
                let rule = format!("{effect} ({scope}) when {{ {condition} }};\n");
                text.extend(
                    rule.split_inclusive('@').map(|part| part.replace('@', &rng.usize(..IDS).to_string())),
                );
            }
        }
        let plugin = configure(&text).unwrap();
        let policies: PolicySet = text.parse().unwrap();
        let (entities, facts) = entities(&mut rng);
        for _ in 0..60 {
            let [subject, resource] = [(); 2].map(|()| entity(&mut rng));
            let [p, a, r] = [&subject, &Entity::new("Action", "a"), &resource].map(uid);
            let asked = cedar_policy::Request::new(p, a, r, Context::empty(), None).unwrap();
            let expected = native(&asked, &policies, &entities);
            let request = Request::new(subject, "a", resource);
            assert_eq!(ours(&plugin, &request, &facts), expected, "seed {seed}: {request:?}");
            variety.count(expected);
        }
    }
    variety.assert_has(4);
}

#[test]
fn the_index_reads_nothing_for_rules_that_are_never_reached() {
    let family = |effect: &str, scope: &str| {
        String::from_iter(
            (0..20)
                .map(|n| format!("{effect} ({scope}, action, resource) when {{ principal.gold == {n} }};")),
        )
    };
    let for_ann = r#"permit (principal == U::"ann", action, resource);"#;
    let text =
        for_ann.to_owned() + &family("permit", "principal") + &family("forbid", r#"principal == U::"bo""#);
    let plugin = configure(&text).unwrap();
    for (user, needs_gold) in [("ann", false), ("bo", true), ("cy", true)] {
        let attributes = GoldPending::default();
        let verdict =
            plugin.decide(&Request::new(Entity::new("U", user), "a", Entity::new("D", "1")), &attributes);
        assert_eq!(
            [verdict.is_err(), attributes.0.take().contains(&"gold".into())],
            [needs_gold; 2],
            "{user}"
        );
    }
}

#[test]
fn a_late_piece_of_a_file_keeps_its_lines_its_numbers_and_its_faults_places() {
    let mut text = String::new();
    for line in 1..=1000 {
        writeln!(text, r#"permit (principal == U::"{line}", action, resource);"#).unwrap();
    }
    let plugin = configure(&format!("{text}permit (principal == ?principal, action, resource);")).unwrap();
    let request = Request::new(Entity::new("U", "987"), "a", Entity::new("D", "1"));
    assert_eq!(plugin.decide(&request, &Facts::default()).unwrap().reasons, ["a.cedar:987"]);
    assert_eq!(plugin.templates()[0].name, "policy1000");
    assert_eq!(plugin.describe().warnings[0].span.as_ref().unwrap().offset as usize, text.len());

    let problems = configure(&format!("{text}allow (principal, action, resource);")).err().unwrap();
    assert_eq!(problems[0].span.as_ref().unwrap().offset as usize, text.len());
}
