//! Who may see what: a credential's scope, and the consent of the entity's own user.
//!
//! Both are bound to attribute names. The authority leaves out what is withheld, and the sidecar
//! works out by the same rule which names those are, so that it never takes one for absent.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use attrium_model::terms::RECORD;
use attrium_model::{Attribute, Attributes, Invalid};
use serde::{Deserialize, Serialize};

use crate::{Catalog, INACTIVE, STAMP};

/// The attribute that holds an entity's [`Consents`].
pub const CONSENT: &str = "__consent";
/// SCIM's records repeat the attributes of users, under no handling.
const PRIVATE: &str = "__scim";

/// To whom a user gives consent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Consent {
    Region,
    Consumer,
}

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

/// That of a sidecar with no credential of its own.
impl Default for Access {
    fn default() -> Self {
        Self { consumer: "default".into(), region: "default".into(), scope: None }
    }
}

impl Access {
    /// Its name in [`Consents`].
    pub fn recipient(&self, consent: Consent) -> String {
        match consent {
            Consent::Consumer => format!("consumer:{}", self.consumer),
            Consent::Region => format!("region:{}", self.region),
        }
    }

    pub fn has_type(&self, type_name: &str) -> bool {
        !type_name.starts_with(PRIVATE)
            && self.scope.as_ref().is_none_or(|scope| scope.contains_key(type_name))
    }

    pub fn has(&self, type_name: &str, name: &str) -> bool {
        let listed = |scope: &Scope| {
            scope.get(type_name).is_some_and(|names| names.as_ref().is_none_or(|names| names.contains(name)))
        };
        !type_name.starts_with(PRIVATE) && self.scope.as_ref().is_none_or(listed)
    }

    /// Whether it has all that `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        other.narrowed(self).scope == other.scope
    }

    /// The same recipient, with only what `other` has too.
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

    /// Adds our own types that reading the others takes: marks of deactivation, proofs, and origins' answers.
    #[must_use]
    pub(crate) fn completed(&self, catalog: &Catalog) -> Self {
        let Some(mut scope) = self.scope.clone() else { return self.clone() };
        if catalog.denies_inactive.as_ref().is_some_and(|users| self.has_type(users)) {
            scope.insert(INACTIVE.0.into(), None);
        }
        let whole = self.scope.iter().flatten().filter(|(type_name, names)| {
            names.is_none() && catalog.terms.as_ref().is_some_and(|terms| terms.covers(type_name))
        });
        scope.extend(whole.map(|(type_name, _)| (format!("{RECORD}{type_name}"), None)));
        for (_, name, elsewhere) in catalog.origins().filter(|(type_name, name, _)| self.has(type_name, name))
        {
            let names = scope.entry(elsewhere.type_name.clone()).or_default().get_or_insert_default();
            names.extend([name.into(), STAMP.into()]);
        }
        Self { scope: Some(scope), ..self.clone() }
    }

    /// Whether a name lacks the consent that it needs, by the consents among `attributes`.
    pub(crate) fn lacks_consent(
        &self,
        consent: Option<Consent>,
        name: &str,
        attributes: &Attributes,
    ) -> bool {
        consent.is_some_and(|consent| !Consents::of(attributes).has(name, &self.recipient(consent)))
    }

    /// What it may be sent of an entity's attributes. Of the consents, that is those that it has.
    pub(crate) fn show<'a>(
        &self,
        catalog: &Catalog,
        type_name: &str,
        all: &'a Attributes,
    ) -> Cow<'a, Attributes> {
        let is_plain = |name: &str| name != CONSENT && catalog.consent(type_name, name).is_none();
        if all.iter().all(|attribute| self.has(type_name, &attribute.name) && is_plain(&attribute.name)) {
            return Cow::Borrowed(all);
        }
        let mut own = Consents::of(all);
        own.0.retain(|name, recipients| {
            let recipient = catalog.consent(type_name, name).map(|consent| self.recipient(consent));
            recipients.retain(|other| Some(other) == recipient.as_ref());
            self.has(type_name, name) && !recipients.is_empty()
        });
        let is_shown = |Attribute { name, .. }: &&Attribute| {
            self.has(type_name, name) && (is_plain(name) || own.0.contains_key(&**name))
        };
        Cow::Owned(all.iter().filter(is_shown).cloned().chain(own.to_attribute()).collect())
    }
}

