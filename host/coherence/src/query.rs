//! A sidecar's queries, as the authority keeps them until they are answered.

use attrium_model::EntityKey;

use crate::ids::SessionId;
use crate::layout::Sets;
use crate::message::{Protocol, ProtocolError, Up, Want};

/// Queries that are answered together, from one state of the store.
pub struct QueryUnit {
    pub session: SessionId,
    pub queries: Vec<Query>,
}

pub struct Query {
    pub id: u64,
    pub key: EntityKey,
    pub wants: Vec<Want>,
    pub intent: Intent,
}

/// Why sets are asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    /// The reply must subscribe, whatever the predictor says.
    Subscribe,
    /// The decision has been given them before, and must know that they still hold.
    Confirm,
}

impl Query {
    pub fn from_message(message: Up) -> Result<Self, ProtocolError> {
        let query = match message {
            Up::Query { id, key, wants, subscribe: true } => {
                Self { id, key, wants, intent: Intent::Subscribe }
            }
            Up::Query { id, key, wants, subscribe: false } => Self { id, key, wants, intent: Intent::Read },
            Up::Confirm { id, key, wants } => Self { id, key, wants, intent: Intent::Confirm },
            _ => return Err(ProtocolError("a unit has a message that is no query")),
        };
        if query.wants.len() > Sets::MAX || query.wants.iter().any(|want| usize::from(want.set) >= Sets::MAX)
        {
            return Err(ProtocolError("a query names too many sets"));
        }
        Ok(query)
    }

    /// The first protocol has no confirmations, so there one goes as a plain query.
    pub fn into_message(self, protocol: Protocol) -> Up {
        let Self { id, key, wants, intent } = self;
        match intent {
            Intent::Confirm if protocol != Protocol::V1 => Up::Confirm { id, key, wants },
            _ => Up::Query { id, key, wants, subscribe: intent == Intent::Subscribe },
        }
    }

    pub fn sets(&self) -> Sets {
        self.wants.iter().map(|want| want.set).collect()
    }
}
