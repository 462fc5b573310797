//! What the settings say of one table: which entities or grants its rows give, and which rows count.

use std::collections::{BTreeMap, BTreeSet};

use attrium_model::json::quoted;
use attrium_model::reserved::{self, TAGS};
use attrium_model::{EntityKey, Grant, Invalid, PARENTS, check_name};
use serde::{Deserialize, Serialize};

use super::one_or_many::OneOrMany;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [[sources.tables]]")]
pub struct TableSettings {
    pub(super) table: String,
    #[serde(rename = "type")]
    pub(super) type_name: Option<String>,
    /// Without it, the id is the primary key.
    pub(super) id: Option<OneOrMany<String>>,
    #[serde(default)]
    attributes: AttributeColumns,
    #[serde(default)]
    pub(super) references: BTreeMap<String, OneOrMany<Reference>>,
    pub(super) parents: Option<OneOrMany<Reference>>,
    #[serde(default)]
    pub(super) lists: BTreeMap<String, ListItem>,
    pub(super) grant: Option<GrantSettings>,
    pub(super) deleted: Option<String>,
    #[serde(default, rename = "where")]
    pub(super) conditions: BTreeMap<String, Condition>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = r#"expected a list of columns, or attributes with their columns like { role = "role_name" }"#
)]
enum AttributeColumns {
    SameNames(Vec<String>),
    Renamed(BTreeMap<String, String>),
}

impl Default for AttributeColumns {
    fn default() -> Self {
        Self::SameNames(Vec::new())
    }
}

/// One column, or several, that hold the id of an entity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { column = "owner_id", type = "user" }"#)]
pub struct Reference {
    pub column: OneOrMany<String>,
    #[serde(rename = "type")]
    pub type_name: String,
}

/// What each row adds to a list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = r#"expected a column's name, or a table like { column = "user_id", type = "user" }"#
)]
pub enum ListItem {
    Value(String),
    Entities(OneOrMany<Reference>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [sources.tables.grant]")]
pub struct GrantSettings {
    pub template: TemplateChoice,
    pub principal: Option<OneOrMany<Reference>>,
    pub resource: Option<OneOrMany<Reference>>,
    pub expires: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = r#"expected a template's name, or a table like { column = "access" }"#
)]
pub enum TemplateChoice {
    Fixed(String),
    ByColumn {
        column: String,
        /// The template for each value. Without this, the value is the template's name.
        names: Option<BTreeMap<String, String>>,
    },
}

/// What a column must hold for its row to count.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected a value, a list of values, { null = true } or { null = false }"
)]
pub enum Condition {
    Null { null: bool },
    OneOf(OneOrMany<Literal>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Literal {
    Boolean(bool),
    Integer(i64),
    Text(String),
}

fn require(holds: bool, cause: impl ToString) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid(cause.to_string())) }
}

fn check_type(type_name: &str) -> Result<(), Invalid> {
    check_name(type_name, "a `type`")?;
    let is_usable = Grant::can_name(&EntityKey::new(type_name, "")) && !type_name.contains('/');
    require(is_usable, format_args!("a source cannot give the type {}", quoted(type_name)))
}

impl TableSettings {
    /// The type of its entities, unless it gives grants.
    pub fn type_name(&self) -> Option<&str> {
        self.type_name.as_deref()
    }

    /// Each plain attribute, with its column.
    pub(super) fn attributes(&self) -> Vec<(&str, &str)> {
        match &self.attributes {
            AttributeColumns::SameNames(names) => names.iter().map(|name| (&**name, &**name)).collect(),
            AttributeColumns::Renamed(names) => {
                names.iter().map(|(name, column)| (&**name, &**column)).collect()
            }
        }
    }

    /// The attributes of which an entity has one value, from one row.
    pub(super) fn single_names(&self) -> impl Iterator<Item = &str> {
        self.attributes().into_iter().map(|(name, _)| name).chain(self.references.keys().map(String::as_str))
    }

