//! Queries on their way, and who waits for each.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use attrium_model::EntityKey;

use super::{Ask, Copies, Copy};
use crate::{Garbled, MAX_QUERIES, Sets, Up, Want, digest};

/// How many queries may be sent or waiting their turn. Past it, a decision fails at once.
const MAX_WAITING: usize = 65_536;

pub enum Question {
    Sets { key: EntityKey, sets: Sets, subscribe: bool },
    List { type_name: String, after: String },
    CatchUp,
}

struct Query<W> {
    question: Question,
    /// The copy whose digests were sent.
    offered: Option<Arc<Copy>>,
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
    /// Whether work that nobody waits for would leave decisions enough room.
    pub fn is_quiet(&self) -> bool {
        self.open.len() < MAX_QUERIES / 16
    }

    /// Adds the waiter to an open query if one will do, and otherwise gives it back. Whether it may
    /// use the reply is for [`super::View::accept`] to say.
    pub fn share(&mut self, ask: &Ask, waiter: W) -> Option<W> {
        let id = self.latest.get(&ask.key).filter(|&&id| id >= ask.ticket || ask.patient);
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

    pub fn next_to_send(&mut self, copies: &impl Copies) -> Option<Up> {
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

    /// What a query asked for, and the copy that it offered.
    pub fn asked(&self, id: u64) -> Result<(EntityKey, Sets, Option<Arc<Copy>>), Garbled> {
        match self.open.get(&id).filter(|_| self.was_sent(id)) {
            Some(Query { question: Question::Sets { key, sets, .. }, offered, .. }) => {
                Ok((key.clone(), *sets, offered.clone()))
            }
            _ => Err(Garbled("a reply answers no query")),
        }
    }

    pub fn finish(&mut self, id: u64) -> Result<Vec<W>, Garbled> {
        let query = self.was_sent(id).then(|| self.open.remove(&id)).flatten();
        let query = query.ok_or(Garbled("an answer has no question"))?;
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
