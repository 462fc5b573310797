//! What is asked.

use attrium_model::json::{self, Object};
use attrium_model::{EntityKey, Invalid, RequestParts};
use attrium_transport::MAX_BODY_BYTES;
use serde_json::{Value, json};

/// A subject or a resource, named by its type and its id.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entity {
    type_name: String,
    id: String,
}

impl Entity {
    /// Names an entity, such as the `user` with the id `ann`. It need not be stored.
    pub fn new(type_name: impl Into<String>, id: impl Into<String>) -> Self {
        Self { type_name: type_name.into(), id: id.into() }
    }

    pub(super) fn key(&self) -> Result<EntityKey, Invalid> {
        EntityKey::checked(&self.type_name, &self.id, "")
    }
}

/// The question whether a subject may do an action to a resource.
#[derive(Clone, Debug)]
pub struct Request {
    subject: Entity,
    action: String,
    resource: Entity,
    subject_properties: Value,
    resource_properties: Value,
    context: Value,
}

impl Request {
    /// A request that is decided on stored attributes alone.
    pub fn new(subject: Entity, action: impl Into<String>, resource: Entity) -> Self {
        let action = action.into();
        Self {
            subject,
            action,
            resource,
            subject_properties: Value::Null,
            resource_properties: Value::Null,
            context: Value::Null,
        }
    }

    /// Gives attributes of the subject, as a JSON object. They win over stored ones that are not `authoritative`.
    #[must_use]
    pub fn with_subject_properties(self, subject_properties: Value) -> Self {
        Self { subject_properties, ..self }
    }

    /// Gives attributes of the resource, as a JSON object. They win over stored ones that are not `authoritative`.
    #[must_use]
    pub fn with_resource_properties(self, resource_properties: Value) -> Self {
        Self { resource_properties, ..self }
    }

    /// Gives the JSON object that policies see as `context`.
    #[must_use]
    pub fn with_context(self, context: Value) -> Self {
        Self { context, ..self }
    }

    /// Checks the request against the same rules and limits as one that comes by AuthZEN.
    pub(super) fn check(&self) -> Result<attrium_model::Request, Invalid> {
        let party = |entity: &Entity, properties: &Value| json!({"type": entity.type_name, "id": entity.id, "properties": properties});
        let body = json!({
            "subject": party(&self.subject, &self.subject_properties),
            "action": {"name": self.action},
            "resource": party(&self.resource, &self.resource_properties),
            "context": self.context,
        });
        RequestParts::take(&mut Object::new(within_limits(&body)?, "")?)?.complete(None)
    }
}

/// Holds a value to the limits of size and nesting that a request's body has.
pub(super) fn within_limits(value: &Value) -> Result<Value, Invalid> {
    let text = value.to_string();
    if text.len() > MAX_BODY_BYTES {
        return Err(Invalid(format!("the JSON is over the limit of {} MiB", MAX_BODY_BYTES >> 20)));
    }
    json::parse(text.as_bytes()).map_err(|malformed| Invalid(malformed.cause.to_string()))
}
