//! Finds masked values where they show again: as the id of an entity, or in a policy's reasons.

use std::borrow::Cow;

use attrium_model::{EntityKey, Request};
use serde_json::Value;

use crate::decision::AttributeRead;

/// What stands in the place of a masked value.
pub const MASKED: &str = "(masked)";

/// The strings and numbers within the masked values that a decision read, sorted.
pub struct MaskedTexts(Vec<String>);

impl MaskedTexts {
    pub fn of<'a>(reads: impl IntoIterator<Item = &'a AttributeRead>) -> Self {
        let mut texts = Vec::new();
        for value in reads.into_iter().filter(|read| read.is_masked).filter_map(|read| read.value.as_ref()) {
            texts_in(serde_json::from_str(value).unwrap_or_default(), &mut texts);
        }
        texts.sort_unstable();
        texts.dedup();
        Self(texts)
    }

    /// Replaces each masked text within `text`. Those of one or two bytes are left, since they occur anywhere.
    pub fn remove_from<'t>(&self, mut text: Cow<'t, str>) -> Cow<'t, str> {
        for masked in self.0.iter().rev() {
            if masked.len() > 2 && text.contains(masked) {
                text = text.replace(masked, MASKED).into();
            }
        }
        text
    }

    /// Whether an entity's id is a masked value. The request's own parties are no secret from whoever has the request.
    pub fn covers(&self, entity: &EntityKey, request: &Request) -> bool {
        self.0.binary_search_by(|text| text.as_str().cmp(entity.id())).is_ok()
            && ![&request.subject.key, &request.resource.key].contains(&entity)
    }
}

fn texts_in(value: Value, texts: &mut Vec<String>) {
    match value {
        Value::Array(items) => {
            for item in items {
                texts_in(item, texts);
            }
        }
        Value::Object(members) => {
            for (_, member) in members.into_iter().filter(|(name, _)| name != "type") {
                texts_in(member, texts);
            }
        }
        Value::String(text) => texts.push(text),
        Value::Number(number) => texts.push(number.to_string()),
        _ => {}
    }
}
