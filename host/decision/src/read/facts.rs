//! What a live decision and a replay have in common as sources of attributes.

use attrium_model::reserved::PROOFS;
use attrium_model::terms::{Proof, Test};
use attrium_model::{Comparison, EntityKey, json};
use attrium_runtime::{AttributeAnswer, MatchingGrants, Reads, Truth};

use crate::fault::Fault;

/// A source of attributes, some of which may be withheld from the policies.
pub trait Facts: Reads {
    /// Whether the subject is marked as deactivated.
    fn is_deactivated(&mut self) -> bool;
    /// Finds the grants that bear on the request, for the policies to ask for.
    fn find_grants(&mut self, has_templates: bool) -> Result<&MatchingGrants, Fault>;
    /// The fault for a value that was withheld since the last call, if one was.
    fn take_withheld(&mut self) -> Option<Fault>;
}

/// Whether an entity with this type and id could have an attribute of this name. A guest may ask for anything.
pub fn could_exist(type_name: &str, id: &str, name: &str) -> bool {
    EntityKey::could_exist(type_name, id) && attrium_model::check_name(name, "").is_ok()
}

/// Compares an attribute with `operand`. If the entity has no value for it, the entity's proofs may settle the matter.
pub fn holds(
    reads: &mut impl Reads,
    type_name: &str,
    id: &str,
    name: &str,
    comparison: Comparison,
    operand: &str,
) -> Truth {
    let parse = |text: &str| json::parse(text.as_bytes()).ok();
    let outcome = match reads.read(type_name, id, name) {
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
