//! What a decision asks the sidecar to fetch, and what it gets back.

use std::sync::Arc;

use attrium_model::EntityKey;

use super::cache::CachedEntity;
use crate::layout::Sets;
use crate::message::Page;

/// What a decision needs of one entity.
#[derive(Clone, Debug)]
pub struct FetchRequest {
    pub key: EntityKey,
    pub(super) sets: Sets,
    /// The session under whose layout the sets are numbered.
    pub(super) session: u64,
    /// The number of the first query asked after the decision began.
    pub(super) first_query: u64,
    /// Whether an earlier query is worth waiting for, in the hope that its reply subscribes.
    pub(super) may_share_earlier: bool,
    /// Whether the reply must subscribe, whatever the predictor says.
    pub(super) subscribe: bool,
}

impl FetchRequest {
    pub(crate) fn subscribing(key: EntityKey, sets: Sets, session: u64) -> Self {
        Self { key, sets, session, first_query: 0, may_share_earlier: true, subscribe: true }
    }
}

/// The result of a fetch, for the decision's view to accept.
#[derive(Clone, Debug)]
pub struct Fetched {
    pub(super) key: EntityKey,
    /// The copy just as the reply left it.
    pub(crate) copy: Arc<CachedEntity>,
    pub(super) query: u64,
    pub(super) sets: Sets,
    /// The sets whose values came with the reply.
    pub(super) modified: Sets,
}

/// What a waiter gets.
#[derive(Clone, Debug)]
pub enum Response {
    Fetched(Fetched),
    Page(Page),
    CaughtUp,
    /// The connection ended first. Ask again in the next session.
    Lost,
    /// The authority could not read its store, or too many queries wait.
    Failed,
}
