//! Reads the values, references and conditions of one kept row.

use attrium_model::json::quoted;
use attrium_model::{EntityKey, Grant};
use serde_json::Value;

use super::one_or_many::OneOrMany;
use super::record::Cell;
use super::settings::{Condition, Literal, Reference};
use super::table::{Table, TableColumn};
use super::values;

/// Why a row gives no value. It names the column, and never repeats what that holds.
pub type Cause = String;

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub table: &'a Table,
    pub key: &'a str,
    pub cells: &'a [Cell],
}

/// The values in an array of any dimensions, or a single value by itself. NULL is none.
fn flattened(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items.into_iter().flat_map(flattened).collect(),
        Value::Null => Vec::new(),
        single => vec![single],
    }
}

impl<'a> Row<'a> {
    pub fn cause(self, column: &str, what: &str) -> Cause {
        format!("{} of {} {what}", quoted(column), self.table.name)
    }

    fn cell(self, name: &str) -> Option<(&'a TableColumn, &'a Cell)> {
        let (place, column) = self.table.column(name)?;
        Some((column, self.cells.get(place)?))
    }

    /// A column and its text, or `None` for NULL.
    fn text(self, name: &str) -> Result<Option<(&'a TableColumn, &'a str)>, Cause> {
        match self.cell(name) {
            Some((column, Cell::Text(text))) => Ok(Some((column, text))),
            Some((_, Cell::Null)) => Ok(None),
            _ => Err(self.cause(name, "holds a value that is over the limit of 1 MiB, or is no UTF-8")),
        }
    }

    pub fn json(self, name: &str) -> Result<Value, Cause> {
        let Some((column, text)) = self.text(name)? else { return Ok(Value::Null) };
        values::read(text, column.arrays, &|text| column.kind.to_json(text))
            .map_err(|what| self.cause(name, what))
    }

    /// What a column adds to a list. An array adds each of its elements.
    pub fn items(self, name: &str) -> Result<Vec<Value>, Cause> {
        let value = self.json(name)?;
        Ok(if self.is_array(name) {
            flattened(value)
        } else {
            Vec::from_iter(Some(value).filter(|one| !one.is_null()))
        })
    }

    /// A column's text as a name has it, or `None` for NULL.
    pub fn name(self, name: &str) -> Result<Option<&'a str>, Cause> {
        Ok(self.text(name)?.map(|(column, text)| column.kind.trimmed(text)))
    }

    pub fn is_array(self, name: &str) -> bool {
        self.cell(name).is_some_and(|(column, _)| column.arrays > 0)
    }

    /// The entities that it refers to. As with a foreign key, a NULL in any column refers to none.
    pub fn entities(self, references: &OneOrMany<Reference>) -> Result<Vec<EntityKey>, Cause> {
        let mut entities = Vec::new();
        for Reference { column: OneOrMany(names), type_name } in &references.0 {
            for id in self.ids(names)? {
                let key = EntityKey::new(type_name, &id);
                if !EntityKey::could_exist(type_name, &id) || !Grant::can_name(&key) {
                    return Err(self.cause(&names.join(", "), "holds an id that is empty or too long"));
                }
                entities.push(key);
            }
        }
        Ok(entities)
    }

    /// The one entity that it refers to, if any.
    pub fn entity(self, references: &OneOrMany<Reference>) -> Result<Option<EntityKey>, Cause> {
        let mut entities = self.entities(references)?;
        if entities.len() > 1 {
            let names = Vec::from_iter(references.0.iter().flat_map(|one| &one.column.0).map(String::as_str));
            return Err(self.cause(&names.join(", "), "name several entities, where one belongs"));
        }
        Ok(entities.pop())
    }

    fn ids(self, names: &[String]) -> Result<Vec<String>, Cause> {
        for name in names {
            let Some((column, text)) = self.text(name)? else { return Ok(Vec::new()) };
            if column.arrays > 0 {
                let ids = values::read(text, column.arrays, &|id| Ok(column.kind.trimmed(id).into()));
                let ids = flattened(ids.map_err(|what| self.cause(name, what))?);
                return Ok(ids.iter().filter_map(Value::as_str).map(Into::into).collect());
            }
        }
        Ok(Vec::from_iter(self.table.id_in(names, self.cells)))
    }

    /// Whether its column `deleted` is neither NULL nor false.
    pub fn is_deleted(self) -> bool {
        let is_set = |name: &String| !matches!(self.json(name), Ok(Value::Null | Value::Bool(false)));
        self.table.settings.deleted.as_ref().is_some_and(is_set)
    }

    /// Whether it passes `where`. A value that has no JSON form equals nothing that a setting can say.
    pub fn passes(self) -> bool {
        self.table.settings.conditions.iter().all(|(name, condition)| match condition {
            Condition::Null { null } => matches!(self.text(name), Ok(None)) == *null,
            Condition::OneOf(literals) => {
                let Ok(value) = self.json(name) else { return false };
                literals.0.iter().any(|literal| match literal {
                    Literal::Boolean(truth) => value == *truth,
                    Literal::Integer(number) => value == *number,
                    Literal::Text(text) => value == **text,
                })
            }
        })
    }
}
