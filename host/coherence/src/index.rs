//! Questions for the store's index, and their answers, as they travel between a sidecar and its authority.

use attrium_model::Entity;
use serde::{Deserialize, Serialize};

use crate::access::Scope;

/// The limit on a question's JSON.
pub const MAX_QUESTION_BYTES: usize = 1 << 20;

/// Some entities of one type, in the order of their ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub entities: Vec<Entity>,
    /// Whether others follow.
    pub more: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexRequest {
    /// The type of the entities that are sought.
    pub type_name: String,
    /// What the answer may rest on, or `None` for everything. Each server on the way narrows it to the asker's own.
    pub scope: Option<Scope>,
    /// An [`attrium_model::question::IndexQuestion`]. It is JSON, whose reader has a limit on nesting.
    pub question: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexAnswer {
    Candidates {
        /// It may be empty, though others follow.
        page: Page,
        /// The id that the next page begins after, if that is past this page's last entity.
        covered: Option<String>,
    },
    Members {
        /// The version of the store that all of this is from.
        version: u64,
        /// The ids in each set, or `None` for a set of all entities.
        sets: Vec<Option<Vec<String>>>,
        entities: Vec<Entity>,
    },
    Unanswered(Unanswered),
}

/// Why the index cannot answer a question.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unanswered {
    pub obstacle: Obstacle,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    /// The answer rests on a value that the asker may not see.
    Withheld,
    /// It rests on a value that is not in the store, or the index has nothing to go by.
    Unindexed,
    /// It is past a limit.
    Limit,
    /// A server on the way speaks the first protocol.
    OldServer,
}

impl Unanswered {
    pub fn new(obstacle: Obstacle, message: impl ToString) -> Self {
        Self { obstacle, message: message.to_string() }
    }
}

impl IndexAnswer {
    /// The entities whose attributes it shows.
    pub fn entities(&self) -> &[Entity] {
        match self {
            Self::Candidates { page: Page { entities, .. }, .. } | Self::Members { entities, .. } => entities,
            Self::Unanswered(_) => &[],
        }
    }

    pub(crate) fn entities_mut(&mut self) -> &mut [Entity] {
        match self {
            Self::Candidates { page: Page { entities, .. }, .. } | Self::Members { entities, .. } => entities,
            Self::Unanswered(_) => &mut [],
        }
    }

    /// The latest write that it shows.
    pub(crate) fn version(&self) -> u64 {
        match self {
            Self::Members { version, .. } => *version,
            _ => self.entities().iter().map(|entity| entity.version).max().unwrap_or(0),
        }
    }
}

impl From<Page> for IndexAnswer {
    fn from(page: Page) -> Self {
        Self::Candidates { page, covered: None }
    }
}
