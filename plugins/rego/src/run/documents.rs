//! The parts of `data` that are not read until something within them is needed.
//!
//! A variable, an argument or a rule's value may be such a document. So `user := data.user[id]` reads no more of the
//! user than the statements after it do.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use regorus::Value;

use super::evaluation::{ContextId, Evaluation, Failure};
use super::overlay::Overlay;
use super::values::{self, members_of};
use crate::place::Place;
use crate::program::{Keys, NodeId, Rule, RuleKind, Tree, name_of};

#[derive(Clone)]
pub enum Item {
    Value(Value),
    Document(Document),
}

#[derive(Clone)]
pub struct Document {
    part: Part,
    /// The members that `with` has replaced.
    overlay: Option<Rc<Overlay>>,
    /// Whether it is known to be defined.
    is_defined: bool,
}

#[derive(Clone, PartialEq)]
enum Part {
    /// A node that is no rule, as it is in a context.
    Package(NodeId, ContextId),
    /// All entities of a type.
    Type(Arc<str>),
    Entity {
        type_name: Arc<str>,
        id: Arc<str>,
    },
}

impl From<Value> for Item {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

impl Item {
    fn document(part: Part, overlay: Option<Rc<Overlay>>) -> Self {
        let is_defined = overlay.is_some() || matches!(part, Part::Package(..));
        Self::Document(Document { part, overlay, is_defined })
    }

    /// Whether it is a type or an entity.
    pub fn is_stored(&self) -> bool {
        matches!(self, Self::Document(Document { part: Part::Type(_) | Part::Entity { .. }, .. }))
    }

    /// Whether two items are plainly the same, without anything being read.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Value(one), Self::Value(other)) => one == other,
            (Self::Document(one), Self::Document(other)) => {
                one.part == other.part && one.overlay.is_none() && other.overlay.is_none()
            }
            _ => false,
        }
    }
}

/// A key as the name of a type or the id of an entity.
fn as_text(key: &Value, keys: Keys) -> Option<Arc<str>> {
    let other = || values::other_spelling(key, keys)?.as_string().ok().cloned();
    key.as_string().ok().cloned().or_else(other)
}

