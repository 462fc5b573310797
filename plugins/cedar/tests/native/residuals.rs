//! What is left of the rules when one entity is open, against a decision for each entity.

use std::collections::BTreeMap;

use attrium_cedar::Cedar;
use attrium_sdk::policy::{
    AllowedParents, Attributes, Constant, Entity, Facts, File, Filter, Kind, Policy, Request, Rule, Side,
    Stop,
};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::generate::Generator;
use crate::{Outcome, Variety, ours};

/// An entity that filters are tried on, as wit/extended-policy.wit says what they mean.
struct Candidate<'a> {
    facts: &'a Facts,
    entity: &'a Entity,
}

fn as_entity(value: &Value) -> Option<Entity> {
    let members = value.get("__entity").unwrap_or(value).as_object().filter(|members| members.len() == 2)?;
    Some(Entity::new(members.get("type")?.as_str()?, members.get("id")?.as_str()?))
}

fn as_constant(value: &Value) -> Option<Constant> {
    match value {
        Value::Bool(truth) => Some(Constant::Boolean(*truth)),
        Value::Number(number) => number.as_i64().map(Constant::Integer),
        Value::String(text) => Some(Constant::Text(text.clone())),
        _ => match value["__extn"]["arg"].as_str() {
            Some("2020-01-01") => Some(Constant::Time { time: 1_577_836_800_000 }),
            Some("2030-01-01") => Some(Constant::Time { time: 1_893_456_000_000 }),
            _ => as_entity(value).map(Into::into),
        },
    }
}

fn is_kind(value: &Value, kind: Kind) -> bool {
    match kind {
        Kind::Boolean => value.is_boolean(),
        Kind::Integer => value.is_i64(),
        Kind::Fraction => value.is_f64(),
        Kind::Text => value.is_string(),
        Kind::Time => matches!(as_constant(value), Some(Constant::Time { .. })),
        Kind::List => value.is_array(),
        Kind::Entity => as_entity(value).is_some(),
        Kind::Entities => {
            value.as_array().is_some_and(|items| items.iter().all(|item| as_entity(item).is_some()))
        }
        Kind::Object => value.is_object() && value.get("__extn").is_none(),
    }
}

fn is_less(value: &Value, bound: &Constant) -> Option<bool> {
    match (as_constant(value)?, bound) {
        (Constant::Integer(number), Constant::Integer(bound)) => Some(number < *bound),
        (Constant::Time { time }, Constant::Time { time: bound }) => Some(time < *bound),
        _ => None,
    }
}

