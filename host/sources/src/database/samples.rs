//! Values like those that a table gives, for a check against the project's schema.

use attrium_model::json::quoted;
use attrium_model::{EntityKey, Invalid, Schema};
use serde_json::{Value, json};

use super::settings::ListItem;
use super::table::Table;
use super::values::Kind;

pub struct Sample {
    type_name: String,
    name: String,
    /// Names the column and its table.
    column: String,
    /// One value for each way in which the column may be meant.
    values: Vec<Value>,
}

fn values_of(kind: Kind) -> Vec<Value> {
    match kind {
        Kind::Boolean => vec![json!(true)],
        Kind::Integer => vec![json!(1)],
        Kind::Decimal | Kind::Float => vec![json!(1), json!(1.5)],
        Kind::Time => vec![json!("2030-01-31T12:00:00Z")],
        Kind::Date => vec![json!("2030-01-31")],
        Kind::Padded | Kind::Text => ["text", "10.0.0.1", "1.5", "1h", "2030-01-31"].map(Value::from).into(),
        Kind::Json => Vec::new(),
    }
}

impl Sample {
    pub(super) fn all_of(table: &Table) -> Vec<Self> {
        let settings = &table.settings;
        let plain = settings.attributes().into_iter().map(|(name, column)| (name, column, false));
        let lists = settings.lists.iter().filter_map(|(name, item)| match item {
            ListItem::Value(column) => Some((&**name, &**column, true)),
            ListItem::Entities(_) => None,
        });
        let sample = |(name, column, is_list): (&str, &str, bool)| {
            let (_, found) = table.column(column)?;
            let mut values = values_of(found.kind);
            if is_list || found.arrays > 0 {
                values = values.into_iter().flat_map(|value| [json!([value]), json!([[value]])]).collect();
            }
            let column = format!("{} of {}", quoted(column), table.name);
            Some(Self { type_name: settings.type_name()?.into(), name: name.into(), column, values })
        };
        plain.chain(lists).filter_map(sample).collect()
    }

    /// Says why no value of the column would fit an attribute that the schema declares, if none would.
    pub fn misfit(&self, schema: &Schema) -> Option<String> {
        let key = EntityKey::new(&self.type_name, "…");
        schema.check_attribute(&key, &self.name, None).ok()?;
        let check = |value| schema.check_attribute(&key, &self.name, Some(value)).err();
        let misfits: Vec<Invalid> = self.values.iter().map(check).collect::<Option<_>>()?;
        Some(format!("the values in {} do not fit the schema: {}", self.column, misfits.first()?))
    }
}