impl Evaluation<'_> {
    /// The document `data`, or a part of it.
    pub(super) fn node(&mut self, node: NodeId, place: Place) -> Result<Option<Item>, Failure> {
        let Some(overlay) = self.context().surroundings.overlay.clone() else {
            return self.own_node(node, None, place);
        };
        let mut item = match &*overlay {
            Overlay::Whole(value) => Some(value.clone().into()),
            Overlay::Members(_) => {
                Some(Item::document(Part::Package(Tree::ROOT, self.context), Some(overlay)))
            }
        };
        for key in &self.tree[node].path {
            let Some(of) = item else { break };
            item = self.member(&of, key, Keys::Exact, place)?;
        }
        Ok(item)
    }

    fn own_node(
        &mut self,
        node: NodeId,
        overlay: Option<Rc<Overlay>>,
        place: Place,
    ) -> Result<Option<Item>, Failure> {
        match &self.tree[node].rule {
            None => Ok(Some(Item::document(Part::Package(node, self.context), overlay))),
            Some(rule) => {
                let item = self.rule_value(node, rule)?;
                self.overlaid(item, overlay, place)
            }
        }
    }

    fn overlaid(
        &mut self,
        item: Option<Item>,
        overlay: Option<Rc<Overlay>>,
        place: Place,
    ) -> Result<Option<Item>, Failure> {
        let Some(overlay) = overlay else { return Ok(item) };
        let original = item.map(|item| self.whole(item, place)).transpose()?.flatten();
        Ok(Some(overlay.apply(original.as_ref()).into()))
    }

    /// The member of an item under a key. If that is a document, it may yet turn out to be undefined.
    pub(super) fn member(
        &mut self,
        of: &Item,
        key: &Value,
        keys: Keys,
        place: Place,
    ) -> Result<Option<Item>, Failure> {
        let document = match of {
            Item::Value(value) => return Ok(values::member(value, key, keys).cloned().map(Item::from)),
            Item::Document(document) => document,
        };
        let overlay = document.overlay.as_ref().and_then(|overlay| overlay.member(key)).cloned();
        if let Some(Overlay::Whole(value)) = overlay.as_deref() {
            return Ok(Some(value.clone().into()));
        }
        let entity = |type_name: &Arc<str>, id| Part::Entity { type_name: type_name.clone(), id };
        let stored = match &document.part {
            Part::Entity { type_name, id } => {
                let value = self.entity_member(type_name, id, key, keys)?;
                return self.overlaid(value.map(Item::from), overlay, place);
            }
            Part::Type(type_name) => as_text(key, keys).map(|id| entity(type_name, id)),
            Part::Package(node, context) => {
                let other_child = || self.tree.child(*node, &values::other_spelling(key, keys)?);
                if let Some(child) = self.tree.child(*node, key).or_else(other_child) {
                    return self.in_context(*context, |this| this.own_node(child, overlay, place));
                }
                if let Some(value) = self
                    .in_data_files(*node, place)?
                    .and_then(|data| values::member(&data, key, keys).cloned())
                {
                    return self.overlaid(Some(value.into()), overlay, place);
                }
                // A package may have the name of a type. As in OPA, it then holds both.
                match &self.tree[*node].path[..] {
                    [] => as_text(key, keys).map(Part::Type),
                    [Value::String(type_name)] => as_text(key, keys).map(|id| entity(type_name, id)),
                    _ => None,
                }
            }
        };
        match stored {
            Some(part) => Ok(Some(Item::document(part, overlay))),
            None => self.overlaid(None, overlay, place),
        }
    }

    /// What the data files have at a node. It fails if entities have the same name, since the file would hide their changes.
    fn in_data_files(&mut self, node: NodeId, place: Place) -> Result<Option<Value>, Failure> {
        let node = &self.tree[node];
        if let (Some(_), [Value::String(name)]) = (&node.data, &node.path[..])
            && self.has_type(name)
        {
            let message = format!(
                "`{}` is both in a data file and a type of entity; keep it in one place",
                name_of(&node.path)
            );
            return Err(Failure::new(Some(place), message));
        }
        Ok(node.data.clone())
    }

    /// The item, if it is defined.
    pub(super) fn defined(&mut self, mut item: Item) -> Option<Item> {
        let Item::Document(document @ Document { is_defined: false, .. }) = &mut item else {
            return Some(item);
        };
        document.is_defined = match &document.part {
            Part::Package(..) => true,
            Part::Type(type_name) => self.has_type(type_name),
            Part::Entity { type_name, id } => self.entity_exists(type_name, id),
        };
        document.is_defined.then_some(item)
    }

    /// Whether an item is defined, and not `false`.
    pub(super) fn holds(&mut self, item: Item, place: Place) -> Result<bool, Failure> {
        let Some(item) = self.defined(item) else { return Ok(false) };
        Ok(match &item {
            Item::Value(value) => *value != Value::Bool(false),
            // An entity that has nothing but `__value` may be `false`.
            Item::Document(Document { part: Part::Entity { type_name, id }, overlay: None, .. }) => {
                self.own_value(type_name, id).as_deref() != Some("false")
                    || self.whole(item, place)? != Some(Value::Bool(false))
            }
            Item::Document(_) => true,
        })
    }

    /// Whether a defined item is a document that is known to be an object without being read whole.
    pub(super) fn is_object(&mut self, item: &Item) -> bool {
        match item {
            Item::Document(Document { part: Part::Entity { type_name, id }, overlay: None, .. }) => {
                self.own_value(type_name, id).is_none_or(|json| json.starts_with('{'))
            }
            Item::Document(_) => true,
            Item::Value(_) => false,
        }
    }

    /// An item's whole value, or `None` if it is undefined.
    pub(super) fn whole(&mut self, item: Item, place: Place) -> Result<Option<Value>, Failure> {
        let document = match item {
            Item::Value(value) => return Ok(Some(value)),
            Item::Document(document) => document,
        };
        let original = match &document.part {
            Part::Entity { type_name, id } => self.whole_entity(type_name, id)?,
            Part::Type(type_name) => self.check_no_entities(type_name, place).map(|()| None)?,
            Part::Package(..) => {
                return self.in_frame(0, &[], place, |this| this.whole_package(&document, place)).map(Some);
            }
        };
        Ok(match document.overlay {
            Some(overlay) => Some(overlay.apply(original.as_ref())),
            None => original,
        })
    }

    fn whole_package(&mut self, package: &Document, place: Place) -> Result<Value, Failure> {
        let mut members = BTreeMap::new();
        for key in self.keys_of_package(package, place)?.unwrap_or_default() {
            let member = self.member(&Item::Document(package.clone()), &key, Keys::Exact, place)?;
            if let Some(value) = member.map(|member| self.value_of(member, place)).transpose()?.flatten() {
                members.insert(key, value);
            }
        }
        Ok(members.into())
    }

    /// The keys that a package may have, in order. It gives `None` for any other document.
    pub(super) fn keys_of_package(
        &mut self,
        document: &Document,
        place: Place,
    ) -> Result<Option<Vec<Value>>, Failure> {
        let Part::Package(id, _) = document.part else { return Ok(None) };
        let node = &self.tree[id];
        let mut keys = Vec::from_iter(members_of(self.in_data_files(id, place)?.as_ref()).into_keys());
        if let [Value::String(type_name)] = &node.path[..] {
            self.check_no_entities(type_name, place)?;
        }
        let is_function =
            |child: NodeId| matches!(self.tree[child].rule, Some(Rule { kind: RuleKind::Function(_), .. }));
        keys.extend(
            node.children.iter().filter(|(_, child)| !is_function(**child)).map(|(key, _)| key.clone()),
        );
        if let Some(Overlay::Members(replaced)) = document.overlay.as_deref() {
            keys.extend(replaced.keys().cloned());
        }
        keys.sort();
        keys.dedup();
        Ok(Some(keys))
    }

    /// Fails if a rule uses all of `data`, which would leave out the entities in silence.
    pub(super) fn check_not_root(item: &Item, place: Place) -> Result<(), Failure> {
        match item {
            Item::Document(Document { part: Part::Package(Tree::ROOT, _), .. }) => {
                Err(Failure::new(Some(place), "this would walk all of `data`, and so all entities"))
            }
            _ => Ok(()),
        }
    }

    fn check_no_entities(&mut self, type_name: &str, place: Place) -> Result<(), Failure> {
        if self.has_type(type_name) {
            let name = name_of(&[type_name.into()]);
            return Err(Failure::new(
                Some(place),
                format!("this would walk all entities of `{name}`; look one up by its id"),
            ));
        }
        Ok(())
    }
}
