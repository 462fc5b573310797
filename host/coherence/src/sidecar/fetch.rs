//! What a decision asks the sidecar to fetch, and what it gets back.

use std::sync::Arc;

use attrium_model::{Entity, EntityKey, Moment};

use super::cache::CachedEntity;
use super::local::LeaseState;
use crate::index::{IndexAnswer, Page};
use crate::layout::Sets;
use crate::query::Intent;

/// What a decision needs after one round.
#[derive(Clone, Debug)]
pub struct FetchRequest {
    pub(crate) entities: Vec<Wanted>,
    /// The session under whose layout the sets are numbered.
    pub(crate) session: u64,
    /// The number of the first query asked after the decision began.
    pub(crate) first_query: u64,
    /// Whether the stored entities must come from one state of the store. If not, each may share an earlier query,
    /// in the hope that its reply subscribes.
    pub(crate) is_together: bool,
}

impl FetchRequest {
    /// How many entities it names.
    pub fn entities(&self) -> usize {
        self.entities.len()
    }
}

/// What a decision needs of one entity.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    pub key: EntityKey,
    pub sets: Sets,
    pub intent: Intent,
}

/// The result of a fetch, for the decision's view to accept.
#[derive(Clone, Debug, Default)]
pub struct Fetched(pub(crate) Vec<FetchedEntity>);

#[derive(Clone, Debug)]
pub(crate) struct FetchedEntity {
    pub key: EntityKey,
    /// The copy just as the reply left it.
    pub copy: Arc<CachedEntity>,
    /// The sidecar's state just as the reply left it.
    pub state: Arc<LeaseState>,
    pub query: u64,
    pub sets: Sets,
    /// The sets whose values came with the reply.
    pub modified: Sets,
}

/// A page for a search, and the sidecar's state when it came. The page is part of the store's state at that position.
#[derive(Clone, Debug, Default)]
pub struct Listed {
    pub(crate) page: Page,
    /// The id that the next page begins after, if that is past this page's last entity.
    pub covered: Option<String>,
    pub(crate) state: Arc<LeaseState>,
    /// A time from before the page was asked for, if the driver has noted one.
    pub(crate) asked: Option<Moment>,
}

/// An answer from the index, and the sidecar's state when it came.
#[derive(Clone, Debug)]
pub struct Answered {
    pub answer: IndexAnswer,
    pub(crate) state: Arc<LeaseState>,
}

impl Answered {
    /// Makes a page of candidates into what a scan would have given. Any other answer is given back.
    pub fn into_listed(self) -> Result<Listed, IndexAnswer> {
        match self.answer {
            IndexAnswer::Candidates { page, covered } => {
                Ok(Listed { page, covered, state: self.state, asked: None })
            }
            other => Err(other),
        }
    }
}

/// One entity of a page, for a decision to read with no fetch.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub(super) entity: Entity,
    pub(super) state: Arc<LeaseState>,
    pub(super) asked: Option<Moment>,
}

impl Listed {
    /// Notes a time from before the page was asked for. Its candidates are of a moment between then and their decisions.
    #[must_use]
    pub fn asked_at(self, time: Moment) -> Self {
        Self { asked: Some(time), ..self }
    }

    /// Whether further pages follow.
    pub fn has_more(&self) -> bool {
        self.page.more
    }

    pub fn into_candidates(self) -> impl Iterator<Item = Candidate> {
        self.page.entities.into_iter().map(move |entity| Candidate {
            entity,
            state: self.state.clone(),
            asked: self.asked,
        })
    }
}

impl Candidate {
    pub fn key(&self) -> &EntityKey {
        &self.entity.key
    }
}

/// What a waiter gets.
#[derive(Clone, Debug)]
pub enum Response {
    Fetched(Fetched),
    Listed(Listed),
    Answered(Answered),
    CaughtUp,
    /// The connection ended first. Ask again in the next session.
    Lost,
    /// The authority could not read its store, or too many queries wait.
    Failed,
}
