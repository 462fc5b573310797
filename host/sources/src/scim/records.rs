//! How resources are stored: as entities of reserved types, so that an export holds them too.
//!
//! A record is `__scim_user` or `__scim_group`, under the resource's id. An entry of `__scim_index`
//! has no attributes; its id is a heading, a slash, and the kind and id of a resource under it.

use attrium_authority::{Change, Commit, etag};
use attrium_model::reserved::{SCIM_GROUP_TYPE, SCIM_INDEX_TYPE, SCIM_USER_TYPE};
use attrium_model::{Attributes, Entity, EntityKey, Invalid};
use attrium_store::Transaction;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::error::Refusal;
use super::schema::Kind;

/// A user or a group, by its SCIM id.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reference {
    pub kind: Kind,
    pub id: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// The attributes as the client gave them, without the members.
    pub attributes: Map<String, Value>,
    pub created: String,
    pub modified: String,
    /// The entity that it was last mapped to, and the names that it gave that entity.
    pub entity: EntityKey,
    pub names: Vec<String>,
    #[serde(skip)]
    pub version: String,
}

/// A heading of the index, under which resources are listed.
pub enum Heading<'a> {
    /// The value of a kind's attribute, whatever the case of its letters.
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

    pub fn entry(&self, Reference { kind, id }: &Reference) -> EntityKey {
        EntityKey::new(SCIM_INDEX_TYPE, &format!("{}{}/{id}", self.prefix(), kind.name()))
    }

    pub async fn list(&self, transaction: &mut Transaction) -> Result<Vec<Reference>, Refusal> {
        let prefix = self.prefix();
        let reference = |entry: &String| {
            let (name, id) = entry.strip_prefix(&prefix)?.split_once('/')?;
            Some(Reference::new(Kind::ALL.into_iter().find(|kind| kind.name() == name)?, id))
        };
        Ok(transaction.ids(SCIM_INDEX_TYPE, &prefix).await?.iter().filter_map(reference).collect())
    }
}

impl Kind {
    pub fn record_type(self) -> &'static str {
        self.pick(SCIM_USER_TYPE, SCIM_GROUP_TYPE)
    }
}

impl Reference {
    pub fn new(kind: Kind, id: impl Into<String>) -> Self {
        Self { kind, id: id.into() }
    }

    pub fn key(&self) -> EntityKey {
        EntityKey::new(self.kind.record_type(), &self.id)
    }

    pub async fn find(&self, transaction: &mut Transaction) -> Result<Option<Record>, Refusal> {
        let stored = transaction.load(&self.key()).await?;
        stored.exists.then(|| Record::of(&stored.entity)).transpose()
    }

    pub async fn get(&self, transaction: &mut Transaction) -> Result<Record, Refusal> {
        let missing = || {
            Refusal::new(
                axum::http::StatusCode::NOT_FOUND,
                format_args!("there is no such {}", self.kind.name()),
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

    /// Whether the list in a conditional header names the record's version.
    pub fn has_version_in(&self, tags: &str) -> bool {
        let own = self.version.trim_start_matches("W/");
        tags.split(',').map(str::trim).any(|tag| tag == "*" || tag.trim_start_matches("W/") == own)
    }

    /// The entries of the index that lead to this record.
    pub fn entries(&self, own: &Reference) -> Vec<EntityKey> {
        let heading = |name| Some(Heading::Value(own.kind, name, self.attributes.get(name)?.as_str()?));
        let headings = [own.kind.name_attribute(), "externalId"]
            .into_iter()
            .filter_map(heading)
            .chain([Heading::Entity(&self.entity)]);
        headings.map(|heading| heading.entry(own)).collect()
    }

    /// Stores the record as changed just now, which gives it a new version.
    pub async fn save(mut self, own: &Reference, commit: &mut Commit) -> Result<Self, Refusal> {
        self.modified = now();
        let Ok(Value::Object(members)) = serde_json::to_value(&self) else {
            return Err(Invalid("the resource cannot be stored".into()).into());
        };
        Self::of(&commit.write(&own.key(), &Change::Put(Attributes::from_properties(members)?)).await?)
    }
}

pub fn now() -> String {
    format!("{:.6}", Timestamp::now())
}