    /// All attributes that it gives.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let parents = self.parents.as_ref().map(|_| PARENTS);
        self.single_names().chain(self.lists.keys().map(String::as_str)).chain(parents)
    }

    pub fn gives(&self, type_name: &str, name: &str) -> bool {
        self.type_name() == Some(type_name) && self.names().any(|given| given == name)
    }

    /// Whether each row stands for an entity, and not for an item of one of its lists.
    pub(super) fn has_row_for_each_entity(&self, unique_keys: &[Vec<String>]) -> bool {
        let gathers = self.parents.is_some() || !self.lists.is_empty();
        let is_unique =
            |id: &OneOrMany<String>| unique_keys.iter().any(|key| key.iter().all(|name| id.0.contains(name)));
        self.grant.is_none()
            && (!gathers || self.single_names().next().is_some() || self.id.as_ref().is_none_or(is_unique))
    }

    pub(super) fn all_references(&self) -> impl Iterator<Item = &Reference> {
        let of_lists = self.lists.values().filter_map(|item| match item {
            ListItem::Entities(references) => Some(references),
            ListItem::Value(_) => None,
        });
        let of_grant = self.grant.iter().flat_map(|grant| grant.principal.iter().chain(&grant.resource));
        self.references.values().chain(&self.parents).chain(of_lists).chain(of_grant).flat_map(|all| &all.0)
    }

    /// The types that it refers to.
    pub fn referred_types(&self) -> impl Iterator<Item = &str> {
        self.all_references().map(|reference| &*reference.type_name)
    }

    /// The templates that it names.
    pub fn templates(&self) -> Vec<&str> {
        match self.grant.as_ref().map(|grant| &grant.template) {
            Some(TemplateChoice::Fixed(name)) => vec![name],
            Some(TemplateChoice::ByColumn { names: Some(names), .. }) => {
                names.values().map(String::as_str).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Every column that it names.
    pub(super) fn columns(&self) -> BTreeSet<&str> {
        let mut columns = BTreeSet::from_iter(self.attributes().into_iter().map(|(_, column)| column));
        let ids = self.id.iter().chain(self.all_references().map(|reference| &reference.column));
        columns.extend(ids.flat_map(|names| &names.0).chain(&self.deleted).map(String::as_str));
        columns.extend(self.conditions.keys().map(String::as_str));
        for item in self.lists.values() {
            if let ListItem::Value(column) = item {
                columns.insert(column);
            }
        }
        if let Some(grant) = &self.grant {
            columns.extend(grant.expires.as_deref());
            if let TemplateChoice::ByColumn { column, .. } = &grant.template {
                columns.insert(column);
            }
        }
        columns
    }

    /// Refuses what is wrong whatever the database holds. `earlier` are the source's tables before this one.
    pub fn check(&self, earlier: &[&Self]) -> Result<(), Invalid> {
        check_name(&self.table, "`table`")?;
        self.columns().into_iter().try_for_each(|column| check_name(column, "a column's name"))?;
        self.referred_types().try_for_each(check_type)?;
        self.templates().into_iter().try_for_each(|name| check_name(name, "a template's name"))?;
        match (&self.type_name, &self.grant) {
            (Some(type_name), None) => check_type(type_name).and_then(|()| self.check_names(earlier)),
            (None, Some(grant)) => {
                let gives_more = self.id.is_some() || self.names().next().is_some();
                require(!gives_more, "a table of grants gives nothing else; list the table again for that")?;
                let has_party = grant.principal.is_some() || grant.resource.is_some();
                require(has_party, "`grant` needs a `principal`, a `resource` or both")
            }
            _ => Err(Invalid("a table needs either `type` or `grant`".into())),
        }
    }

    fn check_names(&self, earlier: &[&Self]) -> Result<(), Invalid> {
        let mut seen = BTreeSet::new();
        for name in self.single_names().chain(self.lists.keys().map(String::as_str)) {
            check_name(name, "an attribute's name")?;
            require(
                name != PARENTS,
                r#"give groups like this: parents = [{ column = "team_id", type = "team" }]"#,
            )?;
            require(
                name == TAGS || !reserved::is_reserved(name),
                format_args!("{} is Attrium's own", quoted(name)),
            )?;
            require(seen.insert(name), format_args!("this table gives {} twice", quoted(name)))?;
            for other in earlier.iter().filter(|other| other.type_name == self.type_name) {
                let differs = other.names().any(|known| known == name)
                    && other.lists.contains_key(name) != self.lists.contains_key(name);
                require(
                    !differs,
                    format_args!("{} is in `lists` of one table, and not of another", quoted(name)),
                )?;
            }
        }
        Ok(())
    }
}
