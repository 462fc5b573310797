//! Real sizes, and too much at once.

mod batches;
mod capacity;
mod connections;
mod groups;
mod instances;
mod link;
mod names;

use serde_json::{Value, json};

fn reference(type_name: &str, id: impl ToString) -> Value {
    json!({"type": type_name, "id": id.to_string()})
}

fn entity(type_name: &str, id: impl ToString, properties: Value) -> Value {
    json!({"type": type_name, "id": id.to_string(), "properties": properties})
}
