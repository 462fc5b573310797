//! Changes to users and groups, and all that follows from them for entities, in one commit.

use std::collections::BTreeSet;

use attrium_authority::Commit;
use attrium_model::json::quoted;
use attrium_model::reserved::INACTIVE;
use attrium_model::{Attribute, Attributes, EntityKey, PARENTS};
use attrium_system::clock;
use serde_json::{Value, json};

use super::error::Refusal;
use super::mapping::Mappings;
use super::patch::{Draft, Members};
use super::records::{Heading, Record, Reference, VIA, now};
use super::schema::Kind;

pub struct Directory<'a> {
    pub commit: &'a mut Commit,
    pub mappings: &'a Mappings,
}

impl Directory<'_> {
    /// Stores a new or changed resource, and brings its entity and its members' entities into line.
    pub async fn save(
        &mut self,
        own: &Reference,
        old: Option<Record>,
        Draft { kind, attributes, members, .. }: Draft,
    ) -> Result<Record, Refusal> {
        let (entity, given) = self.mappings.of(kind).apply(kind, &own.id, &attributes)?;
        let name = attributes.get(kind.name_attribute()).and_then(Value::as_str).unwrap_or_default();
        for (heading, what) in [
            (Heading::Value(kind, kind.name_attribute(), name), quoted(name)),
            (Heading::Entity(&entity), entity.to_string()),
        ] {
            if heading.list(self.commit.transaction()).await?.iter().any(|other| other != own) {
                return Err(Refusal::taken(format_args!("another {} is {what}", kind.name())));
            }
        }

        // A new resource is joined to the entity of its name, if there is one. A renamed one takes its attributes along.
        let stored = self.commit.transaction().load(&entity).await?;
        let before = match old.as_ref().filter(|old| old.entity != entity) {
            Some(_) if stored.exists => {
                return Err(Refusal::taken(format_args!(
                    "{entity} exists, and would give its rights; delete it first"
                )));
            }
            Some(old) => self.vacate(own, &old.entity, Some(&entity)).await?,
            None => stored.entity.attributes,
        };
        let names = Vec::from_iter(given.keys().cloned());
        let earlier = old.as_ref().map_or(&[][..], |old| &old.names);
        let after = before.with(&[earlier, &names].concat(), &Attributes::from_properties(given)?)?;
        self.commit.write(&entity, Some(after), VIA).await?;
        // The authority owns these names even where this resource has no value, so that no token's claim fills them.
        for name in &names {
            self.commit.own(entity.type_name(), name).await?;
        }
        if kind == Kind::User {
            self.mark_inactive(&entity, attributes.get("active") == Some(&Value::Bool(false))).await?;
        }

        let created = old.as_ref().map_or_else(now, |old| old.created.clone());
        let record =
            Record { attributes, created, modified: String::new(), entity, names, version: String::new() };
        self.index(old.map(|old| old.entries(own)).unwrap_or_default(), record.entries(own)).await?;
        let record = record.save(own, self.commit).await?;
        self.change_members(own, &record.entity, members).await?;
        Ok(record)
    }

    pub async fn delete(&mut self, own: &Reference, record: Record) -> Result<(), Refusal> {
        self.vacate(own, &record.entity, None).await?;
        for group in Heading::GroupsOf(&own.id).list(self.commit.transaction()).await? {
            self.index(links(&group, own), Vec::new()).await?;
            group.get(self.commit.transaction()).await?.save(&group, self.commit).await?;
        }
        self.index(record.entries(own).into_iter().chain([own.key()]).collect(), Vec::new()).await
    }

    /// Deletes a resource's entity, and moves its members to `successor`, if any. Returns the entity's attributes.
    async fn vacate(
        &mut self,
        own: &Reference,
        name: &EntityKey,
        successor: Option<&EntityKey>,
    ) -> Result<Attributes, Refusal> {
        for member in Heading::MembersOf(&own.id).list(self.commit.transaction()).await? {
            self.change_parent(&member, Some(name), successor).await?;
            if successor.is_none() {
                self.index(links(own, &member), Vec::new()).await?;
            }
        }
        let before = self.commit.transaction().load(name).await?.entity.attributes;
        self.commit.write(name, None, VIA).await?;
        // Without the mark, an old token would keep whatever a policy grants by name, or to anyone.
        if own.kind == Kind::User {
            self.mark_inactive(name, true).await?;
        }
        Ok(before)
    }

    /// Sets or clears a user's deactivation. The mark is an entity of its own, so no write to the user can remove it.
    async fn mark_inactive(&mut self, user: &EntityKey, is_inactive: bool) -> Result<(), Refusal> {
        self.commit.own(INACTIVE.type_name, INACTIVE.attribute).await?;
        let mark = Attribute { name: INACTIVE.attribute.into(), json: "false".into(), expires: None };
        let attributes = is_inactive.then(|| Attributes::from_iter([mark]));
        self.commit.write(&INACTIVE.key(user.id()), attributes, VIA).await?;
        Ok(())
    }

    /// Replaces the `old` entries of the index by the `new` ones.
    async fn index(&mut self, old: Vec<EntityKey>, new: Vec<EntityKey>) -> Result<(), Refusal> {
        for entry in old.iter().filter(|entry| !new.contains(entry)) {
            self.commit.write(entry, None, VIA).await?;
        }
        for entry in new.iter().filter(|entry| !old.contains(entry)) {
            self.commit.write(entry, Some(Attributes::default()), VIA).await?;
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
        let mut joining = BTreeSet::new();
        let mut leaving = BTreeSet::new();
        let mut present = None;
        for change in changes {
            match change {
                Members::Add(ids) => joining.extend(ids),
                Members::Remove(ids) => {
                    for id in ids {
                        joining.remove(&id);
                        leaving.insert(id);
                    }
                }
                Members::RemoveMatching(filter) => {
                    if present.is_none() {
                        present = Some(Heading::MembersOf(&group.id).list(self.commit.transaction()).await?);
                    }
                    let matching = present.iter().flatten().filter(|Reference { kind, id }| {
                        filter.matches(&json!({"value": id, "type": kind.name()}))
                    });
                    leaving.extend(matching.map(|member| member.id.clone()));
                    joining.retain(|id| !filter.matches(&json!({"value": id})));
                }
            }
        }

        let present = BTreeSet::from_iter(present.into_iter().flatten().map(|member| member.id));
        let mut has_removed = false;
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
        for reference in Kind::ALL.map(|kind| Reference::new(kind, id)) {
            if self.commit.transaction().load(&reference.key()).await?.exists {
                return Ok(Some(reference));
            }
        }
        Ok(None)
    }

    /// Takes `old` out of a member's parents, and puts `new` in. Its other parents stay, and so does their expiry.
    async fn change_parent(
        &mut self,
        member: &Reference,
        old: Option<&EntityKey>,
        new: Option<&EntityKey>,
    ) -> Result<(), Refusal> {
        let key = member.get(self.commit.transaction()).await?.entity;
        let before = self.commit.transaction().load(&key).await?.entity.attributes;
        let live = before.get(PARENTS).filter(|parents| parents.is_live(clock::unix_millis()));
        let mut parents: Vec<Value> =
            live.and_then(|parents| serde_json::from_str(&parents.json).ok()).unwrap_or_default();
        let refers_to = |parent: &Value, key: &EntityKey| {
            parent.get("type").is_some_and(|kind| kind == key.type_name())
                && parent.get("id").is_some_and(|id| id == key.id())
        };
        parents.retain(|parent| !old.into_iter().chain(new).any(|key| refers_to(parent, key)));
        parents.extend(new.map(|key| json!({"type": key.type_name(), "id": key.id()})));
        let parents = Attribute {
            name: PARENTS.into(),
            json: Value::from(parents).to_string().into(),
            expires: live.and_then(|parents| parents.expires),
        };
        let after = before.with(&[], &Attributes::from_iter([parents]))?;
        self.commit.write(&key, Some(after), VIA).await?;
        Ok(())
    }
}

/// The two entries of the index for one membership.
fn links(group: &Reference, member: &Reference) -> Vec<EntityKey> {
    vec![Heading::MembersOf(&group.id).entry(member), Heading::GroupsOf(&member.id).entry(group)]
}
