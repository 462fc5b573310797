//! Who may see what: a credential's scope, and the consent of the entity's own user.
//!
//! Both are bound to attribute names. The authority leaves out what is withheld, and the sidecar
//! works out by the same rule which names those are, so that it never takes one for absent.

use std::collections::{BTreeMap, BTreeSet};

use attrium_model::{Attributes, reserved};
use serde::{Deserialize, Serialize};

use crate::consent::{Consent, Consents};

/// Why a value is not shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    Scope,
    Consent,
}

/// By type, the names that may be read, or `None` for all of them.
pub type Scope = BTreeMap<String, Option<BTreeSet<String>>>;

/// What one connection may be told.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub consumer: String,
    pub region: String,
    /// `None` for every type.
    pub scope: Option<Scope>,
}

/// The access of a sidecar that has no credential of its own.
impl Default for Access {
    fn default() -> Self {
        Self { consumer: "default".into(), region: "default".into(), scope: None }
    }
}

impl Access {
    /// This consumer's name in [`Consents`], for one kind of consent.
    pub fn recipient(&self, consent: Consent) -> String {
        match consent {
            Consent::Consumer => format!("consumer:{}", self.consumer),
            Consent::Region => format!("region:{}", self.region),
        }
    }

    /// Whether any attribute of a type is within the scope.
    pub fn has_type(&self, type_name: &str) -> bool {
        !reserved::is_private_type(type_name)
            && self.scope.as_ref().is_none_or(|scope| scope.contains_key(type_name))
    }

    /// Whether one attribute is within the scope.
    pub fn has(&self, type_name: &str, name: &str) -> bool {
        let listed = |scope: &Scope| {
            scope.get(type_name).is_some_and(|names| names.as_ref().is_none_or(|names| names.contains(name)))
        };
        !reserved::is_private_type(type_name) && self.scope.as_ref().is_none_or(listed)
    }

    /// Whether this scope includes all of `other`'s.
    pub fn covers(&self, other: &Self) -> bool {
        other.narrowed(self).scope == other.scope
    }

    /// The same consumer, with its scope cut down to what `other` may read too.
    #[must_use]
    pub fn narrowed(&self, other: &Self) -> Self {
        let (Some(own), Some(theirs)) = (&self.scope, &other.scope) else {
            return Self { scope: self.scope.clone().or(other.scope.clone()), ..self.clone() };
        };
        let shared = |(type_name, names): (&String, &Option<BTreeSet<String>>)| {
            let names = match (names, theirs.get(type_name)?) {
                (Some(own), Some(theirs)) => Some(own & theirs),
                (own, theirs) => own.clone().or(theirs.clone()),
            };
            Some((type_name.clone(), names))
        };
        Self { scope: Some(own.iter().filter_map(shared).collect()), ..self.clone() }
    }

    /// Whether an attribute needs a consent that is not among those in `attributes`.
    pub(crate) fn lacks_consent(
        &self,
        consent: Option<Consent>,
        name: &str,
        attributes: &Attributes,
    ) -> bool {
        consent.is_some_and(|consent| !Consents::of(attributes).has(name, &self.recipient(consent)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn access(consumer: &str, scope: serde_json::Value) -> Access {
        Access {
            consumer: consumer.into(),
            region: "eu".into(),
            scope: serde_json::from_value(scope).unwrap(),
        }
    }

    #[test]
    fn narrowing_keeps_what_both_have() {
        let relay = access("relay", json!({"user": ["a", "b"], "doc": null}));
        let sidecar = access("own", json!({"user": null, "doc": ["c"], "todo": null}));
        let both = relay.narrowed(&sidecar);
        assert_eq!(both, access("relay", json!({"user": ["a", "b"], "doc": ["c"]})));
        assert_eq!(
            [&both, &sidecar, &Access::default()].map(|other| relay.covers(other)),
            [true, false, false]
        );
    }
}
