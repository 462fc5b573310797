//! One entry of a file of entities.

use std::sync::Arc;

use attrium_model::json::quoted;
use attrium_model::reserved::{self, GRANT_TYPE, GRANTS, LINE, NAMES_TYPE};
use attrium_model::survey::ExpectedKind;
use attrium_model::{Attributes, EntityKey, Grant, Holder, Invalid, check_name};
use attrium_store::Names;
use serde_json::{Map, Value};

/// An entity as a file gives it. An entry of the type [`NAMES_TYPE`] is no entity: its id is a type, and it lists
/// names that the authority owns for that type.
pub struct Entry {
    pub key: EntityKey,
    pub attributes: Attributes,
    /// The names that the file gives as null, or leaves empty.
    pub absent: Vec<String>,
    /// The line on which it starts.
    pub line: u64,
}

/// Gives the kinds of value that the policies expect. It may block for seconds, so only a table that needs it asks.
pub type KindSource = Arc<dyn Fn() -> Vec<ExpectedKind> + Send + Sync>;

/// What a file may leave unsaid.
#[derive(Clone)]
pub struct Defaults {
    /// The type of entities that name none.
    pub type_name: Option<String>,
    /// The names that are in use. A header that differs from one only in case is read as that name.
    pub names: Names,
    /// The column of a table that has the ids, if that is not `id`.
    pub id_column: Option<String>,
    pub kinds: KindSource,
    /// Whether the file may be OPA's data document. With a `type_name`, that has only the entities of that type.
    pub may_be_document: bool,
}

impl Default for Defaults {
    fn default() -> Self {
        Self {
            type_name: None,
            names: Names::new(),
            id_column: None,
            kinds: Arc::new(Vec::new),
            may_be_document: true,
        }
    }
}

impl Entry {
    pub(super) fn new(key: EntityKey, properties: Map<String, Value>, line: u64) -> Result<Self, Invalid> {
        if reserved::is_holder_type(key.type_name()) {
            return Err(Invalid(format!(
                "{key} is worked out from grants, which have the type `{GRANT_TYPE}`"
            )));
        }
        if key.type_name() == GRANT_TYPE {
            return Self::of_grant(key, properties, line);
        }
        let absent =
            properties.iter().filter(|(_, value)| value.is_null()).map(|(name, _)| name.clone()).collect();
        let attributes =
            Attributes::from_properties(properties).map_err(|error| Invalid(format!("in {key}, {error}")))?;
        Ok(Self { key, attributes, absent, line })
    }

    /// A grant's entry names every member, so that even a merge replaces the grant whole.
    fn of_grant(key: EntityKey, properties: Map<String, Value>, line: u64) -> Result<Self, Invalid> {
        let grant = Grant::key(key.id()).and_then(|_| Grant::parse(properties)?.to_attributes());
        let attributes =
            grant.map_err(|error| Invalid(format!("in the grant {}, {error}", quoted(key.id()))))?;
        let absent = Grant::MEMBERS.into_iter().filter(|name| attributes.get(name).is_none()).map(Into::into);
        Ok(Self { key, absent: absent.collect(), attributes, line })
    }

    /// Makes entries that have the authority own some names, though no entity has a value for them.
    pub fn owning(type_name: &str, names: &[&String]) -> Result<Vec<Self>, Invalid> {
        let entry = |names: &[&String]| {
            let names = Value::from_iter(names.iter().map(|name| name.as_str()));
            Self::new(EntityKey::new(NAMES_TYPE, type_name), Map::from_iter([("names".into(), names)]), 0)
        };
        names.chunks(500).map(entry).collect()
    }

    pub fn is_entity(&self) -> bool {
        self.key.type_name() != NAMES_TYPE
    }

    /// One line of JSON in AuthZEN's form.
    pub fn to_json(&self) -> String {
        let type_name = Value::from(self.key.type_name());
        let id = Value::from(self.key.id());
        format!(r#"{{"type":{type_name},"id":{id},"properties":{}}}"#, self.attributes.to_json())
    }

    /// The entry as `attrium import` sends it: with nulls, which a merge needs, and with its line, for errors.
    pub fn to_request(&self) -> String {
        let type_name = Value::from(self.key.type_name());
        let id = Value::from(self.key.id());
        let mut properties = self.attributes.to_json();
        for name in &self.absent {
            // Reopen the object, to add a member.
            properties.pop();
            if properties.len() > 1 {
                properties.push(',');
            }
            properties += &format!("{}:null}}", Value::from(name.as_str()));
        }
        format!(r#"{{"type":{type_name},"id":{id},"properties":{properties},"{LINE}":{}}}"#, self.line)
    }

    /// Adds to `all` the names that the authority owns once it has stored this entry.
    pub(crate) fn note_names(&self, all: &mut Names) -> Result<(), Invalid> {
        if self.is_entity() {
            note_names(&self.key, &self.attributes, all);
            return Ok(());
        }
        let names = self
            .attributes
            .get("names")
            .and_then(|names| serde_json::from_str::<Vec<String>>(&names.json).ok());
        let names = names.ok_or_else(|| Invalid(format!("{} needs `names`, a list of texts", self.key)))?;
        names
            .iter()
            .map(String::as_str)
            .chain([self.key.id()])
            .try_for_each(|name| check_name(name, format_args!("a name in {}", self.key)))?;
        all.entry(self.key.id().into()).or_default().extend(names);
        Ok(())
    }
}

/// Adds an entity's attribute names to `all`.
pub fn note_names(key: &EntityKey, attributes: &Attributes, all: &mut Names) {
    if let Some(holders) = Grant::of(key, attributes).as_ref().and_then(Holder::type_of) {
        all.entry(holders).or_default().insert(GRANTS.into());
    }
    for attribute in attributes.iter() {
        if !all.get(key.type_name()).is_some_and(|names| names.contains(&*attribute.name)) {
            all.entry(key.type_name().into()).or_default().insert(attribute.name.to_string());
        }
    }
}
