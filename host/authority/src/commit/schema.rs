//! Checks an application's writes against the project's schema.

use attrium_model::{Attributes, EntityKey, Invalid, Schema, reserved};
use attrium_system::clock::Pace;
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::Value;

use super::change::Change;
use crate::metrics;

pub struct SchemaCheck {
    pub schema: Schema,
    /// Whether a write that does not fit is refused. If not, it is made, and logged as a warning.
    pub refuses: bool,
}

impl SchemaCheck {
    /// Checks what a change names, and nothing else that the entity has. So data from before the schema holds up no
    /// revocation, and can always be removed.
    pub(crate) fn check(
        &self,
        key: &EntityKey,
        change: &Change,
        old: Option<&Attributes>,
        new: Option<&Attributes>,
    ) -> Result<(), Error> {
        let Err(Invalid(cause)) = self.find_misfit(key, change, old, new) else { return Ok(()) };
        metrics::count_misfit(self.refuses);
        if self.refuses {
            return Err(Error::new(StatusCode::UNPROCESSABLE_ENTITY, cause));
        }
        static LOG: Pace = Pace::new();
        if LOG.is_due() {
            tracing::warn!("a write does not fit the schema, and `writes.schema` lets it pass: {cause}");
        }
        Ok(())
    }

    fn find_misfit(
        &self,
        key: &EntityKey,
        change: &Change,
        old: Option<&Attributes>,
        new: Option<&Attributes>,
    ) -> Result<(), Invalid> {
        if reserved::is_reserved(key.type_name()) {
            return Ok(());
        }
        // A deletion of a misspelt type finds nothing, and revokes nothing.
        if old.is_none() {
            self.schema.check_key(key)?;
        }
        for name in change.names() {
            let was_there = old.is_some_and(|old| old.get(name).is_some());
            let value = match change {
                Change::Patch(patch) if patch.lists().contains(name) => {
                    patch.add.get(name).cloned().map(Value::Array)
                }
                _ => new.and_then(|new| new.get(name)).and_then(|new| serde_json::from_str(&new.json).ok()),
            };
            if value.is_some() || !was_there {
                self.schema.check_attribute(key, name, value.as_ref())?;
            }
            // A removal of "ann" from a list of entities would find nothing either.
            if let Change::Patch(patch) = change
                && let Some(removed) = patch.remove.get(name)
                && old.and_then(|old| old.get(name)) == new.and_then(|new| new.get(name))
            {
                self.schema.check_attribute(key, name, Some(&removed.clone().into()))?;
            }
        }
        Ok(())
    }
}
