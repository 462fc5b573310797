//! Reads an OPA data document as entities: `{"TYPE": {"ID": VALUE}}`.

use std::collections::BTreeSet;
use std::fmt;
use std::io::Read;
use std::ops::ControlFlow;

use attrium_model::json::quoted;
use attrium_model::reserved::{self, LINE, VALUE};
use attrium_model::{Attributes, EntityKey, Invalid, PARENTS, check_name};
use attrium_system::DataFile;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::entry::Entry;

/// The members that an entity or a link may begin with, in a file that has one a line.
const ENTRY_MEMBERS: [&str; 11] =
    ["type", "id", "properties", "uid", "attrs", PARENTS, "tags", LINE, "template_id", "link_id", "args"];
/// How much of a file is looked at, to tell what it is.
const HEAD_BYTES: u64 = 4096;

/// The name that OPA gives a bundle's data.
pub const FILE_NAME: &str = "data.json";

/// Whether a file that begins with `{` is one document, and not one entity after another.
pub fn is_document(source: &DataFile) -> bool {
    let mut head = Vec::new();
    source.open().and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head)).ok();
    let Some(members) = head.trim_ascii_start().strip_prefix(b"{") else { return false };
    let mut texts = serde_json::Deserializer::from_slice(members).into_iter::<String>();
    let first_name = texts.next().and_then(Result::ok);
    let after_name = members.get(texts.byte_offset()..).unwrap_or_default().trim_ascii_start();
    let holds_object =
        after_name.strip_prefix(b":").is_some_and(|value| value.trim_ascii_start().starts_with(b"{"));
    match first_name {
        Some(name) if ENTRY_MEMBERS.contains(&&*name) => false,
        Some(_) if holds_object => true,
        _ => source.name.ends_with(FILE_NAME),
    }
}

/// Takes the text of the entity with a type and an id, and says whether to go on.
pub type Take<'a> = dyn FnMut(&str, &str, &RawValue) -> ControlFlow<()> + 'a;

/// Reads one level of a document: the entities of a type by their ids, or else the types by their names.
pub struct Level<'a, 'b> {
    pub type_name: Option<&'a str>,
    pub take: &'a mut Take<'b>,
}

impl<'de> DeserializeSeed<'de> for Level<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Level<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = quoted(self.type_name.unwrap_or_default());
        write!(
            f,
            "{name} to be an object of entities by their ids; keep other data in a data.json beside the rules"
        )
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let mut type_names = BTreeSet::new();
        while let Some(name) = members.next_key::<String>()? {
            match self.type_name {
                Some(type_name) => {
                    if (self.take)(type_name, &name, &members.next_value::<Box<RawValue>>()?).is_break() {
                        return Err(A::Error::custom("reading was stopped"));
                    }
                }
                None if !type_names.insert(name.clone()) => {
                    return Err(A::Error::custom(format_args!("the type {} is there twice", quoted(&name))));
                }
                None => members.next_value_seed(Level { type_name: Some(&name), take: &mut *self.take })?,
            }
        }
        Ok(())
    }
}

/// Makes an entity that Rego reads back as just this value. What no attribute can hold goes into `__value`.
pub fn entity(type_name: &str, id: &str, value: Value, line: u64) -> Result<Entry, Invalid> {
    let key = EntityKey::checked(type_name, id, "")?;
    if reserved::is_reserved(type_name) {
        return Err(Invalid(format!(
            "{} begins with `__`, as only Attrium's own types do",
            quoted(type_name)
        )));
    }
    let members = match value {
        Value::Null => return Err(Invalid(format!("{key} is null, which no entity can be; remove it"))),
        Value::Object(members) if !members.is_empty() => members,
        other => return Entry::new(key, Map::from_iter([(VALUE.into(), other)]), line),
    };
    let mut properties = Map::new();
    let mut rest = Map::new();
    for (name, member) in members {
        if member.is_null() {
            // As a property too, so that a merge removes a stored value.
            properties.extend(can_be_attribute(&name, &member).then(|| (name.clone(), Value::Null)));
            rest.insert(name, member);
        } else if can_be_attribute(&name, &member) {
            properties.insert(name, member);
        } else {
            rest.insert(name, member);
        }
    }
    if !rest.is_empty() {
        properties.insert(VALUE.into(), rest.into());
    }
    Entry::new(key, properties, line)
}

fn can_be_attribute(name: &str, value: &Value) -> bool {
    let is_special = name == PARENTS || reserved::looks_like_expires(name);
    let has_special_form =
        || Attributes::from_properties(Map::from_iter([(name.into(), value.clone())])).is_ok();
    check_name(name, "").is_ok() && !reserved::is_reserved(name) && (!is_special || has_special_form())
}
