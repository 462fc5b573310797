//! The log's records of writes, and of changes of consent.

use std::collections::BTreeSet;
use std::sync::Arc;

use attrium_archive::{Log, Redactor};
use attrium_coherence::{Catalog, Consents};
use attrium_model::reserved::CONSENT;
use attrium_model::{Attribute, Attributes, Entity, reserved};
use attrium_store::Stored;
use serde_json::{Map, Value, json};

use crate::sync::releases::entity_json;

/// How a write came, and from whom.
#[derive(Clone)]
pub struct Provenance {
    pub via: &'static str,
    pub by: Arc<str>,
}

/// A change to one entity that a commit has made.
pub struct Changed {
    /// Without it, the log lists all that the entity now has.
    pub before: Option<Attributes>,
    pub after: Stored,
}

pub fn append_write(log: &Log, rules: &Catalog, Provenance { via, by }: &Provenance, changed: &Changed) {
    let Entity { key, version, attributes } = &changed.after.entity;
    let before = changed.before.as_ref();
    let Some(redactor) = log.redactor() else { return };
    if reserved::is_private_type(key.type_name()) || reserved::is_bookkeeping_type(key.type_name()) {
        return;
    }
    let mut values = Map::new();
    let mut expires = Map::new();
    for new in attributes.iter().filter(|new| before.is_none_or(|before| before.get(&new.name) != Some(new)))
    {
        values.insert(new.name.to_string(), logged_value(redactor, rules, key.type_name(), new));
        if let Some(end) = new.expires.and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok()) {
            expires.insert(new.name.to_string(), end.to_string().into());
        }
    }
    for old in before.into_iter().flat_map(Attributes::iter) {
        if attributes.get(&old.name).is_none() {
            values.insert(old.name.to_string(), Value::Null);
        }
    }
    let mut record = Map::from_iter([
        ("entity".into(), entity_json(redactor, key)),
        ("version".into(), json!(version)),
        ("via".into(), json!(via)),
        ("by".into(), json!(by)),
        ("values".into(), values.into()),
    ]);
    if !expires.is_empty() {
        record.insert("expires".into(), expires.into());
    }
    if !changed.after.exists {
        record.insert("deleted".into(), true.into());
    }
    log.append("write", &record);

    if let Some(before) = before.filter(|before| before.get(CONSENT) != attributes.get(CONSENT)) {
        let old = consents(before);
        let new = consents(attributes);
        let record = json!({
            "entity": entity_json(redactor, key),
            "version": version,
            "given": list_difference(&new, &old),
            "withdrawn": list_difference(&old, &new),
        });
        log.append("consent", &record);
    }
}

/// A value as the log may have it. A proof that holds a value is always masked.
fn logged_value(redactor: &Redactor, rules: &Catalog, type_name: &str, attribute: &Attribute) -> Value {
    let Attribute { name, json, .. } = attribute;
    let holds_value = || serde_json::from_str::<Value>(json).is_ok_and(|proof| proof.get("value").is_some());
    if rules.handling(type_name, name).masked || (reserved::is_proofs_type(type_name) && holds_value()) {
        redactor.mask(json)
    } else {
        serde_json::from_str(&redactor.json(name, json)).unwrap_or_default()
    }
}

/// Each consent, as an attribute's name and a recipient.
fn consents(attributes: &Attributes) -> BTreeSet<(String, String)> {
    Consents::of(attributes)
        .0
        .into_iter()
        .flat_map(|(name, all)| all.into_iter().map(move |recipient| (name.clone(), recipient)))
        .collect()
}

fn list_difference(these: &BTreeSet<(String, String)>, those: &BTreeSet<(String, String)>) -> Value {
    these.difference(those).map(|(name, recipient)| json!({"name": name, "recipient": recipient})).collect()
}
