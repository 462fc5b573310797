//! What a caller asks to have written, and on what condition.

use attrium_coherence::{Consents, digest};
use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, Entity, EntityKey, Grant};
use attrium_store::Stored;
use attrium_transport::Error;
use axum::http::StatusCode;

use super::author::{Author, Right};
use super::change::Change;

pub struct Write {
    pub key: EntityKey,
    pub edit: Edit,
    pub precondition: Precondition,
    /// Whether a deletion goes ahead even if the entity has grants and is still a parent.
    pub is_forced: bool,
}

impl Write {
    pub fn new(key: EntityKey, edit: Edit) -> Self {
        Self { key, edit, precondition: Precondition::default(), is_forced: false }
    }

    /// Whether it deletes an entity that grants can name.
    pub(crate) fn may_cascade(&self) -> bool {
        matches!(self.edit, Edit::Change(Change::Delete) | Edit::DeleteExisting) && Grant::can_name(&self.key)
    }
}

pub enum Edit {
    Change(Change),
    /// As [`Change::Delete`], but it is an error if there is no entity.
    DeleteExisting,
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
    /// Changes nothing. It is there for its precondition.
    Check,
}

type Update = dyn FnOnce(&Attributes) -> Result<Option<Attributes>, Error> + Send + Sync;

impl Edit {
    /// What the log calls this kind of edit, when it comes alone.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Change(Change::Put(_)) => "put",
            Self::Change(Change::Set { .. } | Change::Patch(_)) | Self::Check => "patch",
            Self::Change(Change::Delete | Change::DeleteOnly(_)) | Self::DeleteExisting => "delete",
            Self::GiveConsent { .. } | Self::WithdrawConsent { .. } => "consent",
            Self::Update(_) => "federation",
        }
    }

    /// The change that it comes to on an entity with these attributes, if any.
    pub(crate) fn into_change(self, old: &Attributes) -> Result<Option<Change>, Error> {
        Ok(match self {
            Self::Change(change) => Some(change),
            Self::DeleteExisting => Some(Change::Delete),
            Self::GiveConsent { recipient, names } => {
                Some(edit_consents(old, &recipient, &names, Consents::give))
            }
            Self::WithdrawConsent { recipient, names } => {
                Some(edit_consents(old, &recipient, &names, Consents::withdraw))
            }
            Self::Update(update) => {
                Some(update(old)?.map_or(Change::Delete, |new| Change::between(old, &new)))
            }
            Self::Check => None,
        })
    }
}

fn edit_consents(
    old: &Attributes,
    recipient: &str,
    names: &[String],
    edit: fn(&mut Consents, &str, &str),
) -> Change {
    let mut consents = Consents::of(old);
    for name in names {
        edit(&mut consents, name, recipient);
    }
    Change::Set { removed: vec![CONSENT.into()], attributes: consents.to_attribute().into_iter().collect() }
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
    pub(crate) fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    /// An author's ETags are of what it may read. Otherwise it could guess the other values from the digest.
    pub(crate) fn check(&self, author: &Author, current: &Stored) -> Result<(), Error> {
        let matches = |list: &str, weak: bool| {
            let tag = etag(&author.shown(Right::Read, &current.entity));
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
