//! What sources own, and what stands for a value that a source could not map.
//!
//! A *source* is a database that the authority follows. The entity [`SOURCES`] has an attribute for each. Its value is
//! the source's [`SourceScope`], and it expires when the source is behind by more than it may be.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::entity::{Attribute, Attributes, PARENTS};
use crate::entity_key::EntityKey;
use crate::problem::Invalid;
use crate::reserved::{self, GRANT_TYPE, SOURCES, UNKNOWN};

/// The expiry of a source that has no whole snapshot.
pub const NOT_WHOLE: i64 = 0;

const UNKNOWN_VALUE: &str = r#"{"__unknown":"#;
const UNKNOWN_PARENTS: &str = r#"[{"id":"parents","type":"__unknown"}]"#;

/// The key of the one entity of the type [`SOURCES`].
pub fn sources_key() -> &'static EntityKey {
    static KEY: LazyLock<EntityKey> = LazyLock::new(|| SOURCES.key("all"));
    &KEY
}

/// What only one source may write.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceScope {
    /// Each type that it feeds, with the attributes that it gives. The holders of its grants are among them.
    pub names: BTreeMap<String, BTreeSet<String>>,
    /// What the ids of its grants begin with.
    pub grant_prefixes: BTreeSet<String>,
}

impl SourceScope {
    pub fn has_name(&self, type_name: &str, name: &str) -> bool {
        self.names.get(type_name).is_some_and(|names| names.contains(name))
    }

    /// Whether the entity is one of its grants, or is of a type that it feeds.
    pub fn has_entity(&self, key: &EntityKey) -> bool {
        if key.type_name() == GRANT_TYPE {
            return self.grant_prefixes.iter().any(|prefix| key.id().starts_with(prefix));
        }
        self.names.contains_key(key.type_name())
    }

    /// Whether it gives grants or groups, which the store's index follows without any decision reading them.
    pub fn has_relations(&self) -> bool {
        !self.grant_prefixes.is_empty() || self.names.values().any(|names| names.contains(PARENTS))
    }

    pub fn extend(&mut self, other: &Self) {
        for (type_name, names) in &other.names {
            self.names.entry(type_name.clone()).or_default().extend(names.iter().cloned());
        }
        self.grant_prefixes.extend(other.grant_prefixes.iter().cloned());
    }

    /// Reads an attribute of the entity [`SOURCES`].
    pub fn of(attribute: &Attribute) -> Result<Self, Invalid> {
        serde_json::from_str(&attribute.json).map_err(|_| Invalid("the list of sources is damaged".into()))
    }
}

/// All sources' scopes, by their names.
#[derive(Debug, Default)]
pub struct SourceScopes(BTreeMap<String, SourceScope>);

impl SourceScopes {
    /// Reads the attributes of the entity [`SOURCES`].
    pub fn of(attributes: &Attributes) -> Result<Self, Invalid> {
        let read = |attribute: &Attribute| Ok((attribute.name.to_string(), SourceScope::of(attribute)?));
        attributes.iter().map(read).collect::<Result<_, _>>().map(Self)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &SourceScope)> {
        self.0.iter().map(|(name, scope)| (name.as_str(), scope))
    }

    /// The source that owns an attribute of an entity. A source owns all of each of its grants.
    pub fn owner(&self, key: &EntityKey, name: &str) -> Option<&str> {
        if key.type_name() == GRANT_TYPE {
            return self.feeder(key);
        }
        self.iter().find(|(_, scope)| scope.has_name(key.type_name(), name)).map(|(source, _)| source)
    }

    /// A source that gives the grant, or feeds the entity's type.
    pub fn feeder(&self, key: &EntityKey) -> Option<&str> {
        self.iter().find(|(_, scope)| scope.has_entity(key)).map(|(source, _)| source)
    }
}

/// The group that stands for all of an entity's groups when they are unknown. The index finds its members like any others.
pub fn unknown_parent() -> EntityKey {
    EntityKey::new(reserved::UNKNOWN, PARENTS)
}

/// What is stored in place of a value that is unknown.
pub fn unknown_attribute(name: &str, cause: &str) -> Attribute {
    let json = if name == PARENTS { UNKNOWN_PARENTS.into() } else { json!({UNKNOWN: cause}).to_string() };
    Attribute { name: name.into(), json: json.into(), expires: None }
}

/// Why a stored value is unknown, if it is.
pub fn unknown_cause(json: &str) -> Option<String> {
    if json != UNKNOWN_PARENTS && !json.starts_with(UNKNOWN_VALUE) {
        return None;
    }
    let members: BTreeMap<String, String> = serde_json::from_str(json).unwrap_or_default();
    Some(members.get(UNKNOWN).map_or("a row of its source cannot be mapped", String::as_str).into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::entity::parents_in;

    #[test]
    fn an_unknown_value_is_told_from_any_other() {
        assert_eq!(unknown_cause(&unknown_attribute("level", "it is NaN").json).unwrap(), "it is NaN");
        assert_eq!(unknown_cause(r#"{"level":{"__unknown":"x"}}"#), None);

        let parents = unknown_attribute(PARENTS, "too many");
        assert!(unknown_cause(&parents.json).is_some());
        assert_eq!(parents_in(&parents.json), Some(vec![unknown_parent()]));
        // A patch of another attribute writes the value anew, and it must come out the same.
        assert_eq!(json!([unknown_parent().to_json()]).to_string(), *parents.json);
    }
}
