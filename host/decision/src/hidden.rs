//! A masked value can show again as the id of an entity, or in what a policy says.

use std::borrow::Cow;

use attrium_model::{EntityKey, Request};
use serde_json::Value;

use crate::AttributeRead;

pub const MASKED: &str = "(masked)";

/// The texts in the masked values that a decision read, in order.
pub struct Hidden(Vec<String>);

impl Hidden {
    pub fn of<'a>(reads: impl IntoIterator<Item = &'a AttributeRead>) -> Self {
        let mut texts = Vec::new();
        for value in reads.into_iter().filter(|read| read.is_masked).filter_map(|read| read.value.as_ref()) {
            texts_in(serde_json::from_str(value).unwrap_or_default(), &mut texts);
        }
        texts.sort_unstable();
        texts.dedup();
        Self(texts)
    }

    pub fn without<'t>(&self, text: Cow<'t, str>) -> Cow<'t, str> {
        let hide = |text: Cow<'t, str>, part: &String| {
            if part.len() > 2 && text.contains(part) { text.replace(part, MASKED).into() } else { text }
        };
        self.0.iter().rev().fold(text, hide)
    }

    /// The request's own parties are no secret from whoever has the request.
    pub fn covers(&self, entity: &EntityKey, request: &Request) -> bool {
        self.0.binary_search_by(|text| text.as_str().cmp(entity.id())).is_ok()
            && ![&request.subject.key, &request.resource.key].contains(&entity)
    }
}

fn texts_in(value: Value, texts: &mut Vec<String>) {
    match value {
        Value::Array(items) => items.into_iter().for_each(|item| texts_in(item, texts)),
        Value::Object(members) => members
            .into_iter()
            .filter(|(name, _)| name != "type")
            .for_each(|(_, member)| texts_in(member, texts)),
        Value::String(text) => texts.push(text),
        Value::Number(number) => texts.push(number.to_string()),
        _ => {}
    }
}
