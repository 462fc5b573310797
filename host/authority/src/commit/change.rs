//! A change to one entity, in a form that can be applied to any state of it.

use std::collections::BTreeSet;

use attrium_model::json::quoted;
use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, EntityKey, Invalid, Patch, PatchError};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    /// The entity has these attributes, and no others but its consents.
    Put(Attributes),
    /// The entity loses some attributes, gets others, and keeps the rest.
    Set {
        removed: Vec<String>,
        attributes: Attributes,
    },
    Patch(Patch),
    /// The entity is deleted, if it is there.
    Delete,
    /// The entity loses these attributes, and is deleted if it has no others but its consents.
    DeleteOnly(Vec<String>),
}

impl Change {
    /// The change that leads from one state to another, and names only the attributes in which they differ.
    pub fn between(old: &Attributes, new: &Attributes) -> Self {
        let removed = old.iter().filter(|old| new.get(&old.name).is_none()).map(|old| old.name.to_string());
        let changed = new.iter().filter(|new| old.get(&new.name) != Some(new)).cloned();
        Self::Set { removed: removed.collect(), attributes: changed.collect() }
    }

    /// The attributes after the change is made at the time `now`. For both `old` and the result, `None` means that there
    /// is no entity.
    pub fn apply(
        &self,
        key: &EntityKey,
        old: Option<&Attributes>,
        now: i64,
    ) -> Result<Option<Attributes>, Error> {
        let none = Attributes::default();
        let attributes = old.unwrap_or(&none);
        Ok(match self {
            Self::Put(new) => Some(with_consents(attributes, new.clone())?),
            Self::Set { removed, attributes: added } => Some(attributes.with(removed, added)?),
            Self::Patch(patch) if old.is_none() && patch.only_removes() => None,
            Self::Patch(patch) => Some(patch.apply(attributes, now).map_err(|error| match error {
                PatchError::Invalid(invalid) => invalid.into(),
                PatchError::NoList(name) => {
                    Error::new(StatusCode::CONFLICT, format_args!("{} of {key} is no list", quoted(&name)))
                }
            })?),
            Self::Delete => None,
            Self::DeleteOnly(names) => {
                let rest = attributes.with(names, &none)?;
                let has_others = rest.iter().any(|attribute| &*attribute.name != CONSENT);
                has_others.then_some(rest)
            }
        })
    }

    /// The attributes that it names.
    pub fn names(&self) -> BTreeSet<&str> {
        match self {
            Self::Put(attributes) => attributes.iter().map(|attribute| &*attribute.name).collect(),
            Self::Set { removed, attributes } => attributes
                .iter()
                .map(|attribute| &*attribute.name)
                .chain(removed.iter().map(String::as_str))
                .collect(),
            Self::Patch(patch) => patch.names(),
            Self::Delete => BTreeSet::new(),
            Self::DeleteOnly(names) => names.iter().map(String::as_str).collect(),
        }
    }
}

/// Carries the old consents over into a replacement that does not name them. They are the user's, not the writer's.
fn with_consents(old: &Attributes, new: Attributes) -> Result<Attributes, Invalid> {
    match (old.get(CONSENT), new.get(CONSENT)) {
        (Some(consents), None) => new.with(&[], &[consents.clone()].into_iter().collect()),
        _ => Ok(new),
    }
}