impl Candidate<'_> {
    fn attribute(&self, entity: &Entity, name: &str) -> Option<Value> {
        self.facts.json(entity, name).unwrap().map(|json| json.parse().unwrap())
    }

    fn value(&self, path: &[String]) -> Option<Value> {
        let start = json!({"__entity": {"type": self.entity.type_, "id": self.entity.id}});
        path.iter().try_fold(start, |value, name| match as_entity(&value) {
            Some(entity) => self
                .attribute(&entity, name)
                .or_else(|| value.get(name).cloned())
                .or((name == "id").then(|| entity.id.into())),
            None => value.get(name).cloned(),
        })
    }

    fn is_within(&self, value: &Value, groups: &[Constant]) -> bool {
        let Some(entity) = as_entity(value) else { return false };
        let parents = self.attribute(&entity, "parents").unwrap_or(json!([]));
        groups.contains(&entity.into())
            || parents.as_array().unwrap().iter().any(|parent| self.is_within(parent, groups))
    }

    fn is_misplaced(&self, value: &Value, allowed: &BTreeMap<String, AllowedParents>) -> bool {
        let Some(entity) = as_entity(value) else { return false };
        let fits = |parent: Entity| {
            let Some(types) = allowed.get(&entity.type_) else { return true };
            types
                .get(&parent.type_)
                .is_some_and(|ids| ids.as_ref().is_none_or(|ids| ids.contains(&parent.id)))
        };
        let parents = self.attribute(&entity, "parents").unwrap_or(json!([]));
        let mut parents = parents.as_array().unwrap().iter();
        parents.any(|parent| !fits(as_entity(parent).unwrap()) || self.is_misplaced(parent, allowed))
    }

    /// It gives `None` where a part that no filter can say makes the difference.
    fn passes(&self, filter: &Filter) -> Option<bool> {
        let test = |path: &[String], holds: &dyn Fn(&Value) -> bool| {
            Some(self.value(path).is_some_and(|value| holds(&value)))
        };
        let is_among = |value: &Value, values: &[Constant]| {
            as_constant(value).is_some_and(|value| values.contains(&value))
        };
        match filter {
            Filter::All(parts) => self.join(parts, true),
            Filter::Any(parts) => self.join(parts, false),
            Filter::Not(inner) => self.passes(inner).map(|truth| !truth),
            Filter::Has { path } => test(path, &|_| true),
            Filter::Is { path, kind } => test(path, &|value| is_kind(value, *kind)),
            Filter::OfType { path, r#type } => {
                test(path, &|value| as_entity(value).is_some_and(|entity| entity.type_ == *r#type))
            }
            Filter::Equals { path, values } => test(path, &|value| is_among(value, values)),
            Filter::Contains { path, values } => test(path, &|list| {
                list.as_array().is_some_and(|items| items.iter().any(|item| is_among(item, values)))
            }),
            Filter::ContainsOnly { path, values } => test(path, &|list| {
                list.as_array().is_some_and(|items| items.iter().all(|item| is_among(item, values)))
            }),
            Filter::Less { path, value: bound } => test(path, &|value| is_less(value, bound) == Some(true)),
            Filter::AtLeast { path, value: bound } => {
                test(path, &|value| is_less(value, bound) == Some(false))
            }
            Filter::Like { path, parts } => {
                assert_eq!(parts, &["a", ""]);
                test(path, &|value| value.as_str().is_some_and(|text| text.starts_with('a')))
            }
            Filter::Within { path, entities } => test(path, &|value| self.is_within(value, entities)),
            Filter::Misplaced { path, allowed } => test(path, &|value| self.is_misplaced(value, allowed)),
            Filter::Granted { .. } | Filter::Unknown(_) => None,
        }
    }

    fn join(&self, parts: &[Filter], is_all: bool) -> Option<bool> {
        let truths = Vec::from_iter(parts.iter().map(|part| self.passes(part)));
        if truths.contains(&Some(!is_all)) {
            Some(!is_all)
        } else {
            (!truths.contains(&None)).then_some(is_all)
        }
    }
}

/// The one filter that some rules come to.
fn permitted(rules: &[Rule]) -> Filter {
    let any = |denies| {
        Filter::any(rules.iter().filter(|rule| rule.denies == denies).map(|rule| rule.filter.clone()))
    };
    Filter::all([any(false), !any(true)])
}

fn compare(open: Side) {
    let mut variety = Variety::default();
    let mut facts = Facts::default();
    for seed in 0..5000 {
        let mut generate =
            Generator { rng: Rng::with_seed(seed), has_conveniences: false, action_type: "Action" };
        // Entities take much longer to make than a rule does.
        if seed % 20 == 0 {
            (_, facts) = generate.entities();
        }
        // More of the rule is about the open entity than the generator would make it.
        let variable = if open == Side::Subject { "(principal)" } else { "(resource)" };
        let condition =
            generate.expression("flag", 3).replace("(action)", variable).replace("(context)", variable);
        let text = match generate.rng.bool() {
            true => format!("permit (principal, action, resource) when {{ {condition} }};"),
            false => format!(
                "permit (principal, action, resource); forbid (principal, action, resource) when {{ {condition} }};"
            ),
        };
        let plugin = Cedar::configure(&[File { name: "a.cedar".into(), text: text.clone() }]).unwrap();
        let context = Some(generate.value("record", 2).to_string());
        let request = Request { context, ..Request::new(generate.party(), "view", generate.party()) };
        let rules = plugin.residual(&request, open, &facts);
        assert_ne!(rules, Err(Stop::Pending));
        let filter = rules.as_deref().map_or(false.into(), permitted);

        for id in ["a", "b", "c", "ghost"] {
            let mut request = request.clone();
            let entity = if open == Side::Subject { &mut request.subject } else { &mut request.resource };
            entity.id = id.into();
            let Some(passes) = Candidate { facts: &facts, entity }.passes(&filter) else { continue };
            let outcome = ours(&plugin, &request, &facts);
            assert_eq!(passes, outcome == Outcome::Permit, "seed {seed}: {request:?}\n{text}\n{filter:?}");
            assert!(rules.is_ok() || outcome == Outcome::Error, "seed {seed}: {rules:?}");
            if filter.constant().is_none() {
                variety.count(outcome);
            }
        }
    }
    variety.assert_has(4);
}

#[test]
fn the_filter_on_a_resource_passes_just_those_that_are_permitted() {
    compare(Side::Resource);
}

#[test]
fn the_filter_on_a_subject_passes_just_those_that_are_permitted() {
    compare(Side::Subject);
}

const SCHEMA: &str = r#"
    entity Level enum ["open", "secret"];
    entity team, club;
    entity user in team { banned: Bool, name: String };
    entity doc in [team, Level] { level: Level, levels: Set<Level>, meta: { public: Bool, size: Long, note?: String } };
    action view appliesTo { principal: user, resource: doc };
"#;

fn with_schema(rules: &str) -> Cedar {
    let file = |name: &str, text: &str| File { name: name.into(), text: text.into() };
    Cedar::configure(&[file("a.cedarschema", SCHEMA), file("a.cedar", rules)]).unwrap()
}

fn ann_views(document: &Entity) -> Request {
    Request::new(Entity::new("user", "ann"), "view", document.clone())
}

#[test]
fn a_value_that_does_not_fit_the_schema_fails_the_filter_as_it_fails_a_decision() {
    let level = |id| json!({"type": "Level", "id": id});
    let document = Entity::new("doc", "1");
    for (condition, attributes, is_permitted) in [
        (r#"resource.level == Level::"secret""#, json!({"level": level("open")}), true),
        (r#"resource.level == Level::"secret""#, json!({"level": level("Secret")}), false),
        (r#"resource.levels.contains(Level::"secret")"#, json!({"levels": [level("open")]}), true),
        (r#"resource.levels.contains(Level::"secret")"#, json!({"levels": [level("Secret")]}), false),
        ("!resource.meta.public", json!({"meta": {"public": true, "size": 1}}), true),
        ("!resource.meta.public", json!({"meta": {"public": true}}), false),
        ("!resource.meta.public", json!({"meta": {"public": true, "size": 1, "note": 2}}), false),
        ("resource.meta has note", json!({"meta": {"public": true}}), false),
        (r#"resource in Level::"secret""#, json!({"parents": [level("open")]}), true),
        (r#"resource in Level::"secret""#, json!({"parents": [level("Secret")]}), false),
        (r#"resource in team::"a""#, json!({"parents": [{"type": "club", "id": "a"}]}), false),
        (r#"!(resource in doc::"1")"#, json!({"parents": [{"type": "club", "id": "a"}]}), true),
    ] {
        let plugin = with_schema(&format!(
            "permit (principal, action, resource); forbid (principal, action, resource) when {{ {condition} }};"
        ));
        let facts = Facts::default().with(&document, attributes.clone());
        let request = ann_views(&document);
        let filter = permitted(&plugin.residual(&request, Side::Resource, &facts).unwrap());
        let passes = Candidate { facts: &facts, entity: &document }.passes(&filter);
        assert_eq!(passes, Some(is_permitted), "{condition} on {attributes}");
        assert_eq!(ours(&plugin, &request, &facts) == Outcome::Permit, is_permitted);
    }
}

#[test]
fn groups_that_do_not_fit_the_schema_leave_a_template_with_no_exact_filter() {
    let plugin =
        with_schema(r#"@id("viewer") permit (principal in ?principal, action, resource == ?resource);"#);
    let request = ann_views(&Entity::new("doc", "1"));
    let filter_in = |group_type| {
        let facts =
            Facts::default().with(&request.subject, json!({"parents": [{"type": group_type, "id": "a"}]}));
        permitted(&plugin.residual(&request, Side::Resource, &facts).unwrap())
    };
    assert!(matches!(filter_in("team"), Filter::Granted { .. }));
    let Filter::All(parts) = filter_in("club") else { panic!("the filter has one part") };
    assert!(matches!(&parts[0], Filter::Unknown(cause) if cause.contains("the schema does not put it in")));
}

#[test]
fn a_forbid_that_fails_for_every_entity_gives_its_cause() {
    let plugin = with_schema(
        r#"permit (principal, action, resource);
        @id("banned") forbid (principal, action, resource) when { principal.banned };"#,
    );
    let request = ann_views(&Entity::new("doc", "1"));
    let facts = Facts::default().with(&request.subject, json!({"name": "Ann"}));
    let failure = plugin.decide(&request, &facts).unwrap_err();
    assert!(matches!(&failure, Stop::Error(cause) if cause.starts_with("forbid banned failed")));
    assert_eq!(plugin.residual(&request, Side::Resource, &facts), Err(failure));

    // A subject that is not stored is an ordinary denial.
    let rules = plugin.residual(&request, Side::Resource, &Facts::default()).unwrap();
    assert_eq!(permitted(&rules), false.into());
}
