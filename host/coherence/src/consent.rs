//! The consents that a user has given, which are stored as an attribute of the user.

use std::collections::{BTreeMap, BTreeSet};

use attrium_model::reserved::CONSENT;
use attrium_model::{Attribute, Attributes, Invalid};
use serde::{Deserialize, Serialize};

/// To whom a user gives consent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Consent {
    Region,
    Consumer,
}

/// By attribute name, the recipients that a user lets see it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consents(pub BTreeMap<String, BTreeSet<String>>);

impl Consents {
    /// The consents among an entity's attributes, or an error if they are malformed.
    pub fn read(attributes: &Attributes) -> Result<Self, Invalid> {
        let Some(Attribute { json, expires, .. }) = attributes.get(CONSENT) else {
            return Ok(Self::default());
        };
        serde_json::from_str(json).ok().filter(|_| expires.is_none()).ok_or_else(|| {
            Invalid(format!(r#"`{CONSENT}` must be like {{"location": ["consumer:maps", "region:eu"]}}, and cannot expire"#))
        })
    }

    /// As [`Self::read`], but malformed consents count as none.
    pub fn of(attributes: &Attributes) -> Self {
        Self::read(attributes).unwrap_or_default()
    }

    pub fn has(&self, name: &str, recipient: &str) -> bool {
        self.0.get(name).is_some_and(|recipients| recipients.contains(recipient))
    }

    pub fn give(&mut self, name: &str, recipient: &str) {
        self.0.entry(name.into()).or_default().insert(recipient.into());
        self.0.retain(|_, recipients| !recipients.is_empty());
    }

    pub fn withdraw(&mut self, name: &str, recipient: &str) {
        if let Some(recipients) = self.0.get_mut(name) {
            recipients.remove(recipient);
        }
        self.0.retain(|_, recipients| !recipients.is_empty());
    }

    /// The attribute to store, or `None` if there are no consents.
    pub fn to_attribute(&self) -> Option<Attribute> {
        let json = serde_json::to_string(self).ok().filter(|_| !self.0.is_empty())?;
        Some(Attribute { name: CONSENT.into(), json: json.into(), expires: None })
    }
}
