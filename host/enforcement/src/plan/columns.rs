//! What a caller says of its rows: which column has each attribute, and what that column holds.

use std::collections::{BTreeMap, BTreeSet};

use attrium_decision::References;
use attrium_model::filter::{Constant, Kind};
use attrium_model::json::{Object, check_members, quoted};
use attrium_model::{Invalid, PARENTS, check_name};
use serde_json::{Map, Value};

use super::dialect::Dialect;

const MAX_COLUMNS: usize = 1000;
/// The attribute that stands for a row's own id.
pub const ID: &str = "id";

/// What the values in a column are, to its database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnKind {
    Boolean,
    Integer,
    Text,
    Time,
    Uuid,
}

#[derive(Clone, Debug, Default)]
pub struct Column {
    /// What a filter calls it: its attribute, and also its type if the attribute has several columns.
    pub key: String,
    /// Its name in SQL, which has been checked. It is empty if no SQL was asked for.
    pub name: String,
    /// The type of the entities whose ids it holds.
    pub entity_type: Option<String>,
    pub kind: Option<ColumnKind>,
    /// Where the items are, if the attribute is a list.
    pub list: Option<ListTable>,
}

/// A table with a row for each item of a list.
#[derive(Clone, Debug, Default)]
pub struct ListTable {
    pub table: String,
    /// Its column with the id of the list's owner.
    pub key: String,
}

pub struct Columns {
    /// An attribute has several columns if it can refer to several types.
    by_attribute: BTreeMap<String, Vec<Column>>,
    /// Whether SQL is asked for. If not, an attribute that the caller has not described stands for itself.
    pub is_for_sql: bool,
}

impl ColumnKind {
    const NAMES: [(&str, Self); 5] = [
        ("boolean", Self::Boolean),
        ("integer", Self::Integer),
        ("text", Self::Text),
        ("time", Self::Time),
        ("uuid", Self::Uuid),
    ];

    /// What a rule takes such a value to be.
    pub fn as_kind(self) -> Kind {
        match self {
            Self::Boolean => Kind::Boolean,
            Self::Integer => Kind::Integer,
            Self::Text | Self::Uuid => Kind::Text,
            Self::Time => Kind::Time,
        }
    }
}

impl Column {
    /// The value that the column has for an id, if it can have that id. `017` is no integer's id.
    pub fn value_of_id(&self, id: &str) -> Option<Constant> {
        match self.kind {
            Some(ColumnKind::Integer) => {
                id.parse().ok().filter(|number: &i64| number.to_string() == id).map(Constant::Integer)
            }
            Some(ColumnKind::Uuid) => {
                let is_usual = uuid::Uuid::try_parse(id).is_ok_and(|uuid| uuid.to_string() == id);
                is_usual.then(|| Constant::Text(id.into()))
            }
            _ => Some(Constant::Text(id.into())),
        }
    }

    fn parse(description: Value, path: &str, dialect: Dialect) -> Result<Self, Invalid> {
        let checked = |name: String, member: &str| {
            let cause = format!(
                "`{path}{member}` is {}, which is no plain or quoted name like docs.owner_id",
                quoted(&name)
            );
            if dialect.is_name(&name) { Ok(name) } else { Err(Invalid(cause)) }
        };
        if let Value::String(name) = description {
            return Ok(Self { name: checked(name, "")?, ..Self::default() });
        }
        let members = Object::new(description, path)?.into_map();
        check_members(&members, &["column", "type", "kind", "table", "key"])
            .map_err(|cause| Invalid(format!("in `{path}`, {cause}")))?;
        let mut object = Object::new(members.into(), path)?;
        let name = checked(object.required_string("column")?, ".column")?;
        let entity_type = object.string("type")?;
        let kind = object.string("kind")?.map(|given| {
            let known = ColumnKind::NAMES.into_iter().find(|(name, _)| *name == given).map(|(_, kind)| kind);
            known.ok_or_else(|| object.invalid("kind", "must be boolean, integer, text, time or uuid"))
        });
        let kind = kind.transpose()?;
        let list = match (object.string("table")?, object.string("key")?) {
            (None, None) => None,
            (Some(table), Some(key)) => {
                Some(ListTable { table: checked(table, ".table")?, key: checked(key, ".key")? })
            }
            _ => return Err(Invalid(format!("in `{path}`, `table` and `key` go together"))),
        };
        Ok(Self { key: String::new(), name, entity_type, kind, list })
    }
}

impl ListTable {
    /// Fails if, in a subquery on this table, the owner's `id` could mean one of this table's own columns.
    fn check_owner(&self, id: &str) -> Result<(), Invalid> {
        let plain = |part: &str| part.trim_matches(['"', '`']).to_lowercase();
        let owner = id.rsplit('.').nth(1).map(plain);
        if owner.is_some() && owner != self.table.rsplit('.').next().map(plain) {
            return Ok(());
        }
        Err(Invalid(format!(
            "`sql.columns.id` must name its table, as in docs.id, and that must differ from a list's table, like {}",
            quoted(&self.table)
        )))
    }
}

