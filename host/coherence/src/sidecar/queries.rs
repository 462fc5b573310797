//! Queries on their way, and who waits for each.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use attrium_model::{EntityKey, reserved};

use super::cache::{CachedEntity, EntityCache};
use super::fetch::{FetchRequest, Fetched, Response, Wanted};
use crate::index::IndexRequest;
use crate::message::{Frame, Protocol, ProtocolError, QUERY_WINDOW, Up, Want, digest};
use crate::query::{Intent, Query};

/// How many queries may be sent or waiting their turn. Past it, a decision fails at once.
const MAX_WAITING: usize = 65_536;
/// Queries that need not go together go in units of this many. One unit is one state of the store, which spares a
/// confirmation if its replies say `validate`. But all its replies must fit in the authority's queue at once.
const SMALL_UNIT: usize = 32;

pub enum Question {
    Sets(Wanted),
    List { type_name: String, after: String },
    Index(IndexRequest),
    CatchUp,
}

/// What a query about sets asked for.
pub struct SentQuery {
    pub wanted: Wanted,
    /// The copy whose digests were sent.
    pub offered: Option<Arc<CachedEntity>>,
}

struct OpenQuery {
    question: Question,
    /// The number of the first query of its unit.
    unit: u64,
    /// The copy whose digests were sent.
    offered: Option<Arc<CachedEntity>>,
    /// The numbers of the calls that wait for it.
    calls: Vec<u64>,
}

/// One waiter, and the answers that it has so far.
struct Call<W> {
    waiter: W,
    unanswered: usize,
    fetched: Fetched,
}

pub struct Queries<W> {
    open: BTreeMap<u64, OpenQuery>,
    calls: BTreeMap<u64, Call<W>>,
    last_call: u64,
    /// The units that wait their turn, as the numbers of their queries.
    unsent: VecDeque<Range<u64>>,
    /// How many queries are sent and unanswered.
    in_flight: usize,
    /// The latest open query about each entity.
    latest: HashMap<EntityKey, u64>,
}

impl<W> Default for Queries<W> {
    fn default() -> Self {
        Self {
            open: BTreeMap::new(),
            calls: BTreeMap::new(),
            last_call: 0,
            unsent: VecDeque::new(),
            in_flight: 0,
            latest: HashMap::new(),
        }
    }
}

impl<W> Queries<W> {
    /// Whether so few queries are open that background work leaves decisions enough room.
    pub fn is_quiet(&self) -> bool {
        self.open.len() < QUERY_WINDOW / 16
    }

    pub fn is_asking_for(&self, key: &EntityKey) -> bool {
        self.latest.contains_key(key)
    }

    pub fn has_room(&self, queries: usize) -> bool {
        queries <= Up::MAX_UNIT && self.open.len() + queries <= MAX_WAITING
    }

    /// Opens the queries that a fetch needs, beyond the open ones that it can share. The decision's view judges later
    /// whether a shared reply is fresh enough.
    pub fn fetch(&mut self, asked: &AtomicU64, protocol: Protocol, request: FetchRequest, waiter: W) {
        let FetchRequest { entities, first_query, is_together, .. } = request;
        let call = self.add_call(waiter, entities.len());
        let (origins, mut stored): (Vec<_>, Vec<_>) =
            entities.into_iter().partition(|wanted| reserved::is_origin_type(wanted.key.type_name()));
        // An origin may be slow, so its answer holds up no other.
        for wanted in self.share_each(origins, if is_together { first_query } else { 0 }, call) {
            self.open_unit(asked, [Question::Sets(wanted)], Some(call));
        }

        if is_together && stored.len() > 1 && !protocol.has_units() {
            // With no units, only subscribed copies can be known to hold together.
            for wanted in &mut stored {
                wanted.intent = Intent::Subscribe;
            }
        }
        let (unshared, unit_length) = match (is_together, protocol.has_units()) {
            (true, true) => (self.share_whole(stored, first_query, call), Up::MAX_UNIT),
            (true, false) => (self.share_each(stored, first_query, call), 1),
            (false, true) => (self.share_each(stored, 0, call), SMALL_UNIT),
            (false, false) => (self.share_each(stored, 0, call), 1),
        };
        let mut questions = unshared.into_iter().map(Question::Sets).peekable();
        while questions.peek().is_some() {
            self.open_unit(asked, questions.by_ref().take(unit_length), Some(call));
        }
    }

    /// Opens a query that shares nothing.
    pub fn begin(&mut self, asked: &AtomicU64, question: Question, waiter: Option<W>) {
        let call = waiter.map(|waiter| self.add_call(waiter, 1));
        self.open_unit(asked, [question], call);
    }

    fn add_call(&mut self, waiter: W, unanswered: usize) -> u64 {
        self.last_call += 1;
        self.calls.insert(self.last_call, Call { waiter, unanswered, fetched: Fetched::default() });
        self.last_call
    }

    /// The open query that covers what is wanted, if its number is at least `first`.
    fn covering(&mut self, wanted: &Wanted, first: u64) -> Option<&mut OpenQuery> {
        let id = self.latest.get(&wanted.key).filter(|id| **id >= first)?;
        let query = self.open.get_mut(id)?;
        let Question::Sets(asked) = &query.question else { return None };
        let covers = wanted.sets.without(asked.sets).is_empty()
            && (asked.intent == Intent::Subscribe || wanted.intent != Intent::Subscribe);
        covers.then_some(query)
    }

