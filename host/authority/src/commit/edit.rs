//! What a write asks for, and the attributes that come of it.

use attrium_coherence::{Catalog, Consents, digest};
use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, Entity, EntityKey, Invalid};
use attrium_store::Stored;
use attrium_system::clock;
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::{Map, Value};

use super::rules::{check_change, with_consents};
use crate::errors::not_found;

pub struct Write {
    pub key: EntityKey,
    pub edit: Edit,
    pub precondition: Precondition,
}

pub enum Edit {
    Replace(Attributes),
    /// A JSON merge patch.
    Merge(Map<String, Value>),
    GiveConsent {
        recipient: String,
        names: Vec<String>,
    },
    WithdrawConsent {
        recipient: String,
        names: Vec<String>,
    },
    /// Works out the new attributes from those that the entity has at the time. `None` deletes it, if it is there.
    Update(Box<Update>),
    Delete,
}

type Update = dyn FnOnce(&Attributes) -> Result<Option<Attributes>, Error> + Send;

impl Edit {
    /// What the log calls this kind of edit.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Replace(_) => "put",
            Self::Merge(_) => "patch",
            Self::GiveConsent { .. } | Self::WithdrawConsent { .. } => "consent",
            Self::Update(_) => "federation",
            Self::Delete => "delete",
        }
    }
}

/// The values of `If-Match` and `If-None-Match`.
#[derive(Default)]
pub struct Precondition {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Written {
    pub entity: Entity,
    pub created: bool,
}

/// An entity's ETag. It includes a digest of the content, since a restored store gives out its versions again.
pub fn etag(entity: &Entity) -> String {
    format!("\"{}-{}\"", entity.version, hex::encode(digest(&entity.attributes).split_at(6).0))
}

impl Precondition {
    fn check(&self, current: &Stored) -> Result<(), Error> {
        let matches = |list: &str, weak: bool| {
            let tag = etag(&current.entity);
            let is_tag = |given: &str| given == tag || (weak && given.strip_prefix("W/") == Some(&tag));
            current.exists && list.split(',').map(str::trim).any(|given| given == "*" || is_tag(given))
        };
        let failed = if self.if_match.as_deref().is_some_and(|list| !matches(list, false)) {
            "does not match `If-Match`; read it again"
        } else if self.if_none_match.as_deref().is_some_and(|list| matches(list, true)) {
            "exists, and matches `If-None-Match`"
        } else {
            return Ok(());
        };
        Err(Error::new(StatusCode::PRECONDITION_FAILED, format_args!("{} {failed}", current.entity.key)))
    }
}

impl Write {
    /// Checks the write against the entity as it is. Returns the new attributes, or `None` to delete the entity.
    pub fn new_attributes(self, rules: &Catalog, before: &Stored) -> Result<Option<Attributes>, Error> {
        self.precondition.check(before)?;
        let old = &before.entity.attributes;
        let new = match self.edit {
            Edit::Delete if before.exists => return Ok(None),
            Edit::Delete => return Err(not_found(&self.key)),
            Edit::Replace(attributes) => with_consents(old, attributes)?,
            Edit::GiveConsent { recipient, names } => edit_consents(old, &recipient, &names, Consents::give)?,
            Edit::WithdrawConsent { recipient, names } => {
                edit_consents(old, &recipient, &names, Consents::withdraw)?
            }
            Edit::Update(update) => match update(old)? {
                Some(new) => new,
                None => return Ok(None),
            },
            Edit::Merge(patch) => old.patched(patch, clock::unix_millis())?,
        };
        check_change(rules, &self.key, old, &new)?;
        Ok(Some(new))
    }
}

fn edit_consents(
    old: &Attributes,
    recipient: &str,
    names: &[String],
    edit: fn(&mut Consents, &str, &str),
) -> Result<Attributes, Invalid> {
    let mut consents = Consents::of(old);
    for name in names {
        edit(&mut consents, name, recipient);
    }
    old.with(&[CONSENT.into()], &consents.to_attribute().into_iter().collect())
}
