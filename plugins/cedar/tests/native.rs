//! The plugin's evaluator against cedar-policy's, on generated policies and entities.
#![allow(clippy::indexing_slicing, clippy::unwrap_used)]

use attrium_cedar::Cedar;
use attrium_sdk::policy::{Effect, Entity, Facts, File, Policy, Request, Stop};
use cedar_policy::{Authorizer, Context, Decision, Entities, PolicySet};
use fastrand::Rng;
use serde_json::{Value, json};

/// The entities of the tests. Each may be a member of those after it, and the last is never stored.
const ENTITIES: [(&str, &str); 9] = [
    ("User", "a"),
    ("User", "b"),
    ("App::Doc", "a"),
    ("Group", "a"),
    ("Group", "b"),
    ("Group", "c"),
    ("Action", "view"),
    ("Action", "all"),
    ("User", "ghost"),
];

/// An attribute is named after the kind of its value.
const KINDS: [&str; 8] = ["flag", "long", "text", "entity", "set", "record", "addr", "when"];

struct Generator(Rng);

impl Generator {
    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.0.usize(..from.len())]
    }

    fn value(&mut self, kind: &str, depth: u8) -> Value {
        match kind {
            "flag" => self.0.bool().into(),
            "long" => self.pick(&[0, 1, 2, -1, i64::MAX, i64::MIN]).into(),
            "text" => self.pick(&["", "text", "ab", "a*"]).into(),
            "entity" => {
                let (kind, id) = self.pick(&ENTITIES);
                json!({"__entity": {"type": kind, "id": id}})
            }
            "set" => {
                let kind = self.pick(&["long", "entity"]);
                (0..self.0.u8(..4)).map(|_| self.value(kind, 0)).collect()
            }
            "addr" => {
                json!({"__extn": {"fn": "ip", "arg": self.pick(&["10.0.0.1", "127.0.0.1", "10.0.0.0/8"])}})
            }
            "when" => json!({"__extn": {"fn": "datetime", "arg": self.pick(&["2020-01-01", "2030-01-01"])}}),
            _ => {
                let kinds = KINDS.into_iter().filter(|_| depth > 0 && self.0.u8(..8) > 0).collect::<Vec<_>>();
                Value::Object(
                    kinds.into_iter().map(|kind| (kind.into(), self.value(kind, depth - 1))).collect(),
                )
            }
        }
    }

    fn literal(&mut self, from: std::ops::Range<usize>) -> String {
        let (kind, id) = self.pick(&ENTITIES[from]);
        format!("{kind}::{id:?}")
    }

    /// Generates an expression that usually has the given kind of value. Each `<kind>` in a form is replaced
    /// by a further one.
    fn expression(&mut self, kind: &str, depth: u8) -> String {
        let kind = if self.0.u8(..40) == 0 { self.pick(&KINDS) } else { kind };
        let (leaves, branches): (&[&str], &[&str]) = match kind {
            "flag" => (
                &["true", "false"],
                &[
                    "<flag> && <flag>",
                    "<flag> || <flag>",
                    "!<flag>",
                    "<same> == <same>",
                    "<same> != <same>",
                    "<long> < <long>",
                    "<long> >= <long>",
                    "<when> <= <when>",
                    "<entity> in <entity>",
                    "<entity> in <set>",
                    "<entity> is User",
                    "<entity> is Group in <entity>",
                    "<entity> has long",
                    "<record> has text",
                    "<entity> has record.entity.flag",
                    "<record> has long.flag",
                    "<set>.contains(<long>)",
                    "<set>.containsAll(<set>)",
                    "<set>.containsAny(<set>)",
                    "<set>.isEmpty()",
                    r#"<text> like "a*""#,
                    "<entity>.hasTag(<text>)",
                    "<addr>.isInRange(<addr>)",
                    "<addr>.isLoopback()",
                ],
            ),
            "long" => (
                &["0", "1", "9223372036854775807"],
                &["<long> + <long>", "<long> - <long>", "<long> * <long>", "-<long>"],
            ),
            "text" => (&[r#""text""#, r#""ab""#], &[r#"<entity>.getTag("text")"#]),
            "entity" => (
                &["principal", "resource", "action", r#"Group::"b""#, r#"Group::"c""#, r#"User::"ghost""#],
                &["principal"],
            ),
            "set" => (&["[]", "[0, 1]"], &["[<long>, <long>]", "[<entity>, <entity>]"]),
            "addr" => (&[r#"ip("10.0.0.0/8")"#], &["ip(<text>)"]),
            "when" => (&[r#"datetime("2025-01-01")"#], &[r#"<when>.offset(duration("1d"))"#]),
            _ => (&["context"], &["{long: <long>, entity: <entity>}"]),
        };
        let form = match self.0.u8(..10) {
            _ if depth == 0 => self.pick(leaves).into(),
            0 => self.pick(leaves).into(),
            1 | 2 => format!("<entity>.{kind}"),
            3 => format!("<record>.{kind}"),
            4 => format!("if <flag> then <{kind}> else <{kind}>"),
            _ => self.pick(branches).replace("same", self.pick(&KINDS)),
        };
        let mut pieces = form.split('<');
        let first = pieces.next().unwrap().to_owned();
        let fill = |piece: &str| match piece.split_once('>').filter(|(kind, _)| KINDS.contains(kind)) {
            Some((kind, rest)) => self.expression(kind, depth - 1) + rest,
            None => format!("<{piece}"),
        };
        format!("({first}{})", pieces.map(fill).collect::<String>())
    }

    fn policy(&mut self) -> String {
        let mut scope = |variable: &str, forms: &[&str], from| {
            let form = if self.0.u8(..3) == 0 { self.pick(forms) } else { "" };
            format!("{variable}{}", form.replace('E', &self.literal(from)))
        };
        let entity_forms = [" == E", " in E", " is User", " is User in E"];
        let action = scope("action", &[" == E", " in E", r#" in [E, Action::"edit"]"#], 6..8);
        let scope = [scope("principal", &entity_forms, 0..6), action, scope("resource", &entity_forms, 0..6)]
            .join(", ");
        let effect = self.pick(&["permit", "permit", "forbid"]);
        let word = self.pick(&["when", "unless"]);
        format!("{effect} ({scope}) {word} {{ {} }};\n", self.expression("flag", 3))
    }

    /// The same entities for cedar-policy and for the plugin.
    fn entities(&mut self) -> (Entities, Facts) {
        let mut listed = Vec::new();
        let mut facts = Facts::default();
        for (at, (kind, id)) in ENTITIES[..8].iter().enumerate() {
            let above =
                ENTITIES[at + 1..].iter().filter(|(other, _)| (*other == "Action") == (*kind == "Action"));
            let parents: Value = above
                .filter(|_| self.0.u8(..3) == 0)
                .map(|(kind, id)| json!({"type": kind, "id": id}))
                .collect();
            let mut attributes = self.value("record", 2);
            let tags = self.value("record", 1);
            listed.push(json!({"uid": {"type": kind, "id": id}, "attrs": attributes, "parents": parents, "tags": tags}));
            attributes["parents"] = parents;
            attributes["__tags"] = tags;
            facts = facts.with(&Entity::new(*kind, *id), attributes);
        }
        (Entities::from_json_value(listed.into(), None).unwrap(), facts)
    }
}

#[test]
fn the_plugin_decides_as_cedar_does_but_a_failed_forbid_denies() {
    let mut seen = std::collections::BTreeMap::new();
    for seed in 0..500 {
        let mut generate = Generator(Rng::with_seed(seed));
        let text: String = (0..generate.0.u8(1..4)).map(|_| generate.policy()).collect();
        let plugin = Cedar::configure(&[File { name: "a.cedar".into(), text: text.clone() }]).unwrap();
        let policies: PolicySet = text.parse().unwrap();
        let (entities, facts) = generate.entities();

        for _ in 0..8 {
            let [subject, resource] =
                [(); 2].map(|()| generate.pick(&ENTITIES[..6])).map(|(kind, id)| Entity::new(kind, id));
            let action = generate.pick(&["view", "edit", "all"]);
            let context = generate.value("record", 2);
            let [p, a, r] =
                [&subject, &Entity::new("Action", action), &resource].map(|e| e.to_string().parse().unwrap());
            let request = cedar_policy::Request::new(
                p,
                a,
                r,
                Context::from_json_value(context.clone(), None).unwrap(),
                None,
            );
            let native = Authorizer::new().is_authorized(&request.unwrap(), &policies, &entities);
            let forbid_failed = native.diagnostics().errors().any(
                |cedar_policy::AuthorizationError::PolicyEvaluationError(e)| {
                    policies.policy(e.policy_id()).unwrap().effect() == cedar_policy::Effect::Forbid
                },
            );
            let expected = match native.decision() {
                Decision::Deny if native.diagnostics().reason().count() > 0 => "deny",
                _ if forbid_failed => "error",
                Decision::Allow => "permit",
                Decision::Deny => "abstain",
            };

            let request =
                Request { context: Some(context.to_string()), ..Request::new(subject, action, resource) };
            let found = match plugin.decide(&request, &facts).map(|verdict| verdict.effect) {
                Ok(Effect::Permit) => "permit",
                Ok(Effect::Deny) => "deny",
                Ok(Effect::Abstain) => "abstain",
                Err(Stop::Error(_)) => "error",
                Err(Stop::Pending) => "pending",
            };
            assert_eq!(found, expected, "seed {seed}: {request:?}\n{text}");
            *seen.entry(expected).or_insert(0) += 1;
        }
    }
    assert!(seen.len() == 4 && seen.values().all(|&count| count > 100), "too little variety: {seen:?}");
}
