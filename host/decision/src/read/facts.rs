//! What a live decision and a replay have in common as sources of attributes.

use std::collections::BTreeMap;

use attrium_model::reserved::{PROOFS, VALUE, is_reserved};
use attrium_model::terms::{Proof, Test};
use attrium_model::{Comparison, EntityKey, json};
use attrium_runtime::{AttributeAnswer, MatchingGrants, Reads, Truth};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::fault::Fault;

/// A source of attributes, some of which may be withheld from the policies.
pub trait Facts: Reads {
    /// Whether the subject is marked as deactivated.
    fn is_deactivated(&mut self) -> bool;
    /// Finds the grants that bear on the request, for the policies to ask for.
    fn find_grants(&mut self, has_templates: bool) -> Result<&MatchingGrants, Fault>;
    /// The fault for a value that was withheld since the last call, if one was.
    fn take_withheld(&mut self) -> Option<Fault>;
    /// Whether no caller may be shown an attribute's value.
    fn is_masked(&self, key: &EntityKey, name: &str) -> bool;
}

/// The id under which a trail has what was found of a whole type.
pub const ANY_ID: &str = "*";

/// Whether an entity with this type and id could have an attribute of this name. A guest may ask for anything.
pub fn could_exist(type_name: &str, id: &str, name: &str) -> bool {
    EntityKey::could_exist(type_name, id) && attrium_model::check_name(name, "").is_ok()
}

/// As [`could_exist`], for a policy that sees entities as documents. Attrium's own records are none.
pub fn could_be_document(type_name: &str, id: &str, name: &str) -> bool {
    could_exist(type_name, id, name) && !is_reserved(type_name) && (name == VALUE || !is_reserved(name))
}

/// An entity as one value, from its attributes' names and their values as JSON.
pub fn whole_of(mut attributes: Vec<(String, String)>) -> AttributeAnswer {
    let rest = attributes.extract_if(.., |(name, _)| name == VALUE).next().map(|(_, json)| json);
    if attributes.is_empty() {
        return rest.map_or(AttributeAnswer::Absent, AttributeAnswer::Present);
    }
    let further: BTreeMap<String, &RawValue> =
        rest.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    let mut members = BTreeMap::from_iter(further.iter().map(|(name, value)| (name.as_str(), value.get())));
    members.extend(attributes.iter().map(|(name, json)| (name.as_str(), json.as_str())));
    let members = Vec::from_iter(members.iter().map(|(name, json)| format!("{}:{json}", Value::from(*name))));
    AttributeAnswer::Present(format!("{{{}}}", members.join(",")))
}

/// Compares an attribute that has been `read` with `operand`. If the entity has no value for it, the entity's proofs may
/// settle the matter.
pub fn holds(
    reads: &mut impl Reads,
    read: AttributeAnswer,
    (type_name, id): (&str, &str),
    name: &str,
    comparison: Comparison,
    operand: &str,
) -> Truth {
    let parse = |text: &str| json::parse(text.as_bytes()).ok();
    let outcome = match read {
        AttributeAnswer::Pending => return Truth::Pending,
        AttributeAnswer::Present(value) => match (parse(&value), parse(operand)) {
            (Some(value), Some(operand)) => comparison.holds(&value, &operand),
            _ => None,
        },
        AttributeAnswer::Absent => match reads.read(type_name, id, PROOFS) {
            AttributeAnswer::Pending => return Truth::Pending,
            AttributeAnswer::Absent => None,
            AttributeAnswer::Present(proofs) => {
                let scalar = parse(operand)
                    .filter(|operand| !operand.is_array() && !operand.is_object() && !operand.is_null());
                let asked =
                    Test { attribute: name.into(), comparison: scalar.map(|operand| (comparison, operand)) };
                let proofs: Vec<Proof> = serde_json::from_str(&proofs).unwrap_or_default();
                proofs.iter().find_map(|proof| proof.test.settles(&asked))
            }
        },
    };
    match outcome {
        Some(true) => Truth::Yes,
        Some(false) => Truth::No,
        None => Truth::Unknown,
    }
}
