//! Generates entities, and policies with no schema, which may fail in any way.
//!
//! Cedar is given each of Attrium's conveniences spelt out: a reference as `__entity`, and the id as an attribute.

use attrium_sdk::policy::{Entity, Facts};
use cedar_policy::Entities;
use fastrand::Rng;
use serde_json::{Value, json};

/// The entities of the tests. Each may be a member of those after it, and the last is never stored.
pub const ENTITIES: [(&str, &str); 9] = [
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
/// A `pair` is a record of a `type` and an `id`, which Cedar is given just as it is.
const KINDS: [&str; 10] =
    ["flag", "long", "text", "entity", "set", "record", "addr", "when", "pair", "pairs"];

pub struct Generator {
    pub rng: Rng,
    /// Whether the data has plain references, and the rules ask for `id` and `type`.
    pub has_conveniences: bool,
    /// The type of the actions.
    pub action_type: &'static str,
}

/// Rewrites some of a value's `__entity` escapes as plain references.
fn with_references(value: &Value, rng: &mut Rng) -> Value {
    match value {
        Value::Object(members) if members.contains_key("__entity") && rng.bool() => {
            members["__entity"].clone()
        }
        Value::Object(members) => {
            members.iter().map(|(name, member)| (name, with_references(member, rng))).collect()
        }
        Value::Array(items) => items.iter().map(|item| with_references(item, rng)).collect(),
        other => other.clone(),
    }
}

impl Generator {
    pub fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.rng.usize(..from.len())]
    }

    pub fn value(&mut self, kind: &str, depth: u8) -> Value {
        match kind {
            "flag" => self.rng.bool().into(),
            "long" => self.pick(&[0, 1, 2, -1, i64::MAX, i64::MIN]).into(),
            "text" => self.pick(&["", "text", "ab", "a*"]).into(),
            "entity" => {
                let (kind, id) = self.pick(&ENTITIES);
                json!({"__entity": {"type": kind, "id": id}})
            }
            "set" => {
                let kind = self.pick(&["long", "entity"]);
                (0..self.rng.u8(..4)).map(|_| self.value(kind, 0)).collect()
            }
            "pair" => json!({"type": self.pick(&["db", "queue"]), "id": self.pick(&["text", "ab"])}),
            "pairs" => (0..self.rng.u8(..4)).map(|_| self.value("pair", 0)).collect(),
            "addr" => {
                json!({"__extn": {"fn": "ip", "arg": self.pick(&["10.0.0.1", "127.0.0.1", "10.0.0.0/8"])}})
            }
            "when" => json!({"__extn": {"fn": "datetime", "arg": self.pick(&["2020-01-01", "2030-01-01"])}}),
            _ => {
                let kinds =
                    KINDS.into_iter().filter(|_| depth > 0 && self.rng.u8(..8) > 0).collect::<Vec<_>>();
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
    pub fn expression(&mut self, kind: &str, depth: u8) -> String {
        // A pair where an entity belongs is an error to Cedar, and gives a result here.
        let kind =
            if self.rng.u8(..40) == 0 && !kind.starts_with("pair") { self.pick(&KINDS[..8]) } else { kind };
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
                    "<pair> == <pair>",
                    "<pairs>.contains(<pair>)",
                    "<pairs>.containsAll(<pairs>)",
                    "<pairs>.containsAny(<pairs>)",
                    "{pair: <pair>} == {pair: <pair>}",
                    "<entity> has id",
                    "<entity> has entity.id",
                    "<entity> has type",
                ],
            ),
            "long" => (
                &["0", "1", "9223372036854775807"],
                &["<long> + <long>", "<long> - <long>", "<long> * <long>", "-<long>"],
            ),
            "text" => (
                &[r#""text""#, r#""ab""#],
                &[r#"<entity>.getTag("text")"#, "<entity>.id", "<entity>.type", "<pair>.id", "<pair>.type"],
            ),
            "pair" => (&[r#"{type: "db", id: "ab"}"#, "context.pair"], &[r#"{type: "db", id: <text>}"#]),
            "pairs" => (&["context.pairs"], &["[<pair>, <pair>]"]),
            "entity" => (
                &["principal", "resource", "action", r#"Group::"b""#, r#"Group::"c""#, r#"User::"ghost""#],
                &["principal"],
            ),
            "set" => (&["[]", "[0, 1]"], &["[<long>, <long>]", "[<entity>, <entity>]"]),
            "addr" => (&[r#"ip("10.0.0.0/8")"#], &["ip(<text>)"]),
            "when" => (&[r#"datetime("2025-01-01")"#], &[r#"<when>.offset(duration("1d"))"#]),
            _ => (&["context"], &["{long: <long>, entity: <entity>}"]),
        };
        let form = match self.rng.u8(..10) {
            _ if depth == 0 => self.pick(leaves).into(),
            0 => self.pick(leaves).into(),
            1 | 2 => format!("<entity>.{kind}"),
            3 => format!("<record>.{kind}"),
            4 => format!("if <flag> then <{kind}> else <{kind}>"),
            _ => self.pick(branches).replace("same", self.pick(&KINDS)),
        };
        let asks_for_identity = ["<entity>.id", "<entity>.type", "has id", "has entity.id", "has type"];
        if !self.has_conveniences && asks_for_identity.iter().any(|end| form.ends_with(end)) {
            return self.expression(kind, depth);
        }
        let mut pieces = form.split('<');
        let first = pieces.next().unwrap().to_owned();
        let fill = |piece: &str| match piece.split_once('>').filter(|(kind, _)| KINDS.contains(kind)) {
            Some((kind, rest)) => self.expression(kind, depth - 1) + rest,
            None => format!("<{piece}"),
        };
        format!("({first}{})", pieces.map(fill).collect::<String>())
    }

    pub fn policy(&mut self) -> String {
        let mut scope = |variable: &str, forms: &[&str], from| {
            let form = if self.rng.u8(..3) == 0 { self.pick(forms) } else { "" };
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

    /// A template, with a grant's slots.
    pub fn template(&mut self, name: &str) -> String {
        let principal = self.pick(&["", " == ?principal", " in ?principal", " is User in ?principal"]);
        let forms = ["", " == ?resource", " in ?resource", " is Group in ?resource"];
        let resource = self.pick(&forms[usize::from(principal.is_empty())..]);
        let effect = self.pick(&["permit", "permit", "forbid"]);
        let condition = if self.rng.bool() { "true".into() } else { self.expression("flag", 2) };
        format!(
            "@id({name:?}) {effect} (principal{principal}, action, resource{resource}) when {{ {condition} }};\n"
        )
    }

    /// One of the entities that are stored and are no actions.
    pub fn party(&mut self) -> Entity {
        let (kind, id) = self.pick(&ENTITIES[..6]);
        Entity::new(kind, id)
    }

    /// The same entities for cedar-policy and for the plugin.
    pub fn entities(&mut self) -> (Entities, Facts) {
        let mut listed = Vec::new();
        let mut facts = Facts::default();
        let mut stored = ENTITIES[..8].to_vec();
        if self.has_conveniences {
            stored.extend([ENTITIES[8], ("Action", "edit")]);
        }
        for (at, (kind, id)) in stored.iter().enumerate() {
            let above =
                ENTITIES.iter().skip(at + 1).filter(|(other, _)| (*other == "Action") == (*kind == "Action"));
            let parents: Value = above
                .filter(|_| self.rng.u8(..3) == 0)
                .map(|(kind, id)| json!({"type": kind, "id": id}))
                .collect();
            let mut attributes = self.value("record", 2);
            let tags = self.value("record", 1);
            if self.has_conveniences {
                attributes["type"] = self.value("text", 0);
                if self.rng.bool() {
                    attributes["id"] = self.value("text", 0);
                }
            }
            let mut spelt_out = attributes.clone();
            if self.has_conveniences && spelt_out.get("id").is_none() {
                spelt_out["id"] = json!(id);
            }
            listed.push(json!({"uid": {"type": kind, "id": id}, "attrs": spelt_out, "parents": parents, "tags": tags}));
            attributes["parents"] = parents;
            attributes["__tags"] = tags;
            let kind = if *kind == "Action" { self.action_type } else { kind };
            facts = facts.with(&Entity::new(kind, *id), self.for_plugin(&attributes));
        }
        (Entities::from_json_value(self.in_namespace(&listed.into()), None).unwrap(), facts)
    }

    pub fn in_namespace(&self, value: &Value) -> Value {
        value.to_string().replace(r#""Action""#, &format!("{:?}", self.action_type)).parse().unwrap()
    }

    pub fn for_plugin(&mut self, value: &Value) -> Value {
        let value = self.in_namespace(value);
        if self.has_conveniences { with_references(&value, &mut self.rng) } else { value }
    }
}
