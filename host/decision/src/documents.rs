//! Answers a query to the data API that no policy takes, from the entity that its path names.

use attrium_model::json::quoted;
use attrium_model::reserved::VALUE;
use attrium_model::{EntityKey, Query};
use attrium_runtime::{AttributeAnswer, Truth};
use serde_json::Value;

use crate::audit::masking::MASKED;
use crate::fault::{Cause, Fault};
use crate::read::facts::Facts;

/// The document as JSON. It is `None` if it is undefined, and also while a read is pending or withheld.
pub fn read_entity(facts: &mut impl Facts, query: &Query) -> Result<Option<String>, Fault> {
    let Some((type_name, below_type)) = query.path.split_first() else { return Ok(Some("{}".into())) };
    if facts.has_type(type_name) != Truth::Yes {
        return Ok(None);
    }
    if !query.may_read_entities {
        let cause = format_args!(
            "{} is a type of entity, and the data API serves those only with `rego.serve_entities = true`",
            quoted(type_name)
        );
        return Err(Fault::new(Cause::Withheld, cause));
    }
    let Some((id, below_entity)) = below_type.split_first() else {
        let cause = format_args!("this would be every {}; name one by its id", quoted(type_name));
        return Err(Fault::new(Cause::Invalid, cause));
    };
    if !EntityKey::could_exist(type_name, id) {
        return Ok(None);
    }
    let key = EntityKey::new(type_name, id);
    let document = match below_entity.split_first() {
        None => read_whole(facts, &key)?,
        Some((name, rest)) => read_member(facts, &key, name)?.and_then(|value| descend(value, rest)),
    };
    Ok(document.map(|document| document.to_string()))
}

fn parsed(answer: AttributeAnswer) -> Option<Value> {
    let AttributeAnswer::Present(json) = answer else { return None };
    serde_json::from_str(&json).ok()
}

fn refuse_if_masked(facts: &impl Facts, key: &EntityKey, name: &str) -> Result<(), Fault> {
    if facts.is_masked(key, name) {
        return Err(Fault::new(Cause::Withheld, format_args!("{} of {key} is masked", quoted(name))));
    }
    Ok(())
}

fn read_whole(facts: &mut impl Facts, key: &EntityKey) -> Result<Option<Value>, Fault> {
    let Some(mut whole) = parsed(facts.read_whole(key.type_name(), key.id())) else { return Ok(None) };
    if parsed(facts.read_stored(key.type_name(), key.id(), VALUE)).is_some() {
        refuse_if_masked(facts, key, VALUE)?;
    }
    for (name, value) in whole.as_object_mut().into_iter().flatten() {
        if facts.is_masked(key, name) {
            *value = MASKED.into();
        }
    }
    Ok(Some(whole))
}

fn read_member(facts: &mut impl Facts, key: &EntityKey, name: &String) -> Result<Option<Value>, Fault> {
    refuse_if_masked(facts, key, name)?;
    if let Some(value) = parsed(facts.read_stored(key.type_name(), key.id(), name)).filter(|_| name != VALUE)
    {
        return Ok(Some(value));
    }
    let Some(rest) = parsed(facts.read_stored(key.type_name(), key.id(), VALUE)) else { return Ok(None) };
    refuse_if_masked(facts, key, VALUE)?;
    Ok(descend(rest, std::slice::from_ref(name)))
}

/// The part of a value at a path. A number in the path is a place in a list.
fn descend(value: Value, path: &[String]) -> Option<Value> {
    path.iter().try_fold(value, |value, step| match value {
        Value::Object(mut members) => members.remove(step),
        Value::Array(items) => items.into_iter().nth(step.parse().ok()?),
        _ => None,
    })
}
