//! Keeps an import from ending the memberships that SCIM gave.

use attrium_model::{Attribute, Attributes, EntityKey, PARENTS};
use attrium_store::Transaction;
use attrium_transport::Error;
use serde_json::Value;

use super::error::Refusal;
use super::records::Heading;

/// If `new` lacks a SCIM group that `old` is in, returns its `parents` with that group put back.
pub async fn kept_parents(
    transaction: &mut Transaction,
    old: &Attributes,
    new: &Attributes,
) -> Result<Option<Attribute>, Error> {
    let list = |attributes: &Attributes| -> Vec<Value> {
        attributes
            .get(PARENTS)
            .and_then(|parents| serde_json::from_str(&parents.json).ok())
            .unwrap_or_default()
    };
    let given = list(new);
    let mut kept = Vec::new();
    for parent in list(old).into_iter().filter(|parent| !given.contains(parent)) {
        let [type_name, id] =
            ["type", "id"].map(|name| parent.get(name).and_then(Value::as_str).unwrap_or_default());
        let groups = Heading::Entity(&EntityKey::new(type_name, id)).list(transaction).await;
        let groups = groups.map_err(Refusal::into_error)?;
        if !groups.is_empty() {
            kept.push(parent);
        }
    }
    Ok((!kept.is_empty()).then(|| Attribute {
        name: PARENTS.into(),
        json: Value::from_iter(given.into_iter().chain(kept)).to_string().into(),
        expires: new.get(PARENTS).or(old.get(PARENTS)).and_then(|parents| parents.expires),
    }))
}
