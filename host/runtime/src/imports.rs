//! What a policy can ask of the host, and tell it, during a call.

use std::sync::Arc;

pub use attributes::{Answer as AttributeAnswer, Truth};
use attrium_model::{Comparison, EntityKey, Groups, Input, Items, Party, Request, json};
use serde_json::{Map, Value};
use wasmtime::component::{HasSelf, Linker};

use crate::bindings::core::attrium::plugin::attributes;
use crate::bindings::entity;
use crate::bindings::extended::attrium::plugin::{entities, grants, groups, inputs, lists, outputs};
use crate::extensions::MatchingGrants;
use crate::failure::Failure;
use crate::plugin_log::PluginLog;
use crate::sandbox::Sandbox;

const MAX_OUTPUTS_BYTES: usize = 64 << 10;

/// What a policy says beside its verdict.
pub type Outputs = Map<String, Value>;

/// What a policy is told of an attribute that may be a long list.
pub enum ListAnswer {
    Plain(AttributeAnswer),
    Long { length: usize, items: Items },
}

/// What a policy is told of an entity's groups.
pub enum GroupsAnswer {
    Known(Arc<Groups>),
    Pending,
    /// The policy must read `parents` itself.
    Unknown,
}

/// Answers a guest's reads during one call.
pub trait Reads: Send + 'static {
    /// The value of an attribute, as JSON.
    fn read(&mut self, type_name: &str, id: &str, name: &str) -> AttributeAnswer;

    /// Whether an attribute compares so with `operand`, which is JSON.
    fn holds(
        &mut self,
        type_name: &str,
        id: &str,
        name: &str,
        comparison: Comparison,
        operand: &str,
    ) -> Truth;

    /// As [`Self::read`], but a long list may be described and not given.
    fn read_list(&mut self, type_name: &str, id: &str, name: &str) -> ListAnswer {
        ListAnswer::Plain(self.read(type_name, id, name))
    }

    /// The groups that an entity is in.
    fn groups(&mut self, _type_name: &str, _id: &str) -> GroupsAnswer {
        GroupsAnswer::Unknown
    }

    /// The grants that bear on the request, or `None` if no request is being decided.
    fn grants(&mut self) -> Option<&MatchingGrants>;

    /// As [`Self::read`], but never from the request's properties.
    fn read_stored(&mut self, type_name: &str, id: &str, name: &str) -> AttributeAnswer;

    /// A stored entity as one value.
    fn read_whole(&mut self, type_name: &str, id: &str) -> AttributeAnswer;

    /// Whether a stored entity has any attribute.
    fn exists(&mut self, type_name: &str, id: &str) -> Truth;

    /// Whether any entity of a type has, or has had, an attribute.
    fn has_type(&mut self, type_name: &str) -> Truth;

    /// The request that is being decided, for a guest that asks for more of it than it was given.
    fn request(&mut self) -> &Request;

    /// Takes what the guest logged during the call. That may quote whatever it read.
    fn add_log(&mut self, log: PluginLog);
}

/// The host's side of one call.
pub struct Call<R> {
    pub reads: Option<Box<R>>,
    /// The outputs that the guest has set, as it wrote them.
    pub outputs: Option<String>,
}

impl<R> Call<R> {
    /// What there is between calls, and while a guest is being configured.
    pub fn none() -> Self {
        Self { reads: None, outputs: None }
    }
}

pub type State<R> = Sandbox<Call<R>>;

pub fn add_to_linker<R: Reads>(linker: &mut Linker<State<R>>) -> wasmtime::Result<()> {
    attributes::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    grants::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    groups::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    lists::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    outputs::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    entities::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    inputs::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
}

pub fn parse_outputs(text: &str) -> Result<Outputs, Failure> {
    if text.len() > MAX_OUTPUTS_BYTES {
        let limit = MAX_OUTPUTS_BYTES >> 10;
        return Err(Failure::Error(format!("its outputs are over the limit of {limit} KiB")));
    }
    match json::parse(text.as_bytes()) {
        Ok(Value::Object(outputs)) => Ok(outputs),
        _ => Err(Failure::Error("its outputs are no JSON object".into())),
    }
}

impl<R: Reads> attributes::Host for State<R> {
    fn read(&mut self, entity: attributes::Entity, name: String) -> AttributeAnswer {
        // While a guest is being configured there is no decision, and so nothing to read.
        self.host
            .reads
            .as_mut()
            .map_or(AttributeAnswer::Pending, |reads| reads.read(&entity.type_, &entity.id, &name))
    }

    fn holds(
        &mut self,
        entity: attributes::Entity,
        name: String,
        is: attributes::Comparison,
        operand: String,
    ) -> Truth {
        use attributes::Comparison as Wit;
        let comparison = match is {
            Wit::Equal => Comparison::Equal,
            Wit::NotEqual => Comparison::NotEqual,
            Wit::Less => Comparison::Less,
            Wit::AtMost => Comparison::AtMost,
            Wit::Greater => Comparison::Greater,
            Wit::AtLeast => Comparison::AtLeast,
            Wit::Contains => Comparison::Contains,
        };
        let Some(reads) = &mut self.host.reads else { return Truth::Pending };
        reads.holds(&entity.type_, &entity.id, &name, comparison, &operand)
    }
}

