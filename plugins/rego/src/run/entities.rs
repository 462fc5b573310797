//! Reads stored entities as Rego's values.

use regorus::Value;

use super::evaluation::{Evaluation, Failure};
use super::values;
use crate::program::Keys;

/// The attribute with what attributes cannot hold: a value that is no object, or further members.
const VALUE: &str = "__value";

/// What a read found.
pub enum Read<T> {
    Known(T),
    /// It must be fetched first, or is withheld.
    Pending,
}

/// Where entities come from: the host, or a test. Values are JSON.
pub trait Entities {
    fn attribute(&self, type_name: &str, id: &str, name: &str) -> Read<Option<String>>;
    fn whole(&self, type_name: &str, id: &str) -> Read<Option<String>>;
    fn exists(&self, type_name: &str, id: &str) -> Read<bool>;
    fn has_type(&self, type_name: &str) -> Read<bool>;
}

impl Evaluation<'_> {
    fn known<T: Default>(&mut self, read: Read<T>) -> T {
        match read {
            Read::Known(found) => found,
            Read::Pending => {
                self.is_pending = true;
                T::default()
            }
        }
    }

    fn parsed(&mut self, read: Read<Option<String>>) -> Result<Option<Value>, Failure> {
        let unreadable = |_| Failure::new(None, "a stored value cannot be read as Rego's");
        self.known(read).map(|json| Value::from_json_str(&json).map_err(unreadable)).transpose()
    }

    pub(super) fn has_type(&mut self, type_name: &str) -> bool {
        self.known(self.entities.has_type(type_name))
    }

    pub(super) fn entity_exists(&mut self, type_name: &str, id: &str) -> bool {
        self.known(self.entities.exists(type_name, id))
    }

    /// An entity's attribute `__value`, as JSON.
    pub(super) fn own_value(&mut self, type_name: &str, id: &str) -> Option<String> {
        self.known(self.entities.attribute(type_name, id, VALUE))
    }

    pub(super) fn whole_entity(&mut self, type_name: &str, id: &str) -> Result<Option<Value>, Failure> {
        self.parsed(self.entities.whole(type_name, id))
    }

    pub(super) fn entity_member(
        &mut self,
        type_name: &str,
        id: &str,
        key: &Value,
        keys: Keys,
    ) -> Result<Option<Value>, Failure> {
        let name =
            if let Value::String(_) = key { Some(key.clone()) } else { values::other_spelling(key, keys) };
        if let Some(Value::String(name)) = &name
            && **name != *VALUE
        {
            match self.entities.attribute(type_name, id, name) {
                Read::Known(None) => {}
                read => return self.parsed(read),
            }
        }
        let rest = self.parsed(self.entities.attribute(type_name, id, VALUE))?;
        Ok(rest.and_then(|rest| values::member(&rest, key, keys).cloned()))
    }
}
