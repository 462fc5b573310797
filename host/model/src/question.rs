//! What a sidecar asks of the store's index, for a search or a plan.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::entity_key::EntityKey;
use crate::filter::Filter;
use crate::grant::{Side, Template};

/// How many entities and grants one question may go through.
pub const MAX_VISITED: usize = 100_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IndexQuestion {
    /// Which of the request's entities is sought.
    pub open: Side,
    /// The other entity, and then the groups that it is in.
    pub parties: Vec<EntityKey>,
    /// Every template of the policies.
    pub templates: Vec<Template>,
    /// By type, the attributes whose stored values do not count, since the request gives others.
    pub overridden: BTreeMap<String, BTreeSet<String>>,
    /// By type, the attributes that the asker masks, though the authority may not.
    pub masked: BTreeMap<String, BTreeSet<String>>,
    pub wanted: Wanted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Wanted {
    /// The next entities of the type that is sought, in the order of their ids. They include all of which the filter is true.
    Candidates { filter: Filter, after: String, limit: usize },
    /// The exact members of some sets, with some entities as they were at that moment.
    Members {
        sets: Vec<EntitySet>,
        entities: Vec<EntityKey>,
        /// The time by which to judge expiries, in milliseconds since 1970.
        time: i64,
    },
}

/// The entities of a type that pass a test. The test is `Granted`, or `Within` or `Misplaced` with no path.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EntitySet {
    pub type_name: String,
    pub test: Filter,
}
