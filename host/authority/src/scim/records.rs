//! How resources are stored: as entities of reserved types, so that an export holds them too.
//!
//! A record is `__scim_user` or `__scim_group`, under the resource's id. An entry of `__scim_index`
//! has no attributes; its id is a heading, a slash, and the kind and id of a resource under it.

use attrium_model::{Attributes, Entity, EntityKey, Invalid};
use attrium_store::Transaction;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::error::Refusal;
use super::schema::Kind;
use crate::batch::Batch;
use crate::writer::etag;

const INDEX: &str = "__scim_index";

/// A user or a group.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reference(pub Kind, pub String);

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// As the client gave them, but for the members.
    pub attributes: Map<String, Value>,
    pub created: String,
    pub modified: String,
    /// The entity that it was last mapped to, and the names that it gave that entity.
    pub entity: EntityKey,
    pub names: Vec<String>,
    #[serde(skip)]
    pub version: String,
}

/// What resources are listed under.
pub enum Heading<'a> {
    /// An attribute's value, in any case.
    Value(Kind, &'a str, &'a str),
    Entity(&'a EntityKey),
    MembersOf(&'a str),
    GroupsOf(&'a str),
}

impl Heading<'_> {
    fn prefix(&self) -> String {
        let digest = |text: String| hex::encode(Sha256::digest(text).split_at(16).0);
        match self {
            Self::Value(kind, name, value) => {
                format!("{}.{name}/{}/", kind.name(), digest(value.to_lowercase()))
            }
            Self::Entity(key) => format!("entity/{}/", digest(serde_json::json!(key).to_string())),
            Self::MembersOf(group) => format!("members/{group}/"),
            Self::GroupsOf(member) => format!("groups/{member}/"),
        }
    }

    pub fn entry(&self, Reference(kind, id): &Reference) -> EntityKey {
        EntityKey::new(INDEX, &format!("{}{}/{id}", self.prefix(), kind.name()))
    }

    pub async fn list(&self, transaction: &mut Transaction) -> Result<Vec<Reference>, Refusal> {
        let prefix = self.prefix();
        let reference = |entry: &String| {
            let (name, id) = entry.strip_prefix(&prefix)?.split_once('/')?;
            Some(Reference(Kind::ALL.into_iter().find(|kind| kind.name() == name)?, id.into()))
        };
        Ok(transaction.ids(INDEX, &prefix).await?.iter().filter_map(reference).collect())
    }
}

impl Kind {
    pub fn record_type(self) -> &'static str {
        self.pick("__scim_user", "__scim_group")
    }
}

impl Reference {
    pub fn key(&self) -> EntityKey {
        EntityKey::new(self.0.record_type(), &self.1)
    }

    pub async fn find(&self, transaction: &mut Transaction) -> Result<Option<Record>, Refusal> {
        let stored = transaction.load(&self.key()).await?;
        stored.exists.then(|| Record::of(&stored.entity)).transpose()
    }

    pub async fn get(&self, transaction: &mut Transaction) -> Result<Record, Refusal> {
        let missing = || {
            Refusal::new(
                axum::http::StatusCode::NOT_FOUND,
                format_args!("there is no such {}", self.0.name()),
            )
        };
        self.find(transaction).await?.ok_or_else(missing)
    }
}

impl Record {
    pub fn of(entity: &Entity) -> Result<Self, Refusal> {
        let damaged = |_| attrium_store::Error::from(Invalid(format!("{} is damaged", entity.key)));
        Ok(Self {
            version: format!("W/{}", etag(entity)),
            ..serde_json::from_str(&entity.attributes.to_json()).map_err(damaged)?
        })
    }

    /// The entries of the index that lead to it.
    pub fn entries(&self, own: &Reference) -> Vec<EntityKey> {
        let heading = |name| Some(Heading::Value(own.0, name, self.attributes.get(name)?.as_str()?));
        let headings = [own.0.naming(), "externalId"]
            .into_iter()
            .filter_map(heading)
            .chain([Heading::Entity(&self.entity)]);
        headings.map(|heading| heading.entry(own)).collect()
    }

    /// Stores it as changed just now, which gives it a new version.
    pub async fn save(mut self, own: &Reference, batch: &mut Batch) -> Result<Self, Refusal> {
        self.modified = now();
        let Ok(Value::Object(members)) = serde_json::to_value(&self) else {
            return Err(Invalid("the resource cannot be stored".into()).into());
        };
        Self::of(&batch.write(&own.key(), Some(Attributes::from_properties(members)?)).await?)
    }
}

pub fn now() -> String {
    format!("{:.6}", Timestamp::now())
}
