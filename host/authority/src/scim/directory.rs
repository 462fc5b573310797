//! Changes to users and groups, and all that follows from them for entities, in one batch.

use std::collections::BTreeSet;

use attrium_coherence::INACTIVE;
use attrium_model::json::quoted;
use attrium_model::{Attribute, Attributes, EntityKey, PARENTS, clock};
use serde_json::{Value, json};

use super::Mappings;
use super::error::Refusal;
use super::patch::{Draft, Members};
use super::records::{Heading, Record, Reference, now};
use super::schema::Kind;
use crate::batch::Batch;

pub struct Directory<'a> {
    pub batch: &'a mut Batch,
    pub mappings: &'a Mappings,
}

impl Directory<'_> {
    pub async fn save(
        &mut self,
        own: &Reference,
        old: Option<Record>,
        Draft { kind, attributes, members, .. }: Draft,
    ) -> Result<Record, Refusal> {
        let (entity, given) = self.mappings.of(kind).apply(kind, &own.1, &attributes)?;
        let name = attributes.get(kind.naming()).and_then(Value::as_str).unwrap_or_default();
        for (heading, what) in [
            (Heading::Value(kind, kind.naming(), name), quoted(name)),
            (Heading::Entity(&entity), entity.to_string()),
        ] {
            if heading.list(&mut self.batch.transaction).await?.iter().any(|other| other != own) {
                return Err(Refusal::taken(format_args!("another {} is {what}", kind.name())));
            }
        }

        // A new resource joins an entity that is there. A renamed one takes all that it had along.
        let stored = self.batch.transaction.load(&entity).await?;
        let before = match old.as_ref().filter(|old| old.entity != entity) {
            Some(_) if stored.exists => {
                return Err(Refusal::taken(format_args!(
                    "{entity} exists, and would give its rights; delete it first"
                )));
            }
            Some(old) => self.vacate(own, &old.entity, Some(&entity)).await?,
            None => stored.entity.attributes,
        };
        let (names, earlier) =
            (Vec::from_iter(given.keys().cloned()), old.as_ref().map_or(&[][..], |old| &old.names));
        let after = before.with(&[earlier, &names].concat(), &Attributes::from_properties(given)?)?;
        self.batch.write(&entity, Some(after)).await?;
        // Owned though this resource has no value for them, so that no token fills them in.
        for name in &names {
            self.batch.own(entity.type_name(), name).await?;
        }
        if kind == Kind::User {
            self.mark(&entity, attributes.get("active") == Some(&Value::Bool(false))).await?;
        }

        let created = old.as_ref().map_or_else(now, |old| old.created.clone());
        let record =
            Record { attributes, created, modified: String::new(), entity, names, version: String::new() };
        self.index(old.map(|old| old.entries(own)).unwrap_or_default(), record.entries(own)).await?;
        let record = record.save(own, self.batch).await?;
        self.change_members(own, &record.entity, members).await.map(|()| record)
    }

    pub async fn delete(&mut self, own: &Reference, record: Record) -> Result<(), Refusal> {
        self.vacate(own, &record.entity, None).await?;
        for group in Heading::GroupsOf(&own.1).list(&mut self.batch.transaction).await? {
            self.index(links(&group, own), Vec::new()).await?;
            group.get(&mut self.batch.transaction).await?.save(&group, self.batch).await?;
        }
        self.index(record.entries(own).into_iter().chain([own.key()]).collect(), Vec::new()).await
    }

    /// Leaves no rights under a name, which goes over to `successor` or to nothing. Returns what its entity had.
    async fn vacate(
        &mut self,
        own: &Reference,
        name: &EntityKey,
        successor: Option<&EntityKey>,
    ) -> Result<Attributes, Refusal> {
        for member in Heading::MembersOf(&own.1).list(&mut self.batch.transaction).await? {
            self.change_parent(&member, Some(name), successor).await?;
            if successor.is_none() {
                self.index(links(own, &member), Vec::new()).await?;
            }
        }
        let before = self.batch.transaction.load(name).await?.entity.attributes;
        self.batch.write(name, None).await?;
        // Otherwise an old token would keep whatever a policy grants by name, or to anyone.
        if own.0 == Kind::User {
            self.mark(name, true).await?;
        }
        Ok(before)
    }

    /// The mark is an entity of its own, so that no write to the user's can take it off by mistake.
    async fn mark(&mut self, user: &EntityKey, is_inactive: bool) -> Result<(), Refusal> {
        let (type_name, name) = INACTIVE;
        self.batch.own(type_name, name).await?;
        let mark = is_inactive.then(|| {
            [Attribute { name: name.into(), json: "false".into(), expires: None }].into_iter().collect()
        });
        Ok(self.batch.write(&EntityKey::new(type_name, user.id()), mark).await.map(drop)?)
    }

    async fn index(&mut self, old: Vec<EntityKey>, new: Vec<EntityKey>) -> Result<(), Refusal> {
        for entry in old
            .iter()
            .filter(|entry| !new.contains(entry))
            .chain(new.iter().filter(|entry| !old.contains(entry)))
        {
            self.batch.write(entry, new.contains(entry).then(Attributes::default)).await?;
        }
        Ok(())
    }

    /// Works out who joins and who leaves before it writes, so that replacing a list costs what differs.
    async fn change_members(
        &mut self,
        group: &Reference,
        entity: &EntityKey,
        changes: Vec<Members>,
    ) -> Result<(), Refusal> {
        let (mut joining, mut leaving, mut present) = (BTreeSet::new(), BTreeSet::new(), None);
        for change in changes {
            match change {
                Members::Add(ids) => joining.extend(ids),
                Members::Remove(ids) => {
                    ids.into_iter().for_each(|id| _ = (joining.remove(&id), leaving.insert(id)))
                }
                Members::RemoveMatching(filter) => {
                    if present.is_none() {
                        present = Some(Heading::MembersOf(&group.1).list(&mut self.batch.transaction).await?);
                    }
                    let matching = present.iter().flatten().filter(|Reference(kind, id)| {
                        filter.matches(&json!({"value": id, "type": kind.name()}))
                    });
                    leaving.extend(matching.map(|member| member.1.clone()));
                    joining.retain(|id| !filter.matches(&json!({"value": id})));
                }
            }
        }

        let (present, mut has_removed) =
            (BTreeSet::from_iter(present.into_iter().flatten().map(|member| member.1)), false);
        for id in leaving.difference(&joining) {
            if let Some(member) = self.find(id).await? {
                self.index(links(group, &member), Vec::new()).await?;
                self.change_parent(&member, Some(entity), None).await?;
                has_removed = true;
            }
        }
        for id in joining.difference(&present) {
            match self.find(id).await? {
                Some(member) => {
                    self.index(Vec::new(), links(group, &member)).await?;
                    self.change_parent(&member, None, Some(entity)).await?;
                }
                // An id that is out of date at the provider must not hold up a revocation.
                None if has_removed => tracing::warn!(
                    "{entity} is not given the member {}, which is no user or group",
                    quoted(id)
                ),
                None => {
                    return Err(Refusal::bad(
                        "invalidValue",
                        format_args!("the member {} is no user or group", quoted(id)),
                    ));
                }
            }
        }
        Ok(())
    }

    async fn find(&mut self, id: &str) -> Result<Option<Reference>, Refusal> {
        for reference in Kind::ALL.map(|kind| Reference(kind, id.into())) {
            if self.batch.transaction.load(&reference.key()).await?.exists {
                return Ok(Some(reference));
            }
        }
        Ok(None)
    }

    /// Parents that were given in other ways stay, and so does the list's expiry.
    async fn change_parent(
        &mut self,
        member: &Reference,
        old: Option<&EntityKey>,
        new: Option<&EntityKey>,
    ) -> Result<(), Refusal> {
        let key = member.get(&mut self.batch.transaction).await?.entity;
        let before = self.batch.transaction.load(&key).await?.entity.attributes;
        let live = before.get(PARENTS).filter(|parents| parents.is_live(clock::unix_millis()));
        let mut parents: Vec<Value> =
            live.and_then(|parents| serde_json::from_str(&parents.json).ok()).unwrap_or_default();
        let names = |parent: &Value, key: &EntityKey| {
            parent.get("type").is_some_and(|kind| kind == key.type_name())
                && parent.get("id").is_some_and(|id| id == key.id())
        };
        parents.retain(|parent| !old.into_iter().chain(new).any(|key| names(parent, key)));
        parents.extend(new.map(|key| json!({"type": key.type_name(), "id": key.id()})));
        let parents = Attribute {
            name: PARENTS.into(),
            json: Value::from(parents).to_string().into(),
            expires: live.and_then(|parents| parents.expires),
        };
        Ok(self
            .batch
            .write(&key, Some(before.with(&[], &[parents].into_iter().collect())?))
            .await
            .map(drop)?)
    }
}

/// The two entries of the index for one membership.
fn links(group: &Reference, member: &Reference) -> Vec<EntityKey> {
    vec![Heading::MembersOf(&group.1).entry(member), Heading::GroupsOf(&member.1).entry(group)]
}
