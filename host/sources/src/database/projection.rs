//! Works out an entity or a grant from its rows. What a row cannot give is stored as unknown, and so denies.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use attrium_model::json::quoted;
use attrium_model::reserved::{GRANT_TYPE, UNMAPPED};
use attrium_model::source::{unknown_attribute, unknown_cause};
use attrium_model::{Attribute, Attributes, EntityKey, Grant, MAX_ENTITY_BYTES, PARENTS, check_name, time};
use serde_json::{Map, Value};

use super::one_or_many::OneOrMany;
use super::record::{MAX_RECORD_BYTES, Record};
use super::row::{Cause, Row};
use super::settings::{GrantSettings, ListItem, Reference, TemplateChoice};
use super::table::Table;

/// How many faults are reported of one entity.
const MAX_FAULTS: usize = 10;

#[derive(Default)]
pub struct Projection {
    /// What the source gives, or `None` if no row counts.
    pub attributes: Option<Attributes>,
    /// For a share that cannot be mapped: its denying grants after the first.
    pub further_grants: Vec<Attributes>,
    /// Says which rows cannot be mapped, and why.
    pub faults: Vec<String>,
}

/// The values of one entity, as its rows are read.
#[derive(Default)]
struct Values<'a> {
    single: BTreeMap<&'a str, Value>,
    lists: BTreeMap<&'a str, Vec<Value>>,
    unknown: BTreeMap<&'a str, Cause>,
    faults: Vec<String>,
}

fn fault(row: Row, cause: &str) -> String {
    format!("in the row {}, {cause}", quoted(row.key))
}

/// `entity` is `None` for a row that names none. `room` is how many bytes other writers have left in the entity.
pub fn project(tables: &[Table], entity: Option<&EntityKey>, record: &Record, room: usize) -> Projection {
    let rows =
        record.rows().filter_map(|(place, key, cells)| Some(Row { table: tables.get(place)?, key, cells }));
    let (rows, left_out): (Vec<Row>, Vec<Row>) = rows.partition(|row| row.passes() && !row.is_deleted());
    let has_main = |rows: &[Row]| rows.iter().any(|row| row.table.is_main);
    if (has_main(&left_out) && !has_main(&rows)) || (rows.is_empty() && record.overflowed().is_empty()) {
        return Projection::default();
    }
    let Some(entity) = entity else {
        let no_id = |row: Row| {
            fault(row, &row.cause(&row.table.id.join(", "), "is NULL, empty or too long for an id"))
        };
        return Projection { faults: rows.into_iter().map(no_id).collect(), ..Projection::default() };
    };
    if entity.type_name() == GRANT_TYPE {
        let of_row = |row: &Row| Some(grant(*row, row.table.settings.grant.as_ref()?));
        return rows.first().and_then(of_row).unwrap_or_default();
    }

    let mut values = Values::default();
    for table in tables.iter().filter(|table| table.settings.type_name() == Some(entity.type_name())) {
        values.lists.extend(table.settings.lists.keys().map(|name| (&**name, Vec::new())));
        if record.overflowed().contains(&table.place) {
            let limit = MAX_RECORD_BYTES >> 20;
            let cause = format!("its rows in {} have been over the limit of {limit} MiB", table.name);
            values.faults.push(format!("{cause}; take a new snapshot once they are fewer"));
            values.unknown.extend(table.settings.names().map(|name| (name, cause.clone())));
        }
    }
    for row in rows {
        values.add_row(row);
    }
    values.finish(room)
}

impl<'a> Values<'a> {
    fn add_row(&mut self, row: Row<'a>) {
        let settings = &row.table.settings;
        let listed =
            |references| Ok(Vec::from_iter(row.entities(references)?.iter().map(EntityKey::to_json)));
        for (name, column) in settings.attributes() {
            self.set(row, name, row.json(column));
        }
        for (name, references) in &settings.references {
            let is_list =
                references.0.iter().flat_map(|one| &one.column.0).any(|column| row.is_array(column));
            let value = if is_list {
                listed(references).map(Value::from)
            } else {
                row.entity(references).map(|entity| entity.as_ref().map(EntityKey::to_json).into())
            };
            self.set(row, name, value);
        }
        for (name, item) in &settings.lists {
            match item {
                ListItem::Value(column) => self.extend(row, name, row.items(column)),
                ListItem::Entities(references) => self.extend(row, name, listed(references)),
            }
        }
        if let Some(references) = &settings.parents {
            self.extend(row, PARENTS, listed(references));
        }
    }

    fn set(&mut self, row: Row, name: &'a str, value: Result<Value, Cause>) {
        match (value, self.single.entry(name)) {
            (Ok(value), Entry::Vacant(place)) => {
                place.insert(value);
            }
            (Ok(value), Entry::Occupied(other)) if value == *other.get() => {}
            (Ok(_), Entry::Occupied(_)) => {
                let cause = format!(
                    "a row of {} and another with the same id differ in {}",
                    row.table.name,
                    quoted(name)
                );
                self.fail(row, name, cause);
            }
            (Err(cause), _) => self.fail(row, name, cause),
        }
    }

    fn extend(&mut self, row: Row, name: &'a str, items: Result<Vec<Value>, Cause>) {
        match items {
            Ok(items) if items.is_empty() => {}
            Ok(items) => self.lists.entry(name).or_default().extend(items),
            Err(cause) => self.fail(row, name, cause),
        }
    }