    /// Has a call wait for each open query that covers one of its entities, and returns the other entities.
    fn share_each(&mut self, entities: Vec<Wanted>, first: u64, call: u64) -> Vec<Wanted> {
        let mut unshared = Vec::new();
        for wanted in entities {
            match self.covering(&wanted, first) {
                Some(query) => query.calls.push(call),
                None => unshared.push(wanted),
            }
        }
        unshared
    }

    /// As [`Self::share_each`], but only if one unit covers all the entities.
    fn share_whole(&mut self, entities: Vec<Wanted>, first: u64, call: u64) -> Vec<Wanted> {
        let mut units = entities.iter().map(|wanted| self.covering(wanted, first).map(|query| query.unit));
        let is_covered = units.next().flatten().is_some_and(|unit| units.all(|other| other == Some(unit)));
        if is_covered { self.share_each(entities, first, call) } else { entities }
    }

    fn open_unit(
        &mut self,
        asked: &AtomicU64,
        questions: impl IntoIterator<Item = Question>,
        call: Option<u64>,
    ) {
        let questions = Vec::from_iter(questions);
        let count = questions.len() as u64;
        let unit = asked.fetch_add(count, Ordering::SeqCst);
        for (id, question) in (unit..).zip(questions) {
            if let Question::Sets(wanted) = &question {
                self.latest.insert(wanted.key.clone(), id);
            }
            self.open.insert(id, OpenQuery { question, unit, offered: None, calls: Vec::from_iter(call) });
        }
        self.unsent.push_back(unit..unit + count);
    }

    /// The next unit to send, if the connection has room for one.
    pub fn next_to_send(&mut self, copies: &impl EntityCache, protocol: Protocol) -> Option<Vec<Up>> {
        let unit = self.unsent.pop_front_if(|_| self.in_flight < QUERY_WINDOW)?;
        let messages =
            Vec::from_iter(self.open.range_mut(unit).map(|(id, query)| query.message(*id, copies, protocol)));
        self.in_flight += messages.len();
        Some(messages)
    }

    pub fn sent(&self, id: u64) -> Result<SentQuery, ProtocolError> {
        match self.open.get(&id).filter(|_| self.was_sent(id)) {
            Some(OpenQuery { question: Question::Sets(wanted), offered, .. }) => {
                Ok(SentQuery { wanted: wanted.clone(), offered: offered.clone() })
            }
            _ => Err(ProtocolError("a reply answers no query")),
        }
    }

    /// Closes a query, and returns the waiters who lack nothing more, each with its answer.
    pub fn finish(&mut self, id: u64, response: &Response) -> Result<Vec<(W, Response)>, ProtocolError> {
        let query = if self.was_sent(id) { self.open.remove(&id) } else { None };
        let query = query.ok_or(ProtocolError("an answer has no question"))?;
        self.in_flight -= 1;
        if let Question::Sets(wanted) = &query.question
            && self.latest.get(&wanted.key) == Some(&id)
        {
            self.latest.remove(&wanted.key);
        }
        Ok(query.calls.into_iter().filter_map(|call| self.add_response(call, response)).collect())
    }

    /// A call ends at its last reply, or at once on any other response.
    fn add_response(&mut self, number: u64, response: &Response) -> Option<(W, Response)> {
        let Response::Fetched(Fetched(entities)) = response else {
            return self.calls.remove(&number).map(|call| (call.waiter, response.clone()));
        };
        let call = self.calls.get_mut(&number)?;
        call.fetched.0.extend(entities.iter().cloned());
        call.unanswered -= 1;
        if call.unanswered > 0 {
            return None;
        }
        self.calls.remove(&number).map(|call| (call.waiter, Response::Fetched(call.fetched)))
    }

    /// Forgets every query, and returns those who waited.
    pub fn abandon(&mut self) -> impl Iterator<Item = W> + use<W> {
        std::mem::take(self).calls.into_values().map(|call| call.waiter)
    }

    fn was_sent(&self, id: u64) -> bool {
        self.unsent.front().is_none_or(|first_unsent| id < first_unsent.start)
    }
}

impl OpenQuery {
    /// Makes the message, with the digests of what the cache holds now.
    fn message(&mut self, id: u64, copies: &impl EntityCache, protocol: Protocol) -> Up {
        match &self.question {
            Question::List { type_name, after } => {
                Up::List { id, type_name: type_name.clone(), after: after.clone() }
            }
            Question::Index(request) => Up::Ask { id, request: request.clone() },
            Question::CatchUp => Up::CatchUp { id },
            Question::Sets(Wanted { key, sets, intent }) => {
                self.offered = copies.get(key);
                let want = |set| {
                    let held = self.offered.as_ref().and_then(|copy| copy.slot(set)).map(|slot| &slot.held);
                    // The predictor does not hear of a confirmation, so the reads are kept for a later report.
                    let reported = held.filter(|_| *intent != Intent::Confirm);
                    Want {
                        set,
                        held: held.map(|held| digest(&held.attributes)),
                        reads: reported.map_or(0, |held| held.take_reads()),
                    }
                };
                Query { id, key: key.clone(), wants: sets.iter().map(want).collect(), intent: *intent }
                    .into_message(protocol)
            }
        }
    }
}