/// By attribute name, the recipients that a user lets see it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consents(pub BTreeMap<String, BTreeSet<String>>);

impl Consents {
    pub fn read(attributes: &Attributes) -> Result<Self, Invalid> {
        let Some(Attribute { json, expires, .. }) = attributes.get(CONSENT) else {
            return Ok(Self::default());
        };
        serde_json::from_str(json).ok().filter(|_| expires.is_none()).ok_or_else(|| {
            Invalid(format!(r#"`{CONSENT}` must be like {{"location": ["consumer:maps", "region:eu"]}}, and cannot expire"#))
        })
    }

    /// What cannot be read is no consent.
    pub fn of(attributes: &Attributes) -> Self {
        Self::read(attributes).unwrap_or_default()
    }

    pub fn has(&self, name: &str, recipient: &str) -> bool {
        self.0.get(name).is_some_and(|recipients| recipients.contains(recipient))
    }

    pub fn set(&mut self, name: &str, recipient: &str, is_given: bool) {
        let recipients = self.0.entry(name.into()).or_default();
        _ = if is_given { recipients.insert(recipient.into()) } else { recipients.remove(recipient) };
        self.0.retain(|_, recipients| !recipients.is_empty());
    }

    pub fn to_attribute(&self) -> Option<Attribute> {
        let json = serde_json::to_string(self).ok().filter(|_| !self.0.is_empty())?;
        Some(Attribute { name: CONSENT.into(), json: json.into(), expires: None })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{Handling, Layout, Placement};

    fn access(consumer: &str, scope: serde_json::Value) -> Access {
        Access {
            consumer: consumer.into(),
            region: "eu".into(),
            scope: serde_json::from_value(scope).unwrap(),
        }
    }

    #[test]
    fn a_consumer_is_shown_its_scope_and_only_its_own_consents() {
        let needs = |consent| Placement {
            set: None,
            handling: Handling { consent: Some(consent), ..Handling::default() },
        };
        let mut layout = Layout::default();
        layout
            .place(
                "user",
                &[("at".into(), needs(Consent::Consumer)), ("pulse".into(), needs(Consent::Region))].into(),
            )
            .unwrap();
        let consents =
            json!({"at": ["consumer:maps", "region:eu"], "pulse": ["region:eu"], CONSENT: ["region:eu"]});
        let user = json!({"at": 1, "pulse": 2, "role": 3, CONSENT: consents});
        let (catalog, user) = (Catalog::new(layout), Attributes::from_json(&user.to_string()).unwrap());
        let show = |consumer, scope| access(consumer, scope).show(&catalog, "user", &user).to_json();
        assert_eq!(show("shop", json!(null)), r#"{"__consent":{"pulse":["region:eu"]},"pulse":2,"role":3}"#);
        assert_eq!(show("maps", json!({"user": ["at"]})), r#"{"__consent":{"at":["consumer:maps"]},"at":1}"#);
        assert_eq!(show("maps", json!({"todo": null})), "{}");
    }

    #[test]
    fn narrowing_keeps_what_both_have() {
        let (relay, sidecar) = (
            access("relay", json!({"user": ["a", "b"], "doc": null})),
            access("own", json!({"user": null, "doc": ["c"], "todo": null})),
        );
        let both = relay.narrowed(&sidecar);
        assert_eq!(both, access("relay", json!({"user": ["a", "b"], "doc": ["c"]})));
        assert_eq!(
            [&both, &sidecar, &Access::default()].map(|other| relay.covers(other)),
            [true, false, false]
        );
    }
}
