//! Answers, and their JSON.

use std::borrow::Cow;

use attrium_decision::{AttributeRead, Decision, Explanation, Fault};
use attrium_model::EntityKey;
use serde_json::{Map, Value, json};

pub enum Reply {
    Decision(Decision),
    Batch(Vec<Decision>),
    Search(SearchPage),
    Plan(Value),
}

#[derive(Default)]
pub struct SearchPage {
    pub results: Vec<SearchResult>,
    /// The token for the next page. It is empty on the last page, and `None` if there is one page and none was asked for.
    pub next_token: Option<String>,
    pub undecided: Option<Undecided>,
    pub stale: bool,
    /// Why every entity of the type was a candidate, if that was so.
    pub scan: Option<String>,
    /// How many candidates were decided.
    pub candidates: usize,
    /// One for each result, if they were asked for.
    pub explanations: Option<Vec<Explanation>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SearchResult {
    Entity(EntityKey),
    Action(String),
}

/// The candidates that a fault denied.
pub struct Undecided {
    pub count: usize,
    pub first_fault: Fault,
}

impl SearchResult {
    /// The entity's id, or the action's name.
    pub fn id(&self) -> &str {
        match self {
            Self::Entity(key) => key.id(),
            Self::Action(name) => name,
        }
    }

    pub fn to_json(&self) -> Value {
        match self {
            Self::Entity(key) => key.to_json(),
            Self::Action(name) => json!({"name": name}),
        }
    }
}

impl SearchPage {
    /// The token for the next page, if there is one.
    pub fn continuation(&self) -> Option<&str> {
        self.next_token.as_deref().filter(|token| !token.is_empty())
    }

    fn into_json(self) -> Value {
        let mut context =
            context(self.undecided.as_ref().map(|undecided| &undecided.first_fault), self.stale);
        if let Some(undecided) = &self.undecided {
            context.insert("undecided".into(), undecided.count.into());
        }
        context.extend(self.scan.map(|cause| ("scan".into(), cause.into())));
        if let Some(explanations) = self.explanations {
            let explain = |(result, why): (&SearchResult, Explanation)| json!({"result": result.to_json(), "reasons": why.reasons, "rules": why.rules});
            context.insert("candidates".into(), self.candidates.into());
            context
                .insert("explanations".into(), self.results.iter().zip(explanations).map(explain).collect());
        }
        let mut members = Vec::new();
        if let Some(token) = self.next_token {
            members.push(("page", json!({"next_token": token, "count": self.results.len()})));
        }
        members.push(("results", self.results.iter().map(SearchResult::to_json).collect()));
        with_context(members, context)
    }
}

impl Reply {
    /// The JSON of a plain permit or denial, which needs no serializing.
    pub(super) fn constant(&self) -> Option<&'static str> {
        if let Self::Decision(decision) = self { constant(decision) } else { None }
    }

    /// The JSON. A batch's is written item by item, with no tree of them all.
    pub(super) fn into_text(self) -> String {
        let Self::Batch(all) = self else { return self.into_json().to_string() };
        let text =
            |one: Decision| constant(&one).map_or_else(|| decision(one).to_string().into(), Cow::Borrowed);
        format!(r#"{{"evaluations":[{}]}}"#, Vec::from_iter(all.into_iter().map(text)).join(","))
    }

    pub fn into_json(self) -> Value {
        match self {
            Self::Decision(one) => decision(one),
            Self::Batch(all) => json!({"evaluations": Value::from_iter(all.into_iter().map(decision))}),
            Self::Search(page) => page.into_json(),
            Self::Plan(plan) => plan,
        }
    }
}

fn constant(decision: &Decision) -> Option<&'static str> {
    let Decision { permit, fault: None, stale: false, needs: None, explanation: None, outputs: None, .. } =
        decision
    else {
        return None;
    };
    Some(if *permit { r#"{"decision":true}"# } else { r#"{"decision":false}"# })
}

fn decision(Decision { permit, fault, stale, needs, explanation, outputs, .. }: Decision) -> Value {
    let mut context = context(fault.as_ref(), stale);
    if let Value::Object(needs) = json!(needs) {
        context.extend(needs);
    }
    if let Some(outputs) = outputs {
        context.insert("outputs".into(), Value::Object(*outputs));
    }
    if let Some(explanation) = explanation {
        context.insert("reasons".into(), explanation.reasons.into());
        context.insert("rules".into(), json!(explanation.rules));
        context.insert("attributes".into(), explanation.attributes.into_iter().map(attribute).collect());
    }
    with_context([("decision", permit.into())], context)
}

fn context(fault: Option<&Fault>, stale: bool) -> Map<String, Value> {
    let mut context = Map::new();
    if let Some(fault) = fault {
        context.insert("error".into(), json!(fault));
    }
    if stale {
        context.insert("stale".into(), true.into());
    }
    context
}

fn with_context(
    members: impl IntoIterator<Item = (&'static str, Value)>,
    context: Map<String, Value>,
) -> Value {
    members.into_iter().chain((!context.is_empty()).then(|| ("context", context.into()))).collect()
}

fn attribute(AttributeRead { entity, name, present, value, version, source, .. }: AttributeRead) -> Value {
    let members = [
        ("entity", Some(json!({"type": entity.type_name(), "id": entity.id()}))),
        ("name", Some(name.into())),
        ("present", Some(present.into())),
        ("source", Some(json!(source))),
        ("version", version.map(Value::from)),
        ("value", value.and_then(|text| attrium_model::json::parse(text.as_bytes()).ok())),
    ];
    members.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
