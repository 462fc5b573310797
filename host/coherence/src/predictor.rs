//! What the authority asks of a predictor. Whatever it answers, only cost changes.

use std::time::Duration;

use attrium_model::EntityKey;
use serde::{Deserialize, Serialize};

use crate::ids::SessionId;

/// How one sidecar's copy of one set is kept fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Strategy {
    /// Every read asks the authority.
    Validate,
    /// Reads are local until a notice comes.
    Invalidate,
    /// Reads are local, and a write sends the value.
    Push,
}

impl Strategy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Validate => "validate",
            Self::Invalidate => "invalidate",
            Self::Push => "push",
        }
    }
}

/// One attribute set of one entity.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    pub key: &'a EntityKey,
    /// The set's label, which entities of one type share.
    pub set: &'a str,
    /// The bytes of its names and values.
    pub size: usize,
}

/// Chooses strategies.
pub trait Predictor {
    /// Gives the round trip to the sidecars that the next call is about. Only a driver that measures it calls this.
    fn set_round_trip(&mut self, _round_trip: Duration) {}

    /// A sidecar asks for the item, having read its copy `reads` times since it last said.
    fn on_query(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32) -> Strategy;

    /// The item changed. Returns a strategy for each subscriber; all but `Push` send a notice.
    fn on_write(&mut self, item: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy>;

    /// A subscriber acknowledged a write, having read its copy `reads` times before it.
    fn on_ack(&mut self, item: Item<'_>, sidecar: SessionId, reads: u32);
}

/// One strategy for everything.
impl Predictor for Strategy {
    fn on_query(&mut self, _: Item<'_>, _: SessionId, _: u32) -> Strategy {
        *self
    }

    fn on_write(&mut self, _: Item<'_>, subscribers: &[SessionId]) -> Vec<Strategy> {
        vec![*self; subscribers.len()]
    }

    fn on_ack(&mut self, _: Item<'_>, _: SessionId, _: u32) {}
}
