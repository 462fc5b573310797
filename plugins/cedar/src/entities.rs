//! Reads entities for one request: their attributes, tags and groups. With a schema, what is read must fit it.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use attrium_sdk::policy::{Attributes, Comparison, Entity, JsonOrList, Link, Request, Stop};
use cedar_policy_core::ast::{EntityType, EntityUID, Value};
use cedar_policy_core::validator::ValidatorEntityType;
use cedar_policy_core::validator::types::Type;
use serde_json::Value as Json;
use smol_str::SmolStr;

use crate::cedar::Cedar;
use crate::convert::{Conversion, is_enumeration};
use crate::data::{Data, Member};
use crate::long_list::{HostSet, Operand, surely_fits};
use crate::names::{self, Uid};
use crate::reads::{PARENTS, TAGS};

/// Nothing that this caches outlives the call.
pub struct Entities<'a, A> {
    cedar: &'a Cedar,
    request: &'a Request,
    attributes: &'a A,
    pub principal: Uid,
    pub resource: Uid,
    /// A cache of the principal's and the resource's attributes, which many rules tend to read.
    recent: Vec<(Uid, SmolStr, Option<Data>)>,
    groups: BTreeMap<Uid, Result<Groups, Stop>>,
}

/// The groups that an entity is in.
#[derive(Clone)]
enum Groups {
    /// The host knows this many, and they fit the schema.
    AtHost(usize),
    Listed(Rc<HashSet<EntityUID>>),
}

impl<'a, A: Attributes> Entities<'a, A> {
    pub fn new(cedar: &'a Cedar, request: &'a Request, attributes: &'a A) -> Result<Self, Stop> {
        let uid = |entity: &Entity| cedar.types.uid(&entity.type_, &entity.id).map(Arc::new);
        Ok(Self {
            cedar,
            request,
            attributes,
            principal: uid(&request.subject)?,
            resource: uid(&request.resource)?,
            recent: Vec::new(),
            groups: BTreeMap::new(),
        })
    }

    /// Reads an attribute. The inner error is that Cedar cannot hold its value.
    pub fn attribute(&mut self, uid: &Uid, name: &SmolStr) -> Result<Option<Result<Operand, Stop>>, Stop> {
        if let Some((.., data)) = self.recent.iter().find(|(u, n, _)| Arc::ptr_eq(u, uid) && n == name) {
            return Ok(data.clone().map(|data| Ok(Operand::Data(data))));
        }
        let text = match self.attributes.json_or_list(&self.entity(uid), name)? {
            Some(JsonOrList::List(list))
                if surely_fits(self.cedar, &list.items, self.declared_type(uid, name)) =>
            {
                return Ok(Some(Ok(Operand::Set(HostSet { owner: uid.clone(), name: name.clone(), list }))));
            }
            Some(JsonOrList::List(_)) => self.attributes.json(&self.entity(uid), name)?,
            Some(JsonOrList::Json(text)) => Some(text),
            None => None,
        };
        Ok(self.convert(uid, name, text).map(|member| member.map(Operand::Data)))
    }

    /// Reads all of a set that had stayed with the host.
    pub fn read_set(&mut self, HostSet { owner, name, .. }: &HostSet) -> Result<Data, Stop> {
        let text = self.attributes.json(&self.entity(owner), name)?;
        self.convert(owner, name, text).unwrap_or_else(|| Err(set_is_gone(name)))
    }

    pub fn set_contains(&self, set: &HostSet, value: &Value) -> Result<bool, Stop> {
        let Some(item) = set.item_for(value) else { return Ok(false) };
        let found =
            self.attributes.holds(&self.entity(&set.owner), &set.name, Comparison::Contains, &item)?;
        found.ok_or_else(|| set_is_gone(&set.name))
    }

    fn convert(&mut self, uid: &Uid, name: &SmolStr, text: Option<String>) -> Option<Member> {
        let declared = self.declared_type(uid, name);
        let place = || format!("`{name}` of {}", names::entity(uid));
        let conversion = self.cedar.conversion(&place);
        let data = text.map(|text| {
            self.cedar.sets.read(text, declared, |text| conversion.data(&conversion.parse(text)?, declared))
        });
        if let Ok(data) = data.clone().transpose()
            && (Arc::ptr_eq(uid, &self.principal) || Arc::ptr_eq(uid, &self.resource))
        {
            self.recent.push((uid.clone(), name.clone(), data));
        }
        data
    }

