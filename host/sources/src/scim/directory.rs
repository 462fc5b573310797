//! Changes to users and groups, and all that follows from them for entities, in one commit.
//!
//! What follows for a group's members is only planned here. [`super::members`] carries it out.

use std::collections::BTreeSet;

use attrium_authority::{Change, Commit};
use attrium_model::json::quoted;
use attrium_model::{Attributes, EntityKey};
use serde_json::{Map, Value, json};

use super::error::Refusal;
use super::mapping::Mappings;
use super::marks;
use super::members::{MemberPlan, Move, links};
use super::memberships::check_rename;
use super::patch::Members;
use super::records::{Heading, Record, Reference, now};
use super::schema::Kind;

pub struct Directory<'a> {
    pub commit: &'a mut Commit,
    pub mappings: &'a Mappings,
    pub members: MemberPlan,
}

impl Directory<'_> {
    /// Stores a new or changed resource, and brings its entity into line.
    pub async fn save(
        &mut self,
        own: &Reference,
        old: Option<Record>,
        attributes: Map<String, Value>,
        members: &[Members],
    ) -> Result<Record, Refusal> {
        let kind = own.kind;
        let (entity, mut given) = self.mappings.of(kind).apply(kind, &own.id, &attributes)?;
        // A refusal would hold up a deactivation too, so what a source gives is left as it is.
        let sources = self.commit.rules().sources();
        let is_sourced = |name: &str| sources.owner(&entity, name).is_some();
        given.retain(|name, _| !is_sourced(name));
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
        if let Some(old) = old.as_ref().filter(|old| old.entity != entity) {
            if stored.exists {
                return Err(Refusal::taken(format_args!(
                    "{entity} exists, and would give its rights; delete it first"
                )));
            }
            let carried = self.vacate(own, &old.entity, Some(&entity)).await?;
            self.commit.write(&entity, &Change::Put(carried)).await?;
        }
        let names = Vec::from_iter(given.keys().cloned());
        let earlier = old.as_ref().map_or(&[][..], |old| &old.names);
        let change = Change::Set {
            removed: earlier.iter().chain(&names).filter(|name| !is_sourced(name)).cloned().collect(),
            attributes: Attributes::from_properties(given)?,
        };
        self.commit.write(&entity, &change).await?;
        // The authority owns these names even where this resource has no value, so that no token's claim fills them.
        for name in &names {
            self.commit.own(entity.type_name(), name);
        }
        if kind == Kind::User {
            let is_inactive = attributes.get("active") == Some(&Value::Bool(false));
            marks::mark(self.commit, self.mappings, entity.id(), is_inactive).await?;
        }

        let created = old.as_ref().map_or_else(now, |old| old.created.clone());
        let record =
            Record { attributes, created, modified: String::new(), entity, names, version: String::new() };
        self.index(old.map(|old| old.entries(own)).unwrap_or_default(), record.entries(own)).await?;
        let record = record.save(own, self.commit).await?;
        self.members.entity = Some(record.entity.clone());
        self.change_members(own, members).await?;
        Ok(record)
    }

    pub async fn delete(&mut self, own: &Reference, record: Record) -> Result<(), Refusal> {
        self.vacate(own, &record.entity, None).await?;
        let groups = Heading::GroupsOf(&own.id).list(self.commit.transaction()).await?;
        let keys = Vec::from_iter(
            groups.iter().flat_map(|group| links(group, own).into_iter().chain([group.key()])),
        );
        self.commit.try_preload(&Vec::from_iter(&keys)).await?;
        for group in groups {
            self.index(links(&group, own), Vec::new()).await?;
            group.get(self.commit.transaction()).await?.save(&group, self.commit).await?;
        }
        self.index(record.entries(own).into_iter().chain([own.key()]).collect(), Vec::new()).await
    }

    /// Deletes a resource's entity, and has its members and grants move to `successor`, if any. Returns the entity's
    /// attributes, but for a source's, which stay where they are.
    async fn vacate(
        &mut self,
        own: &Reference,
        name: &EntityKey,
        successor: Option<&EntityKey>,
    ) -> Result<Attributes, Refusal> {
        self.members.vacated = Some(name.clone());
        self.members.entity = successor.cloned();
        let movement = if successor.is_some() { Move::Follows } else { Move::Leaves };
        let present = self.present_members(own).await?;
        if successor.is_some() {
            check_rename(self.commit, name, &present).await?;
        }
        self.members.moves.extend(present.into_iter().map(|member| (member.id, movement)));
        self.move_self().await?;

        let sources = self.commit.rules().sources();
        let before = self.commit.load(name).await?.entity.attributes;
        let before = before.iter().filter(|old| sources.owner(name, &old.name).is_none()).cloned().collect();
        self.commit.write(name, &Change::Delete).await?;
        self.commit.move_grants(name, successor).await?;
        // Without the mark, an old token would keep whatever a policy grants by name, or to anyone.
        if own.kind == Kind::User {
            marks::mark(self.commit, self.mappings, name.id(), true).await?;
        }
        Ok(before)
    }

    async fn present_members(&mut self, group: &Reference) -> Result<Vec<Reference>, Refusal> {
        Heading::MembersOf(&group.id).list(self.commit.transaction()).await
    }

    /// Moves a group that is its own member at once, since this call changes its record and its entity too.
    async fn move_self(&mut self) -> Result<(), Refusal> {
        let id = self.members.group.id.clone();
        if self.members.moves.contains_key(&id) {
            self.members.write(self.commit, std::slice::from_ref(&id)).await?;
            self.members.moves.remove(&id);
        }
        Ok(())
    }

    /// Replaces the `old` entries of the index by the `new` ones.
    async fn index(&mut self, old: Vec<EntityKey>, new: Vec<EntityKey>) -> Result<(), Refusal> {
        for entry in old.iter().filter(|entry| !new.contains(entry)) {
            self.commit.write(entry, &Change::Delete).await?;
        }
        for entry in new.iter().filter(|entry| !old.contains(entry)) {
            self.commit.write(entry, &Change::Put(Attributes::default())).await?;
        }
        Ok(())
    }

    /// Works out who joins and who leaves, so that replacing a list costs what differs.
    async fn change_members(&mut self, group: &Reference, changes: &[Members]) -> Result<(), Refusal> {
        let mut joining = BTreeSet::new();
        let mut leaving = BTreeSet::new();
        let needs_present = changes.iter().any(|change| matches!(change, Members::RemoveMatching(_)));
        let present = if needs_present { self.present_members(group).await? } else { Vec::new() };
        for change in changes {
            match change {
                Members::Add(ids) => joining.extend(ids.iter().map(String::as_str)),
                Members::Remove(ids) => {
                    for id in ids {
                        joining.remove(id.as_str());
                        leaving.insert(id.as_str());
                    }
                }
                Members::RemoveMatching(filter) => {
                    let matching = present.iter().filter(|Reference { kind, id }| {
                        filter.matches(&json!({"value": id, "type": kind.name()}))
                    });
                    leaving.extend(matching.map(|member| member.id.as_str()));
                    joining.retain(|id| !filter.matches(&json!({"value": id})));
                }
            }
        }

        let present = BTreeSet::from_iter(present.iter().map(|member| member.id.as_str()));
        let moves = &mut self.members.moves;
        moves.extend(leaving.difference(&joining).map(|id| (id.to_string(), Move::Leaves)));
        moves.extend(joining.difference(&present).map(|id| (id.to_string(), Move::Joins)));
        self.move_self().await
    }
}
