//! Reads a Cedar schema, so that an authority can check writes against it.
//!
//! It is a component because the host cannot link cedar-policy: that turns on serde_json's `preserve_order`, and the
//! store's one spelling of each value rests on sorted keys.

use cedar_policy_core::extensions::Extensions;
use cedar_policy_core::validator::types::{AttributeType, Attributes, EntityKind, Type};
use cedar_policy_core::validator::{ValidatorEntityType, ValidatorEntityTypeKind, ValidatorSchema};
use miette::Diagnostic;
use serde_json::{Value, json};

wit_bindgen::generate!({ path: "src/reader.wit", world: "reader" });

pub struct Reader;

impl Guest for Reader {
    fn read(text: String) -> Result<String, Problem> {
        let (schema, _) = ValidatorSchema::from_cedarschema_str(&text, Extensions::all_available())
            .map_err(|error| problem(&error))?;
        let types = schema
            .entity_types()
            .map(|declared| (declared.name().to_string(), entity_type(&schema, declared)));
        Ok(Value::from_iter(types).to_string())
    }
}

fn problem(error: &dyn Diagnostic) -> Problem {
    let label = error.labels().and_then(|mut labels| labels.next());
    let narrow = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
    Problem {
        message: error.to_string(),
        offset: label.as_ref().map_or(0, |label| narrow(label.offset())),
        length: label.as_ref().map_or(0, |label| narrow(label.len())),
    }
}

fn entity_type(schema: &ValidatorSchema, declared: &ValidatorEntityType) -> Value {
    let ancestors = schema.entity_types().filter(|other| other.has_descendant_entity_type(declared.name()));
    let ids = match &declared.kind {
        ValidatorEntityTypeKind::Enum(ids) => Some(Vec::from_iter(ids.iter().map(AsRef::<str>::as_ref))),
        _ => None,
    };
    json!({
        "attributes": members(declared.attributes()),
        "parents": Value::from_iter(ancestors.map(|ancestor| ancestor.name().to_string())),
        "tags": declared.tag_type().map(value_type),
        "ids": ids,
    })
}

fn members(attributes: &Attributes) -> Value {
    let member = |(name, declared): (&_, &AttributeType)| {
        (
            ToString::to_string(name),
            json!({"type": value_type(&declared.attr_type), "required": declared.is_required}),
        )
    };
    attributes.iter().map(member).collect()
}

fn value_type(declared: &Type) -> Value {
    match declared {
        Type::Bool(_) => json!("boolean"),
        Type::Long => json!("integer"),
        Type::String => json!("text"),
        Type::Set { element_type } => {
            json!({"set": element_type.as_deref().map_or(json!("any"), value_type)})
        }
        Type::Record { attrs, .. } => json!({"record": members(attrs)}),
        Type::Entity(EntityKind::Entity(types)) => {
            types.get_single_entity().map_or(json!("any"), |name| json!({"entity": name.to_string()}))
        }
        Type::ExtensionType { name } => json!({"extension": name.to_string()}),
        Type::Entity(EntityKind::AnyEntity) | Type::Never => json!("any"),
    }
}

// In a native build the export would be a C symbol, and take the place of the C library's `read`.
#[cfg(target_family = "wasm")]
export!(Reader);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn types_are_described_with_their_namespaces_and_ancestors() {
        let text = r#"namespace App {
            entity Org; entity Team in [Org]; entity Level enum ["low"];
            entity User in [Team] { teams?: Set<Team>, home: { at: ipaddr } } tags Long;
        }"#;
        let described: Value = serde_json::from_str(&Reader::read(text.into()).unwrap()).unwrap();
        let user = &described["App::User"];
        assert_eq!(
            user["attributes"]["teams"],
            json!({"type": {"set": {"entity": "App::Team"}}, "required": false})
        );
        assert_eq!(
            user["attributes"]["home"]["type"]["record"]["at"]["type"],
            json!({"extension": "ipaddr"})
        );
        assert_eq!((user["parents"].as_array().unwrap().len(), &user["tags"]), (2, &json!("integer")));
        assert_eq!(described["App::Level"]["ids"], json!(["low"]));
    }

    #[test]
    fn a_fault_has_its_place() {
        assert_eq!(Reader::read("entity User; entity ;".into()).unwrap_err().offset, 20);
    }
}
