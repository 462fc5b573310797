//! Joins the outputs of several policies.

use attrium_model::json::quoted;
use attrium_runtime::{Effect, Outputs};
use serde_json::Value;
use serde_json::map::Entry;

use crate::fault::{Cause, Fault};

/// The outputs of one round, each with the effect of the policy that gave it.
#[derive(Default)]
pub struct GatheredOutputs(Vec<(Effect, Outputs)>);

impl GatheredOutputs {
    pub fn add(&mut self, effect: Effect, outputs: Option<Outputs>) {
        self.0.extend(outputs.map(|outputs| (effect, outputs)));
    }

    /// The outputs of the policies that had an effect, joined member by member.
    ///
    /// Where two differ on a member, a denial takes the first. A permit fails, since either may be a condition of it.
    pub fn of(self, wanted: Effect) -> Result<Option<Outputs>, Fault> {
        let mut joined = Outputs::new();
        for (_, outputs) in self.0.into_iter().filter(|(effect, _)| *effect == wanted) {
            if let Some(name) = join(&mut joined, outputs).filter(|_| wanted == Effect::Permit) {
                let cause = format_args!("two policies permit, with different outputs for {}", quoted(&name));
                return Err(Fault::new(Cause::Error, cause));
            }
        }
        Ok(Some(joined).filter(|joined| !joined.is_empty()))
    }
}

/// Adds members to an object, and items to its lists. Returns the name of a member that had another value, and kept it.
fn join(joined: &mut Outputs, more: Outputs) -> Option<String> {
    let mut conflict = None;
    for (name, new) in more {
        let mut old = match joined.entry(name) {
            Entry::Vacant(place) => {
                place.insert(new);
                continue;
            }
            Entry::Occupied(old) => old,
        };
        let has_conflict = match (old.get_mut(), new) {
            (Value::Object(old), Value::Object(new)) => join(old, new).is_some(),
            (Value::Array(old), Value::Array(mut new)) => {
                new.retain(|item| !old.contains(item));
                old.append(&mut new);
                false
            }
            (old, new) => *old != new,
        };
        if has_conflict {
            conflict.get_or_insert_with(|| old.key().clone());
        }
    }
    conflict
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn joined(effect: Effect, all: &[(Effect, Value)]) -> Result<Value, String> {
        let mut gathered = GatheredOutputs::default();
        for (effect, outputs) in all {
            gathered.add(*effect, outputs.as_object().cloned());
        }
        gathered.of(effect).map(|outputs| json!(outputs)).map_err(|fault| fault.message)
    }

    #[test]
    fn only_the_outputs_of_one_effect_are_joined() {
        let all = [
            (Effect::Permit, json!({"headers": {"a": "1"}, "remove": ["x"]})),
            (Effect::Abstain, json!({"http_status": 401})),
            (Effect::Permit, json!({"headers": {"b": "2"}, "remove": ["x", "y"]})),
        ];
        assert_eq!(
            joined(Effect::Permit, &all),
            Ok(json!({"headers": {"a": "1", "b": "2"}, "remove": ["x", "y"]}))
        );
        assert_eq!(joined(Effect::Deny, &all), Ok(Value::Null));
    }

    #[test]
    fn a_difference_fails_a_permit_and_not_a_denial() {
        let differing = |effect| [1, 2].map(|limit| (effect, json!({"limits": {"rows": limit}})));
        let message = r#"two policies permit, with different outputs for "limits""#;
        assert_eq!(joined(Effect::Permit, &differing(Effect::Permit)), Err(message.into()));
        assert_eq!(joined(Effect::Deny, &differing(Effect::Deny)), Ok(json!({"limits": {"rows": 1}})));
    }
}