impl Columns {
    /// Reads `sql.columns`.
    pub fn parse(type_name: &str, described: Map<String, Value>, dialect: Dialect) -> Result<Self, Invalid> {
        let mut by_attribute = BTreeMap::<_, Vec<_>>::new();
        for (attribute, description) in described {
            let path = format!("sql.columns.{}", attribute.escape_debug());
            let all = if let Value::Array(all) = description { all } else { vec![description] };
            let columns = all.into_iter().map(|one| Column::parse(one, &path, dialect));
            by_attribute.insert(attribute, columns.collect::<Result<_, _>>()?);
        }
        let Some(id) = by_attribute.get(ID).and_then(|columns| columns.first()) else {
            return Err(Invalid("`sql.columns.id` is required".into()));
        };
        for list in by_attribute.values().flatten().filter_map(|column| column.list.as_ref()) {
            list.check_owner(&id.name)?;
        }
        Self::checked(type_name, by_attribute, true)
    }

    /// Reads `references`, which gives an attribute's type as "user", or as ["user"] for a list of them.
    pub fn of_references(type_name: &str, references: Map<String, Value>) -> Result<Self, Invalid> {
        let mut by_attribute = BTreeMap::from([(ID.to_owned(), vec![Column::default()])]);
        for (attribute, referred) in references {
            let list = referred.is_array().then(ListTable::default);
            let types = if let Value::Array(types) = referred { types } else { vec![referred] };
            let column = |name: &Value| {
                Some(Column {
                    entity_type: Some(name.as_str()?.into()),
                    list: list.clone(),
                    ..Column::default()
                })
            };
            let cause = || {
                format!(
                    r#"{} in `references` must be a type like "user", or ["user"] for a list"#,
                    quoted(&attribute)
                )
            };
            let columns = types.iter().map(column).collect::<Option<_>>().ok_or_else(|| Invalid(cause()))?;
            by_attribute.insert(attribute, columns);
        }
        Self::checked(type_name, by_attribute, false)
    }

    fn checked(
        type_name: &str,
        mut by_attribute: BTreeMap<String, Vec<Column>>,
        is_for_sql: bool,
    ) -> Result<Self, Invalid> {
        if by_attribute.values().map(Vec::len).sum::<usize>() > MAX_COLUMNS {
            return Err(Invalid(format!("there are more than the limit of {MAX_COLUMNS} columns")));
        }
        for (attribute, columns) in &mut by_attribute {
            let fault = |cause: &str| Err(Invalid(format!("the attribute {} {cause}", quoted(attribute))));
            if attribute == ID {
                match &mut columns[..] {
                    [Column { entity_type: entity_type @ None, list: None, .. }] => {
                        *entity_type = Some(type_name.into())
                    }
                    _ => return fault("takes one column, with no `type` and no `table`"),
                }
            }
            let types = BTreeSet::from_iter(columns.iter().filter_map(|column| column.entity_type.as_ref()));
            let has_several = columns.len() != 1;
            if has_several && (types.len() != columns.len() || types.is_empty()) {
                return fault("takes one column, or one for each of several types");
            }
            if attribute == PARENTS && types.is_empty() {
                return fault(
                    r#"needs the type of its entities, as in {"column": "docs.folder_id", "type": "folder"}"#,
                );
            }
            for column in columns {
                column.key.clone_from(attribute);
                let Some(entity_type) = &column.entity_type else { continue };
                check_name(entity_type, format_args!("the type of {}", quoted(attribute)))?;
                if matches!(column.kind, Some(ColumnKind::Boolean | ColumnKind::Time)) {
                    return fault("holds ids, so its kind must be text, integer or uuid");
                }
                if has_several {
                    column.key = format!("{attribute}.{entity_type}");
                }
            }
        }
        Ok(Self { by_attribute, is_for_sql })
    }

    pub fn of_attribute(&self, attribute: &str) -> Option<&[Column]> {
        self.by_attribute.get(attribute).map(Vec::as_slice)
    }

    pub fn by_key(&self) -> BTreeMap<&str, &Column> {
        self.by_attribute.values().flatten().map(|column| (column.key.as_str(), column)).collect()
    }

    pub fn references(&self) -> References {
        let types = |columns: &[Column]| {
            Vec::from_iter(columns.iter().filter_map(|column| column.entity_type.clone()))
        };
        let all = self.by_attribute.iter().map(|(attribute, columns)| (attribute.clone(), types(columns)));
        all.filter(|(attribute, types)| attribute != ID && !types.is_empty()).collect()
    }
}
