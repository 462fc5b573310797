//! The policy worlds as Rust sees them, and the conversions that both need.

use attrium_model::{EntityKey, Request};

/// Reasons and errors reach answers and logs, so what a guest says is cut to size.
pub const MAX_REASONS: usize = 32;
const MAX_MESSAGE_BYTES: usize = 1024;

pub mod core {
    wasmtime::component::bindgen!({ path: "../../wit", world: "policy", exports: { default: async } });
}

pub mod extended {
    wasmtime::component::bindgen!({
        path: "../../wit",
        world: "document-policy",
        exports: { default: async },
        with: { "attrium:plugin/attributes": crate::bindings::core::attrium::plugin::attributes },
    });
}

pub fn cut(mut message: String) -> String {
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    message
}

pub fn entity(key: &EntityKey) -> core::Entity {
    core::Entity { type_: key.type_name().into(), id: key.id().into() }
}

pub fn request(request: &Request, time: i64) -> core::Request {
    core::Request {
        subject: entity(&request.subject.key),
        action: request.action.name.clone(),
        action_properties: request.action.properties.clone(),
        resource: entity(&request.resource.key),
        context: request.context.as_deref().map(Into::into),
        time,
    }
}

impl From<core::Request> for extended::attrium::plugin::requests::Request {
    fn from(
        core::Request { subject, action, action_properties, resource, context, time }: core::Request,
    ) -> Self {
        Self { subject, action, action_properties, resource, context, time }
    }
}
