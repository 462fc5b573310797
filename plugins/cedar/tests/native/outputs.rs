//! The annotation `@outputs`.

use std::cell::RefCell;

use attrium_cedar::Cedar;
use attrium_sdk::policy::*;
use serde_json::{Value, json};

const RULES: &str = r#"
    permit (principal, action, resource);
    permit (principal, action, resource) when { principal.needless };
    @outputs("{\"headers\": {\"x-plan\": \"gold\"}, \"tags\": [1]}")
    permit (principal, action, resource) when { principal has gold };
    @outputs("{\"headers\": {\"x-plan\": \"silver\"}}")
    permit (principal, action, resource) when { principal has silver };
    @id("viewer") @outputs("{\"headers\": {\"x-shared\": \"1\"}, \"tags\": [1, 2]}")
    permit (principal == ?principal, action, resource);
    @outputs("{\"http_status\": 451}") forbid (principal, action, resource) when { principal has banned };
    @outputs("{\"http_status\": 402, \"body\": \"pay\"}") forbid (principal, action, resource) when { principal has owing };
"#;

fn load(text: &str) -> Cedar {
    Cedar::configure(&[File { name: "a.cedar".into(), text: text.into() }]).unwrap()
}

fn request() -> Request {
    Request::new(Entity::new("user", "ann"), "read", Entity::new("doc", "1"))
}

fn ann_with(properties: Value) -> Facts {
    Facts::default().with(&request().subject, properties)
}

fn decide(facts: &Facts) -> (Effect, Option<Value>) {
    (load(RULES).decide(&request(), facts).unwrap().effect, facts.take_outputs())
}

#[test]
fn a_permit_has_the_outputs_of_every_permit_that_holds() {
    assert_eq!(decide(&ann_with(json!({}))), (Effect::Permit, None));
    let principal = Some(request().subject);
    let grant = Grant { id: "g".into(), template: "viewer".into(), principal, resource: None };
    let facts = ann_with(json!({"gold": true})).with_grant(grant);
    let outputs = json!({"headers": {"x-plan": "gold", "x-shared": "1"}, "tags": [1, 2]});
    assert_eq!(decide(&facts), (Effect::Permit, Some(outputs)));
    assert_eq!(load(RULES).explain(&request(), &facts).len(), 3);
}

#[test]
fn a_denial_has_only_those_of_forbids_and_the_first_wins() {
    let facts = ann_with(json!({"gold": true, "banned": true, "owing": true}));
    assert_eq!(decide(&facts), (Effect::Deny, Some(json!({"http_status": 451, "body": "pay"}))));
}

#[test]
fn permits_that_differ_fail_a_decision_and_deny_in_a_plan() {
    let facts = ann_with(json!({"gold": true, "silver": true}));
    let message = r#"a.cedar:6 and another rule permit, with different outputs for "headers""#;
    assert_eq!(load(RULES).decide(&request(), &facts), Err(Stop::Error(message.into())));
    let denies_all = |facts: &Facts| {
        let rules = load(RULES).residual(&request(), Side::Resource, facts).unwrap();
        rules.iter().any(|rule| rule.denies && rule.filter.constant() == Some(true))
    };
    assert!(denies_all(&facts));
    assert!(!denies_all(&ann_with(json!({"gold": true}))));
}

/// Has `gold` pending and all else absent. It notes the names that are read.
#[derive(Default)]
pub struct GoldPending(pub RefCell<Vec<String>>);

impl Attributes for GoldPending {
    fn json(&self, _: &Entity, name: &str) -> Result<Option<String>, Stop> {
        self.0.borrow_mut().push(name.into());
        if name == "gold" { Err(Stop::Pending) } else { Ok(None) }
    }

    fn holds(&self, _: &Entity, _: &str, _: Comparison, _: &Value) -> Result<Option<bool>, Stop> {
        Ok(None)
    }

    fn grants(&self, _: &Request) -> Grants {
        Grants { grants: Vec::new(), complete: true }
    }
}

#[test]
fn a_permit_waits_for_another_only_if_that_has_outputs() {
    let attributes = GoldPending::default();
    assert_eq!(load(RULES).decide(&request(), &attributes), Err(Stop::Pending));
    assert_eq!(attributes.0.take(), ["banned", "owing", "gold", "silver"]);
}

#[test]
fn an_annotation_that_is_no_object_gets_a_warning() {
    for annotation in [r#"@outputs("a report")"#, r#"@outputs("[1]")"#, "@outputs"] {
        let cedar = load(&format!("{annotation} permit (principal, action, resource);"));
        assert!(cedar.describe().warnings[0].message.contains("@outputs of a.cedar:1 is no JSON object"));
        let facts = Facts::default();
        assert_eq!(cedar.decide(&request(), &facts).unwrap().effect, Effect::Permit);
        assert_eq!(facts.take_outputs(), None);
    }
}