    fn declared_type(&self, uid: &EntityUID, name: &str) -> Option<&'a Type> {
        Some(&*self.declared(uid)?.attr(name)?.attr_type)
    }

    /// What `.id` gives for an entity that has no such attribute. Cedar cannot name an entity's id, yet data often
    /// refers to an entity by it. A schema that makes `id` optional, or no string, means something else by it.
    pub fn own_id(&self, uid: &EntityUID) -> Option<Member> {
        let declared = self.declared(uid).and_then(|kind| kind.attr("id"));
        let applies = declared.is_none_or(|id| id.is_required && *id.attr_type == Type::String);
        applies.then(|| Ok(Data::Value(names::id(uid).into())))
    }

    /// Whether the schema requires attributes of an entity, and it has none of them. Plugins are not told which
    /// entities are stored, and this is how one that is not shows.
    pub fn is_missing(&self, uid: &EntityUID) -> Result<bool, Stop> {
        let entity = self.entity(uid);
        let declared = self.declared(uid).into_iter().flat_map(|kind| kind.attributes().iter());
        let required = declared.filter(|(_, declaration)| declaration.is_required);
        let values = Vec::from_iter(required.map(|(name, _)| self.attributes.json(&entity, name)));
        let values = values.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(!values.is_empty() && values.iter().all(Option::is_none))
    }

    pub fn tag(&self, uid: &EntityUID, name: &str) -> Result<Option<Member>, Stop> {
        let declared = self.declared(uid).and_then(ValidatorEntityType::tag_type);
        let entity = self.entity(uid);
        let place = || format!("`{TAGS}` of {entity}");
        let conversion = self.cedar.conversion(&place);
        let Some(text) = self.attributes.json(&entity, TAGS)? else { return Ok(None) };
        let Json::Object(tags) = conversion.parse(&text)? else {
            return Err(conversion.error("is no object"));
        };
        Ok(tags.get(name).filter(|tag| !tag.is_null()).map(|tag| conversion.data(tag, declared)))
    }

    /// How many groups an entity is in.
    pub fn count_groups(&mut self, uid: &Uid) -> Result<usize, Stop> {
        Ok(match self.groups(uid)? {
            Groups::AtHost(count) => count,
            Groups::Listed(all) => all.len(),
        })
    }

    /// The first of some groups that an entity is in, other than itself.
    pub fn first_group<'g>(&mut self, member: &Uid, groups: Vec<&'g Uid>) -> Result<Option<&'g Uid>, Stop> {
        if matches!(self.groups(member)?, Groups::AtHost(count) if count >= groups.len()) {
            let member = self.entity(member);
            for group in groups {
                if self.attributes.is_in(&member, &self.entity(group))? {
                    return Ok(Some(group));
                }
            }
            return Ok(None);
        }
        let ancestors = self.ancestors(member)?;
        Ok(groups.into_iter().find(|group| ancestors.contains(group)))
    }

    /// All groups that an entity is in.
    pub fn ancestors(&mut self, uid: &Uid) -> Result<Rc<HashSet<EntityUID>>, Stop> {
        let listed = match self.groups(uid)? {
            Groups::Listed(all) => return Ok(all),
            Groups::AtHost(0) => Vec::new(),
            Groups::AtHost(_) => self.attributes.groups(&self.entity(uid))?,
        };
        let uids = listed.iter().map(|group| self.cedar.types.uid(&group.type_, &group.id));
        let all = Rc::new(uids.collect::<Result<HashSet<_>, _>>()?);
        self.groups.insert(uid.clone(), Ok(Groups::Listed(all.clone())));
        Ok(all)
    }

    fn groups(&mut self, uid: &Uid) -> Result<Groups, Stop> {
        if self.cedar.schema.is_some() && uid.is_action() {
            return Ok(Groups::Listed(self.cedar.actions.groups_of(uid)));
        }
        if let Some(known) = self.groups.get(uid) {
            return known.clone();
        }
        let found = self.attributes.group_summary(&self.entity(uid)).and_then(|summary| match summary {
            Some(summary) if summary.links.iter().all(|link| self.surely_allows(link)) => {
                Ok(Groups::AtHost(summary.count as usize))
            }
            _ => Ok(Groups::Listed(self.follow_parents(uid)?.into())),
        });
        self.groups.insert(uid.clone(), found.clone());
        found
    }

    /// Whether the schema allows a link between two types, whatever the entities' ids are.
    fn surely_allows(&self, link: &Link) -> bool {
        let Some(schema) = &self.cedar.schema else { return true };
        match (self.cedar.types.parse(&link.child), self.cedar.types.parse(&link.parent)) {
            (Ok(child), Ok(parent)) => self.may_be_in(&child, &parent) && !is_enumeration(schema, &parent),
            _ => false,
        }
    }

    fn may_be_in(&self, child: &EntityType, parent: &EntityType) -> bool {
        let Some(schema) = &self.cedar.schema else { return true };
        schema.get_entity_type(child).is_none()
            || schema
                .get_entity_type(parent)
                .is_some_and(|declared| declared.has_descendant_entity_type(child))
    }

    /// Reads `parents` up from an entity. A whole level is asked for at once, and a cycle ends the walk.
    fn follow_parents(&self, uid: &Uid) -> Result<HashSet<EntityUID>, Stop> {
        let mut found = HashSet::new();
        let mut unvisited = vec![EntityUID::clone(uid)];
        let mut pending = false;
        while let Some(next) = unvisited.pop() {
            match self.parents(&next) {
                Ok(parents) => {
                    unvisited.extend(parents.into_iter().filter(|parent| found.insert(parent.clone())))
                }
                Err(Stop::Pending) => pending = true,
                Err(error) => return Err(error),
            }
        }
        if pending { Err(Stop::Pending) } else { Ok(found) }
    }

    /// The shortest way through `parents` from a member up to a group that it is known to be in.
    pub fn path(&self, member: &EntityUID, group: &EntityUID) -> Vec<EntityUID> {
        let mut children = HashMap::new();
        let mut unvisited = VecDeque::from([member.clone()]);
        while let Some(next) = unvisited.pop_front().filter(|next| next != group) {
            for parent in self.parents(&next).unwrap_or_default() {
                if parent != *member && !children.contains_key(&parent) {
                    children.insert(parent.clone(), next.clone());
                    unvisited.push_back(parent);
                }
            }
        }
        let mut path = Vec::from_iter(std::iter::successors(Some(group), |uid| children.get(uid)).cloned());
        path.reverse();
        path
    }

    fn parents(&self, uid: &EntityUID) -> Result<Vec<EntityUID>, Stop> {
        let entity = self.entity(uid);
        let place = || format!("`{PARENTS}` of {entity}");
        let conversion = self.cedar.conversion(&place);
        match self.attributes.json(&entity, PARENTS)?.map(|text| conversion.parse(&text)).transpose()? {
            Some(Json::Array(parents)) => {
                parents.iter().map(|parent| self.parent(uid, parent, &conversion)).collect()
            }
            Some(_) => Err(conversion.error("is no list")),
            None => Ok(Vec::new()),
        }
    }

    fn parent(&self, child: &EntityUID, json: &Json, conversion: &Conversion) -> Result<EntityUID, Stop> {
        let parent = conversion.reference(json)?;
        if !self.may_be_in(child.entity_type(), parent.entity_type()) {
            let kind = names::entity(&parent).type_;
            return Err(conversion.error(&format!("has a {kind:?}, which the schema does not put it in")));
        }
        Ok(parent)
    }

    fn declared(&self, uid: &EntityUID) -> Option<&'a ValidatorEntityType> {
        self.cedar.schema.as_ref()?.get_entity_type(uid.entity_type())
    }

    fn entity(&self, uid: &EntityUID) -> Cow<'a, Entity> {
        if *uid == *self.principal {
            Cow::Borrowed(&self.request.subject)
        } else if *uid == *self.resource {
            Cow::Borrowed(&self.request.resource)
        } else {
            Cow::Owned(names::entity(uid))
        }
    }
}

/// The host gives one value of an attribute throughout a call, so this is never met.
fn set_is_gone(name: &str) -> Stop {
    Stop::Error(format!("`{name}` is no longer a list"))
}
