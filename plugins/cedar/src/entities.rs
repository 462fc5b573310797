//! Reads entities for one request: their attributes, tags and groups. With a schema, what is read must fit it.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use attrium_sdk::policy::{Attributes, Entity, Request, Stop};
use cedar_policy_core::ast::EntityUID;
use cedar_policy_core::validator::ValidatorEntityType;
use cedar_policy_core::validator::types::Type;
use serde_json::Value as Json;
use smol_str::SmolStr;

use crate::cedar::Cedar;
use crate::convert::Conversion;
use crate::data::{Data, Member};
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
    ancestors: BTreeMap<Uid, Rc<HashSet<EntityUID>>>,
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
            ancestors: BTreeMap::new(),
        })
    }

    pub fn attribute(&mut self, uid: &Uid, name: &SmolStr) -> Result<Option<Member>, Stop> {
        if let Some((.., data)) = self.recent.iter().find(|(u, n, _)| Arc::ptr_eq(u, uid) && n == name) {
            return Ok(data.clone().map(Ok));
        }
        let declared = self.declared(uid).and_then(|kind| kind.attr(name));
        let entity = self.entity(uid);
        let place = || format!("`{name}` of {entity}");
        let conversion = self.cedar.conversion(&place);
        let data = self.attributes.json(&entity, name)?.map(|text| {
            let declared = declared.map(|declared| &*declared.attr_type);
            self.cedar.sets.read(text, declared, |text| conversion.data(&conversion.parse(text)?, declared))
        });
        if let Ok(data) = data.clone().transpose()
            && (Arc::ptr_eq(uid, &self.principal) || Arc::ptr_eq(uid, &self.resource))
        {
            self.recent.push((uid.clone(), name.clone(), data));
        }
        Ok(data)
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

    /// Finds all of an entity's ancestors through `parents`. A whole level is asked for at once, and a cycle
    /// ends the walk.
    pub fn ancestors(&mut self, uid: &Uid) -> Result<Rc<HashSet<EntityUID>>, Stop> {
        if self.cedar.schema.is_some() && uid.is_action() {
            return Ok(self.cedar.actions.groups_of(uid));
        }
        if let Some(known) = self.ancestors.get(uid) {
            return Ok(known.clone());
        }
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
        if pending {
            return Err(Stop::Pending);
        }
        Ok(self.ancestors.entry(uid.clone()).or_insert(Rc::new(found)).clone())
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
        let holds_child = |kind: &ValidatorEntityType| kind.has_descendant_entity_type(child.entity_type());
        if self.declared(child).is_some() && !self.declared(&parent).is_some_and(holds_child) {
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
