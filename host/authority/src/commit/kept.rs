//! What a write leaves for the imports that must not undo it. Each applies these on top of its own work.
//!
//! While an import runs, they are kept in the store as JSON.

use attrium_model::{Attributes, EntityKey};
use attrium_transport::Error;
use serde::{Deserialize, Serialize};

use super::change::Change;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeptChange {
    /// A change, and when it was made, in milliseconds since 1970. The time says which values had expired by then.
    Made { change: Change, at: i64 },
    /// Changes that cannot be made again, since a later write has replaced some of what they made. An import can
    /// leave the rest standing only by not altering the entity.
    Overtaken,
}

impl KeptChange {
    /// The attributes after the change. For both `old` and the result, `None` means that there is no entity.
    pub fn apply(&self, key: &EntityKey, old: Option<Attributes>) -> Result<Option<Attributes>, Error> {
        match self {
            Self::Made { change, at } => change.apply(key, old.as_ref(), *at),
            Self::Overtaken => Ok(old),
        }
    }

    /// Checks changes that were made to an entity some time ago. They can be applied on top of an import only if they
    /// would leave the `stored` entity as it is. Otherwise they could undo a write that has followed them.
    pub(super) fn unless_overtaken(
        changes: Vec<Self>,
        key: &EntityKey,
        stored: Option<&Attributes>,
    ) -> Vec<Self> {
        let again = changes.iter().try_fold(stored.cloned(), |old, change| change.apply(key, old));
        if again.is_ok_and(|again| again.as_ref() == stored) { changes } else { vec![Self::Overtaken] }
    }
}
