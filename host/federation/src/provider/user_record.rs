//! What a provider keeps of a user: the key that holds the id, and each proof with its expiry.

use std::collections::{BTreeMap, BTreeSet};

use attrium_model::reserved::HOLDER;
use attrium_model::terms::{Proof, Terms};
use attrium_model::{Attribute, Attributes};
use attrium_system::clock;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What a temporary id begins with.
pub const GUEST: char = '~';

/// Each proof with its expiry, by its condition's name.
pub type Proofs = BTreeMap<String, (Proof, i64)>;

/// The key that holds a user's id.
#[derive(Clone, Serialize, Deserialize)]
pub struct Holder {
    pub key: String,
    /// The place in our status list of every ticket that we give this user.
    pub status: u32,
    pub until: i64,
}

/// A user as this provider knows them now.
#[derive(Clone, Default)]
pub struct UserRecord {
    pub holder: Option<Holder>,
    pub proofs: Proofs,
    /// The subject's own attributes that have not expired.
    pub local: Attributes,
}

/// Makes an attribute that expires at `until`, in seconds since 1970.
pub fn attribute(name: &str, value: &impl Serialize, until: Option<i64>) -> Attribute {
    Attribute {
        name: name.into(),
        json: serde_json::to_string(value).unwrap_or_default().into(),
        expires: until.map(|until| until.saturating_mul(1000)),
    }
}

/// Reads an attribute, unless it has expired.
pub fn read_live<T: DeserializeOwned>(attributes: &Attributes, name: &str) -> Option<T> {
    serde_json::from_str(
        &attributes.get(name).filter(|attribute| attribute.is_live(clock::unix_millis()))?.json,
    )
    .ok()
}

impl UserRecord {
    pub(super) fn read(record: &Attributes, local: Attributes) -> Self {
        let proof = |Attribute { name, expires, .. }: &Attribute| {
            Some((name.to_string(), (read_live(record, name)?, (*expires)? / 1000)))
        };
        Self { holder: read_live(record, HOLDER), proofs: record.iter().filter_map(proof).collect(), local }
    }

    /// The names of the conditions that hold for this user.
    pub fn holding<'t>(&self, terms: &'t Terms) -> BTreeSet<&'t str> {
        terms.holding(
            |name| read_live::<Value>(&self.local, name),
            self.proofs.values().map(|(proof, _)| proof),
        )
    }

    pub fn is_held_by(&self, key: &str) -> Option<&Holder> {
        self.holder.as_ref().filter(|holder| holder.key == key)
    }

    pub fn to_attributes(&self) -> Attributes {
        let proofs = self.proofs.iter().map(|(name, (proof, until))| attribute(name, proof, Some(*until)));
        proofs.chain(self.holder.iter().map(|holder| attribute(HOLDER, holder, Some(holder.until)))).collect()
    }
}