impl<R: Reads> grants::Host for State<R> {
    fn matching(&mut self) -> grants::Found {
        let matching = self.host.reads.as_mut().and_then(|reads| reads.grants());
        matching.map_or(grants::Found { grants: Vec::new(), complete: false }, Into::into)
    }
}

impl<R: Reads> Call<R> {
    fn groups(&mut self, member: &attributes::Entity) -> GroupsAnswer {
        self.reads.as_mut().map_or(GroupsAnswer::Pending, |reads| reads.groups(&member.type_, &member.id))
    }
}

impl<R: Reads> groups::Host for State<R> {
    fn outline(&mut self, member: attributes::Entity) -> groups::Answer {
        let link = |(child, parent): &(String, String)| groups::Link {
            child: child.clone(),
            parent: parent.clone(),
        };
        match self.host.groups(&member) {
            GroupsAnswer::Known(all) => groups::Answer::Known(groups::Summary {
                count: all.nearest_first().len().try_into().unwrap_or(u32::MAX),
                links: all.links().map(link).collect(),
            }),
            GroupsAnswer::Pending => groups::Answer::Pending,
            GroupsAnswer::Unknown => groups::Answer::Unknown,
        }
    }

    fn has(&mut self, member: attributes::Entity, group: attributes::Entity) -> Truth {
        match self.host.groups(&member) {
            GroupsAnswer::Known(all) if all.contains(&EntityKey::new(&group.type_, &group.id)) => Truth::Yes,
            GroupsAnswer::Known(_) => Truth::No,
            GroupsAnswer::Pending => Truth::Pending,
            GroupsAnswer::Unknown => Truth::Unknown,
        }
    }

    fn all(&mut self, member: attributes::Entity) -> Option<Vec<attributes::Entity>> {
        let GroupsAnswer::Known(all) = self.host.groups(&member) else { return None };
        Some(all.nearest_first().iter().map(entity).collect())
    }
}

impl<R: Reads> lists::Host for State<R> {
    fn read(&mut self, entity: attributes::Entity, name: String) -> lists::Answer {
        let Some(reads) = &mut self.host.reads else { return lists::Answer::Pending };
        match reads.read_list(&entity.type_, &entity.id, &name) {
            ListAnswer::Plain(AttributeAnswer::Present(json)) => lists::Answer::Present(json),
            ListAnswer::Plain(AttributeAnswer::Absent) => lists::Answer::Absent,
            ListAnswer::Plain(AttributeAnswer::Pending) => lists::Answer::Pending,
            ListAnswer::Long { length, items } => lists::Answer::Long(lists::LongList {
                length: length.try_into().unwrap_or(u32::MAX),
                items: match items {
                    Items::Texts => lists::Items::Texts,
                    Items::Integers => lists::Items::Integers,
                    Items::Entities(types) => lists::Items::Entities(types),
                    Items::EscapedEntities(types) => lists::Items::EscapedEntities(types),
                },
            }),
        }
    }
}

impl<R: Reads> outputs::Host for State<R> {
    fn set(&mut self, outputs: String) {
        self.host.outputs = Some(outputs);
    }
}

impl<R: Reads> entities::Host for State<R> {
    fn attribute(&mut self, entity: attributes::Entity, name: String) -> AttributeAnswer {
        let Some(reads) = &mut self.host.reads else { return AttributeAnswer::Pending };
        reads.read_stored(&entity.type_, &entity.id, &name)
    }

    fn whole(&mut self, entity: attributes::Entity) -> AttributeAnswer {
        let Some(reads) = &mut self.host.reads else { return AttributeAnswer::Pending };
        reads.read_whole(&entity.type_, &entity.id)
    }

    fn exists(&mut self, entity: attributes::Entity) -> Truth {
        let Some(reads) = &mut self.host.reads else { return Truth::Pending };
        reads.exists(&entity.type_, &entity.id)
    }

    fn has_type(&mut self, type_name: String) -> Truth {
        let Some(reads) = &mut self.host.reads else { return Truth::Pending };
        reads.has_type(&type_name)
    }
}

fn properties(party: &Party) -> Option<String> {
    serde_json::to_string(&**party.properties.as_ref()?).ok()
}

impl<R: Reads> inputs::Host for State<R> {
    fn subject_properties(&mut self) -> Option<String> {
        properties(&self.host.reads.as_mut()?.request().subject)
    }

    fn resource_properties(&mut self) -> Option<String> {
        properties(&self.host.reads.as_mut()?.request().resource)
    }

    fn http_request(&mut self) -> Option<String> {
        match self.host.reads.as_mut()?.request().input.as_deref()? {
            Input::Http(request) => Some(request.clone()),
            Input::Query(_) => None,
        }
    }
}
