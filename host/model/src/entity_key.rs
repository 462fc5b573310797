//! What identifies an entity, and the limits on names and ids.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};

use crate::json::{Object, quoted};
use crate::problem::Invalid;

const MAX_NAME_BYTES: usize = 256;
/// The longest id. Together with the longest type, it still fits in a PostgreSQL index.
pub const MAX_ID_BYTES: usize = 2048;

/// Checks the name of a type, an attribute or an action. `what` says which field holds it.
pub fn check_name(name: &str, what: impl fmt::Display) -> Result<(), Invalid> {
    check_length(name, MAX_NAME_BYTES, what)
}

fn check_length(text: &str, limit: usize, what: impl fmt::Display) -> Result<(), Invalid> {
    match text.len() {
        0 => Err(Invalid(format!("{what} must not be empty"))),
        length if length > limit => Err(Invalid(format!("{what} is over the limit of {limit} bytes"))),
        // PostgreSQL's text type cannot hold a NUL.
        _ if text.contains('\0') => Err(Invalid(format!("{what} must have no NUL character"))),
        _ => Ok(()),
    }
}

/// Joins two texts. Most are short, and then it allocates only once.
fn join(first: &str, second: &str) -> Arc<str> {
    let mut buffer = [0; 96];
    let on_stack = buffer.get_mut(..first.len() + second.len()).and_then(|joined| {
        let (start, end) = joined.split_at_mut(first.len());
        start.copy_from_slice(first.as_bytes());
        end.copy_from_slice(second.as_bytes());
        str::from_utf8(joined).ok()
    });
    on_stack.map_or_else(|| [first, second].concat().into(), Arc::from)
}

/// An entity's type and id. It is cheap to clone.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EntityKey {
    joined: Arc<str>,
    type_length: usize,
}

impl EntityKey {
    /// A key of any length, for looking up. Use [`Self::checked`] for one that may be stored.
    pub fn new(type_name: &str, id: &str) -> Self {
        Self { joined: join(type_name, id), type_length: type_name.len() }
    }

    /// A key within the limits. `path` says where it stands in the input, or is empty.
    pub fn checked(type_name: &str, id: &str, path: &str) -> Result<Self, Invalid> {
        let dot = if path.is_empty() { "" } else { "." };
        check_name(type_name, format_args!("`{path}{dot}type`"))?;
        check_length(id, MAX_ID_BYTES, format_args!("`{path}{dot}id`"))?;
        Ok(Self::new(type_name, id))
    }

    /// Takes `type` and `id` from an object at `path`.
    pub fn take(object: &mut Object<'_>, path: &str) -> Result<Self, Invalid> {
        Self::checked(&object.required_string("type")?, &object.required_string("id")?, path)
    }

    /// The entity that an object with a `type` and an `id` refers to, with or without Cedar's escape around it.
    pub fn from_json(value: &Value) -> Option<Self> {
        let reference = value.get("__entity").unwrap_or(value);
        Some(Self::new(reference.get("type")?.as_str()?, reference.get("id")?.as_str()?))
    }

    pub fn to_json(&self) -> Value {
        json!({"type": self.type_name(), "id": self.id()})
    }

    /// Bytes that sort by type and then by id. The type must have no NUL.
    pub fn to_sort_bytes(&self) -> Vec<u8> {
        [self.type_name(), "\0", self.id()].concat().into_bytes()
    }

    /// Reads back what [`Self::to_sort_bytes`] wrote.
    pub fn from_sort_bytes(bytes: &[u8]) -> Option<Self> {
        let (type_name, id) = str::from_utf8(bytes).ok()?.split_once('\0')?;
        Some(Self::new(type_name, id))
    }

    /// Whether an entity could be stored under this type and id.
    pub fn could_exist(type_name: &str, id: &str) -> bool {
        let fits = |text: &str, limit| (1..=limit).contains(&text.len()) && !text.contains('\0');
        fits(type_name, MAX_NAME_BYTES) && fits(id, MAX_ID_BYTES)
    }

    pub fn type_name(&self) -> &str {
        self.joined.get(..self.type_length).unwrap_or_default()
    }

    pub fn id(&self) -> &str {
        self.joined.get(self.type_length..).unwrap_or_default()
    }

    /// The bytes of the type and the id together.
    pub fn size(&self) -> usize {
        self.joined.len()
    }
}

impl fmt::Display for EntityKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}::{}", self.type_name().escape_debug(), quoted(self.id()))
    }
}

impl fmt::Debug for EntityKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for EntityKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.type_name(), self.id()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for EntityKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (type_name, id) = <(String, String)>::deserialize(deserializer)?;
        Self::checked(&type_name, &id, "").map_err(serde::de::Error::custom)
    }
}
