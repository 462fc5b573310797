//! The annotation `@outputs`: a JSON object that goes with the verdict when its rule is among those that determine it.

use attrium_cedar_source::{NamedPolicy, Problem, Source};
use serde_json::{Map, Value};

/// The host's limit on the outputs of one verdict.
const MAX_BYTES: usize = 64 << 10;

pub type Outputs = Map<String, Value>;

/// A rule's outputs, or why its annotation cannot be used.
pub fn of(named: &NamedPolicy) -> Result<Option<Outputs>, String> {
    let Some((_, annotation)) = named.policy.annotations().find(|(key, _)| key.as_ref() == "outputs") else {
        return Ok(None);
    };
    match serde_json::from_str(&annotation.val) {
        _ if annotation.val.len() > MAX_BYTES => Err(format!("is over the limit of {} KiB", MAX_BYTES >> 10)),
        Ok(Value::Object(outputs)) => Ok(Some(outputs)),
        Ok(_) => Err("is no JSON object".into()),
        Err(error) => Err(format!("is no JSON object ({error})")),
    }
}

/// Warns of an annotation that cannot be used. It is no error, since Cedar lets an annotation hold any text.
pub fn warning(source: &Source, named: &NamedPolicy) -> Option<Problem> {
    let cause = format!("the @outputs of {} {}, so the rule gives none", named.name, of(named).err()?);
    let span = named.policy.loc().map_or((0, 0).into(), |place| place.span);
    let help = Some(r#"write it like @outputs("{\"headers\": {\"x-plan\": \"gold\"}}")"#.into());
    Some(Problem { help, ..source.problem_at(span, cause) })
}

/// Joins outputs as the host joins those of several policies: objects member by member, and lists item by item.
/// Returns the name of a member that had another value, and kept it.
pub fn join(joined: &mut Outputs, more: &Outputs) -> Option<String> {
    let mut conflict = None;
    for (name, new) in more {
        let has_conflict = match (joined.entry(name).or_insert_with(|| new.clone()), new) {
            (Value::Object(old), Value::Object(new)) => join(old, new).is_some(),
            (Value::Array(old), Value::Array(new)) => {
                let added = Vec::from_iter(new.iter().filter(|item| !old.contains(item)).cloned());
                old.extend(added);
                false
            }
            (old, new) => old != new,
        };
        if has_conflict {
            conflict.get_or_insert_with(|| name.clone());
        }
    }
    conflict
}

/// Whether two permits with these outputs fail a request for which both hold.
pub fn conflict(one: &Outputs, other: &Outputs) -> bool {
    join(&mut one.clone(), other).is_some()
}
