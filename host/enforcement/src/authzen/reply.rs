//! Answers, and their JSON.

use attrium_decision::{AttributeRead, Decision, Fault};
use serde_json::{Map, Value, json};

pub enum Reply {
    Decision(Decision),
    Batch(Vec<Decision>),
    Results {
        results: Vec<Value>,
        /// Empty on the last page. `None` if there was no paging to speak of.
        next_token: Option<String>,
        /// Candidates that a fault denied: how many, and the first fault.
        undecided: Option<(usize, Fault)>,
        stale: bool,
    },
}

impl Reply {
    /// The usual answers, which need no work.
    pub(super) fn constant(&self) -> Option<&'static str> {
        match self {
            Self::Decision(Decision {
                permit,
                fault: None,
                stale: false,
                needs: None,
                explanation: None,
                ..
            }) => Some(if *permit { r#"{"decision":true}"# } else { r#"{"decision":false}"# }),
            _ => None,
        }
    }

    pub fn into_json(self) -> Value {
        match self {
            Self::Decision(one) => decision(one),
            Self::Batch(all) => json!({"evaluations": Value::from_iter(all.into_iter().map(decision))}),
            Self::Results { results, next_token, undecided, stale } => {
                let (count, fault) = undecided.unzip();
                let mut context = context(fault, stale);
                context.extend(count.map(|count| ("undecided".into(), count.into())));
                let page = next_token.map(|token| json!({"next_token": token, "count": results.len()}));
                let members =
                    page.map(|page| ("page", page)).into_iter().chain([("results", results.into())]);
                with_context(members, context)
            }
        }
    }
}

fn decision(Decision { permit, fault, stale, needs, explanation, .. }: Decision) -> Value {
    let mut context = context(fault, stale);
    if let Value::Object(needs) = json!(needs) {
        context.extend(needs);
    }
    if let Some(explanation) = explanation {
        context.insert("reasons".into(), explanation.reasons.into());
        context.insert("attributes".into(), explanation.attributes.into_iter().map(attribute).collect());
    }
    with_context([("decision", permit.into())], context)
}

fn context(fault: Option<Fault>, stale: bool) -> Map<String, Value> {
    let members =
        fault.map(|fault| ("error", json!(fault))).into_iter().chain(stale.then(|| ("stale", true.into())));
    members.map(|(name, value)| (name.into(), value)).collect()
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