    fn fail(&mut self, row: Row, name: &'a str, cause: Cause) {
        if self.faults.len() < MAX_FAULTS {
            self.faults.push(fault(row, &cause));
        }
        self.unknown.entry(name).or_insert(cause);
    }

    fn finish(self, room: usize) -> Projection {
        let Self { single, lists, unknown, mut faults } = self;
        let lists = lists.into_iter().map(|(name, items)| (name, as_set(items)));
        let mut attributes =
            Vec::from_iter(unknown.iter().map(|(name, cause)| unknown_attribute(name, cause)));
        let mut give_up = |name: &str, cause: &str| {
            faults.push(format!("{} is unknown: {cause}", quoted(name)));
            unknown_attribute(name, cause)
        };
        for (name, value) in single.into_iter().chain(lists).filter(|(name, _)| !unknown.contains_key(name)) {
            match Attributes::from_properties(Map::from_iter([(name.into(), value)])) {
                Ok(checked) if checked.iter().any(|one| unknown_cause(&one.json).is_some()) => {
                    attributes
                        .push(give_up(name, "its value has the form that Attrium keeps for unknown ones"));
                }
                Ok(checked) => attributes.extend(checked.iter().cloned()),
                Err(invalid) => attributes.push(give_up(name, &invalid.0)),
            }
        }
        let size = |attribute: &Attribute| attribute.name.len() + attribute.json.len();
        let mut total: usize = attributes.iter().map(size).sum();
        attributes.sort_by_key(|attribute| std::cmp::Reverse(size(attribute)));
        for largest in attributes.iter_mut() {
            if total <= room {
                break;
            }
            total -= size(largest);
            *largest = give_up(
                &largest.name,
                &format!("the entity is over the limit of {} MiB", MAX_ENTITY_BYTES >> 20),
            );
            total += size(largest);
        }
        Projection { attributes: Some(attributes.into_iter().collect()), further_grants: Vec::new(), faults }
    }
}

/// A list in one order and with no repeats, whatever the order of its rows was.
fn as_set(mut items: Vec<Value>) -> Value {
    items.sort_by_cached_key(|item| (item.as_i64(), item.to_string()));
    items.dedup();
    items.into()
}

fn template(row: Row, choice: &TemplateChoice) -> Result<String, Cause> {
    let (column, names) = match choice {
        TemplateChoice::Fixed(name) => return Ok(name.clone()),
        TemplateChoice::ByColumn { column, names } => (column, names),
    };
    let value = match row.json(column)? {
        Value::Bool(truth) => truth.to_string(),
        _ => row.name(column)?.ok_or_else(|| row.cause(column, "is NULL, where a template belongs"))?.into(),
    };
    match names {
        Some(names) => names
            .get(&value)
            .cloned()
            .ok_or_else(|| row.cause(column, "holds a value that `names` does not list")),
        None if check_name(&value, "").is_ok() => Ok(value),
        None => Err(row.cause(column, "is empty or too long for a template's name")),
    }
}

fn expiry(row: Row, column: Option<&String>) -> Result<Option<i64>, Cause> {
    let Some(column) = column else { return Ok(None) };
    let value = row.json(column)?;
    let millis = value.as_str().and_then(time::parse_millis);
    if millis.is_none() && !value.is_null() {
        return Err(row.cause(column, "holds no time"));
    }
    Ok(millis)
}

fn grant(row: Row, settings: &GrantSettings) -> Projection {
    let (grants, faults) = match mapped_grant(row, settings) {
        Ok(grant) => (vec![grant], Vec::new()),
        Err(cause) => (denying_grants(row, settings), vec![fault(row, &cause)]),
    };
    let mut grants = grants.iter().filter_map(|grant| grant.to_attributes().ok());
    Projection { attributes: grants.next(), further_grants: grants.collect(), faults }
}

fn mapped_grant(row: Row, settings: &GrantSettings) -> Result<Grant, Cause> {
    let party = |references: &Option<OneOrMany<Reference>>| {
        references.as_ref().map_or(Ok(None), |all| row.entity(all))
    };
    let grant = Grant {
        template: template(row, &settings.template)?,
        principal: party(&settings.principal)?,
        resource: party(&settings.resource)?,
        expires: expiry(row, settings.expires.as_ref())?,
    };
    match (&grant.principal, &grant.resource) {
        (_, None) if settings.resource.is_some() => Err(format!("{} names no resource", row.table.name)),
        (None, None) => Err(format!("{} names no principal", row.table.name)),
        _ => Ok(grant),
    }
}

/// Grants that no template takes, and that so deny wherever a row which cannot be mapped might have forbidden.
fn denying_grants(row: Row, settings: &GrantSettings) -> Vec<Grant> {
    let known = |references: &Option<OneOrMany<Reference>>| {
        references.as_ref().and_then(|all| row.entities(all).ok()).unwrap_or_default()
    };
    let principals = known(&settings.principal);
    let resources = known(&settings.resource);
    let denying =
        |principal, resource| Grant { template: UNMAPPED.into(), principal, resource, expires: None };
    if resources.is_empty() {
        return principals.into_iter().map(|principal| denying(Some(principal), None)).collect();
    }
    let principal = principals.first().filter(|_| principals.len() == 1);
    resources.into_iter().map(|resource| denying(principal.cloned(), Some(resource))).collect()
}
