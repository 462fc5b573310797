//! Queries on their way, and who waits for each.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use attrium_model::EntityKey;

use super::cache::{CachedEntity, EntityCache};
use super::fetch::FetchRequest;
use crate::layout::Sets;
use crate::message::{MAX_QUERIES, ProtocolError, Up, Want, digest};

/// How many queries may be sent or waiting their turn. Past it, a decision fails at once.
const MAX_WAITING: usize = 65_536;

pub enum Question {
    Sets { key: EntityKey, sets: Sets, subscribe: bool },
    List { type_name: String, after: String },
    CatchUp,
}

/// What a query about sets asked for.
pub struct SentQuery {
    pub key: EntityKey,
    pub sets: Sets,
    /// The copy whose digests were sent.
    pub offered: Option<Arc<CachedEntity>>,
}

struct Query<W> {
    question: Question,
    /// The copy whose digests were sent.
    offered: Option<Arc<CachedEntity>>,
    waiters: Vec<W>,
}

pub struct Queries<W> {
    open: BTreeMap<u64, Query<W>>,
    unsent: VecDeque<u64>,
    /// The latest open query about each entity.
    latest: HashMap<EntityKey, u64>,
}

impl<W> Default for Queries<W> {
    fn default() -> Self {
        Self { open: BTreeMap::new(), unsent: VecDeque::new(), latest: HashMap::new() }
    }
}

impl<W> Queries<W> {
    /// Whether so few queries are open that background work leaves decisions enough room.
    pub fn is_quiet(&self) -> bool {
        self.open.len() < MAX_QUERIES / 16
    }

    /// Adds the waiter to an open query that covers its request, or else gives the waiter back. The decision's view
    /// judges later whether the reply is fresh enough.
    pub fn share(&mut self, ask: &FetchRequest, waiter: W) -> Option<W> {
        let id = self.latest.get(&ask.key).filter(|&&id| id >= ask.first_query || ask.may_share_earlier);
        match id.and_then(|id| self.open.get_mut(id)) {
            Some(Query { question: Question::Sets { sets, subscribe, .. }, waiters, .. })
                if ask.sets.without(*sets).is_empty() && (*subscribe || !ask.subscribe) =>
            {
                waiters.push(waiter);
                None
            }
            _ => Some(waiter),
        }
    }

    /// Opens a query, or gives the waiter back if there are too many.
    pub fn begin(&mut self, asked: &AtomicU64, question: Question, waiter: Option<W>) -> Option<W> {
        if self.open.len() >= MAX_WAITING {
            return waiter;
        }
        let id = asked.fetch_add(1, Ordering::SeqCst);
        if let Question::Sets { key, .. } = &question {
            self.latest.insert(key.clone(), id);
        }
        self.open.insert(id, Query { question, offered: None, waiters: waiter.into_iter().collect() });
        self.unsent.push_back(id);
        None
    }

    pub fn next_to_send(&mut self, copies: &impl EntityCache) -> Option<Up> {
        if self.open.len() - self.unsent.len() >= MAX_QUERIES {
            return None;
        }
        let id = self.unsent.pop_front()?;
        let Query { question, offered, .. } = self.open.get_mut(&id)?;
        Some(match question {
            Question::List { type_name, after } => {
                Up::List { id, type_name: type_name.clone(), after: after.clone() }
            }
            Question::CatchUp => Up::CatchUp { id },
            Question::Sets { key, sets, subscribe } => {
                *offered = copies.get(key);
                let want = |set| {
                    let held = offered.as_ref().and_then(|copy| copy.slot(set)).map(|slot| &slot.held);
                    Want {
                        set,
                        held: held.map(|h| digest(&h.attributes)),
                        reads: held.map_or(0, |h| h.take_reads()),
                    }
                };
                Up::Query {
                    id,
                    key: key.clone(),
                    wants: sets.iter().map(want).collect(),
                    subscribe: *subscribe,
                }
            }
        })
    }

    pub fn sent(&self, id: u64) -> Result<SentQuery, ProtocolError> {
        match self.open.get(&id).filter(|_| self.was_sent(id)) {
            Some(Query { question: Question::Sets { key, sets, .. }, offered, .. }) => {
                Ok(SentQuery { key: key.clone(), sets: *sets, offered: offered.clone() })
            }
            _ => Err(ProtocolError("a reply answers no query")),
        }
    }

    /// Closes a query, and returns those who waited for it.
    pub fn finish(&mut self, id: u64) -> Result<Vec<W>, ProtocolError> {
        let query = if self.was_sent(id) { self.open.remove(&id) } else { None };
        let query = query.ok_or(ProtocolError("an answer has no question"))?;
        if let Question::Sets { key, .. } = &query.question
            && self.latest.get(key) == Some(&id)
        {
            self.latest.remove(key);
        }
        Ok(query.waiters)
    }

    /// Forgets every query, and returns those who waited.
    pub fn abandon(&mut self) -> impl Iterator<Item = W> + use<W> {
        std::mem::take(self).open.into_values().flat_map(|query| query.waiters)
    }

    fn was_sent(&self, id: u64) -> bool {
        self.unsent.front().is_none_or(|&first_unsent| id < first_unsent)
    }
}
