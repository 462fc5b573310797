//! Converts between the host's names for entities and Cedar's.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_sdk::policy::{Entity, Stop};
use cedar_policy_core::ast::{Eid, EntityType, EntityUID};

pub type Uid = Arc<EntityUID>;

/// A type such as `todo-item` is no Cedar identifier. No policy can spell it, but one that leaves
/// the type open must still apply, so Cedar sees it in hex under this prefix.
const UNSPELLABLE: &str = "Unspellable__::x";

/// How many parsed types are cached. Callers choose type names, so their number needs a limit.
const REMEMBERED: usize = 1024;

/// Parses entity types, and remembers them because parsing is slow.
#[derive(Default)]
pub struct Types(RefCell<BTreeMap<String, EntityType>>);

impl Types {
    pub fn uid(&self, name: &str, id: &str) -> Result<EntityUID, Stop> {
        Ok(EntityUID::from_components(self.parse(name)?, Eid::new(id), None))
    }

    pub fn parse(&self, name: &str) -> Result<EntityType, Stop> {
        let mut known = self.0.borrow_mut();
        if let Some(parsed) = known.get(name) {
            return Ok(parsed.clone());
        }
        let parsed = parse(name)?;
        if known.len() == REMEMBERED {
            known.clear();
        }
        known.insert(name.into(), parsed.clone());
        Ok(parsed)
    }

    /// The type of the actions in another type's namespace.
    pub fn action_type_beside(&self, other: &EntityType) -> Result<EntityType, Stop> {
        let name = match namespace(other) {
            namespace if namespace.is_empty() => "Action".into(),
            namespace => format!("{namespace}::Action"),
        };
        self.parse(&name)
    }
}

fn parse(name: &str) -> Result<EntityType, Stop> {
    let spelled = (!name.starts_with(UNSPELLABLE)).then(|| EntityType::from_normalized_str(name).ok());
    spelled.flatten().map_or_else(
        || {
            let hex: String = name.bytes().map(|byte| format!("{byte:02x}")).collect();
            EntityType::from_normalized_str(&format!("{UNSPELLABLE}{hex}"))
                .map_err(|e| Stop::Error(e.to_string()))
        },
        Ok,
    )
}

/// The host's name for an entity.
pub fn entity(uid: &EntityUID) -> Entity {
    Entity::new(type_name(uid.entity_type()), id(uid))
}

/// The host's name for a type.
pub fn type_name(entity_type: &EntityType) -> String {
    let name = match entity_type.name() {
        // Most types have no namespace. Formatting those would cost more than the rest of a read.
        name if name.is_unqualified() => name.basename_as_ref().as_ref().to_owned(),
        name => name.to_string(),
    };
    let decoded = name.strip_prefix(UNSPELLABLE).and_then(|hex| {
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok());
        String::from_utf8(bytes.collect::<Option<_>>()?).ok()
    });
    decoded.unwrap_or(name)
}

/// A type's namespace, which may be empty.
pub fn namespace(kind: &EntityType) -> String {
    let namespace = kind.name().as_ref().namespace();
    if UNSPELLABLE.strip_suffix("::x") == Some(&namespace) { String::new() } else { namespace }
}

pub fn id(uid: &EntityUID) -> &str {
    uid.eid().as_ref()
}
