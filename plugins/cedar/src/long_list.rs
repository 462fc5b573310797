//! A set that stays with the host, which searches it.

use attrium_sdk::json;
use attrium_sdk::policy::{Items, LongList};
use cedar_policy_core::ast::{Literal, Value, ValueKind};
use cedar_policy_core::validator::types::{EntityKind, Type};
use serde_json::Value as Json;
use smol_str::SmolStr;

use crate::cedar::Cedar;
use crate::convert::is_enumeration;
use crate::data::Data;
use crate::names::{self, Uid};

/// An attribute whose every item is known to fit the schema.
pub struct HostSet {
    pub owner: Uid,
    pub name: SmolStr,
    pub list: LongList,
}

/// An attribute's value, or a set that has not been read.
pub enum Operand {
    Data(Data),
    Set(HostSet),
}

impl HostSet {
    pub fn has_entities(&self) -> bool {
        matches!(self.list.items, Items::Entities(_) | Items::EscapedEntities(_))
    }

    /// A value as the list would have it written, or `None` if it is of another kind than the items.
    pub fn item_for(&self, value: &Value) -> Option<Json> {
        let ValueKind::Lit(literal) = value.value_kind() else { return None };
        let reference =
            |uid| json!({"type": names::type_name(Uid::as_ref(uid).entity_type()), "id": names::id(uid)});
        match (&self.list.items, literal) {
            (Items::Texts, Literal::String(text)) => Some(text.as_str().into()),
            (Items::Integers, Literal::Long(number)) => Some((*number).into()),
            (Items::Entities(_), Literal::EntityUID(uid)) => Some(reference(uid)),
            (Items::EscapedEntities(_), Literal::EntityUID(uid)) => Some(json!({"__entity": reference(uid)})),
            _ => None,
        }
    }
}

/// Whether any list of such items would be read without an error, where the schema declares some type or none.
pub fn surely_fits(cedar: &Cedar, items: &Items, declared: Option<&Type>) -> bool {
    let expected = match declared {
        None => None,
        Some(Type::Set { element_type }) => element_type.as_deref(),
        Some(_) => return false,
    };
    let type_names = match items {
        Items::Texts => return matches!(expected, None | Some(Type::String)),
        Items::Integers => return matches!(expected, None | Some(Type::Long)),
        Items::Entities(type_names) | Items::EscapedEntities(type_names) => type_names,
    };
    type_names.iter().all(|name| {
        let Ok(entity_type) = cedar.types.parse(name) else { return false };
        let is_expected = match expected {
            None => true,
            Some(Type::Entity(EntityKind::Entity(types))) => types.get_single_entity() == Some(&entity_type),
            Some(_) => false,
        };
        is_expected && !cedar.schema.as_ref().is_some_and(|schema| is_enumeration(schema, &entity_type))
    })
}
