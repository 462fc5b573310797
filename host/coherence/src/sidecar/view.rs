//! One decision's view of the attributes.
//!
//! A decision runs in rounds: it reads, and [`View::finish_round`] says whether its verdict stands. Each round reads
//! at one position, so all that it is given is from one state of the store. A cached set that came after that
//! position is pending, like one that is not there. So a round that lacked nothing needs no further check.
//!
//! Between rounds the view moves on, to the position of a reply or to the sidecar's latest:
//!
//! - A subscribed set moves with it, unless a notice has ended or replaced that set.
//! - Any other set holds only at its reply's position, so each further fetch confirms it in the same unit.
//! - Once the view has lost a set, or writes have overtaken it twice, each fetch asks for all that it has read. Then
//!   only a new read needs another round, however fast the store is written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use attrium_model::reserved::FRESH;
use attrium_model::{Attribute, Attributes, Entity, EntityKey, Moment, reserved};

use super::cache::{CachedEntity, CachedList, EntityCache};
use super::fetch::{Candidate, FetchRequest, Fetched, Wanted};
use super::local::{LeaseState, Local};
use super::pin::{Outcome, Pin};
use crate::access::Withheld;
use crate::catalog::Catalog;
use crate::layout::Sets;
use crate::query::Intent;

/// How often a decision runs again from the cache alone, because what it read was replaced meanwhile.
const MAX_RERUNS: u8 = 2;

/// What a read found.
#[derive(Debug)]
pub enum Read<'a> {
    Found(Found<'a>),
    /// The attribute must be fetched first, or the sidecar has no lease.
    Pending,
    /// This sidecar may not know the value, nor whether there is one. The catalog says whose consent it needs.
    Withheld(Withheld, &'a Catalog),
}

#[derive(Debug)]
pub struct Found<'a> {
    /// `None` if it is absent. The caller must check its expiry.
    pub attribute: Option<&'a Attribute>,
    /// The attribute again, if it is a long list in the cache.
    pub list: Option<CachedList>,
    /// All attributes of its set, unless the authority has never had the name.
    pub set: Option<&'a Attributes>,
    /// The entity's version, unless the authority has never had the name.
    pub version: Option<u64>,
    /// Whether it was read without a lease, under `max_stale`.
    pub stale: bool,
    /// Whether it stays so until a notice comes.
    pub is_subscribed: bool,
}

/// A point in the messages of one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    session: u64,
    number: u64,
}

/// What to do after a round.
#[derive(Debug)]
pub enum Next {
    /// The verdict stands.
    Done,
    /// Run again.
    Again,
    /// Wait for a lease, then run again.
    Lease,
    /// Ask for this, accept the answer, then run again.
    Fetch(FetchRequest),
}

pub struct View {
    began: Moment,
    /// The number of the first query that was asked after the decision began.
    first_query: u64,
    /// The position that this round reads at, with the lease and the catalog.
    lease_state: Arc<LeaseState>,
    /// The map allocates room for eleven at its first entry, so they are boxed to keep a warm decision's memory small.
    pins: BTreeMap<EntityKey, Box<Pin>>,
    /// A time from before the state that this round reads. It is `began`, or earlier for a search's candidate.
    earliest: Moment,
    /// A search's candidate, which came whole from the authority. It holds only at the first round's position.
    given: Option<Entity>,
    /// The candidate as it was listed, once the view has left that position.
    left_behind: Option<Entity>,
    /// The state at the last reply that was accepted in this round, if any.
    replied: Option<Arc<LeaseState>>,
    lacks_lease: bool,
    must_start_over: bool,
    subscribes: bool,
    /// Whether what it fetches is kept in the cache.
    caches: bool,
    reruns: u8,
    /// Whether each fetch asks for all that has been read.
    fetches_all: bool,
    is_overtaken: bool,
}

impl View {
    /// Begins a decision. A search's candidate is read without touching the cache, at the position of its page.
    pub fn begin<C>(local: &Local<C>, now: Moment, candidate: Option<Candidate>) -> Self {
        let first_query = local.asked.load(Ordering::SeqCst);
        let latest = local.lease_state();
        let is_overtaken =
            candidate.as_ref().is_some_and(|candidate| candidate.state.session != latest.session);
        let mut earliest = now;
        let mut given = None;
        let mut left_behind = None;
        let lease_state = match candidate {
            None => latest,
            Some(Candidate { entity, .. }) if is_overtaken => {
                left_behind = Some(entity);
                latest
            }
            Some(Candidate { entity, state, asked }) => {
                given = Some(entity);
                earliest = asked.unwrap_or(now);
                // The session's later grants cover the page's position as well.
                if now < state.until { state } else { Arc::new(state.with_lease_of(&latest)) }
            }
        };
        Self {
            began: now,
            first_query,
            lease_state,
            pins: BTreeMap::new(),
            earliest,
            given,
            left_behind,
            replied: None,
            lacks_lease: false,
            must_start_over: false,
            subscribes: false,
            caches: true,
            reruns: 0,
            fetches_all: false,
            is_overtaken,
        }
    }

    /// Makes the view read subscribed sets only, so that any later write to them brings a notice.
    #[must_use]
    pub fn subscribing(self) -> Self {
        Self { subscribes: true, ..self }
    }

    /// Keeps what the view fetches out of the cache, for what is large and is read once.
    #[must_use]
    pub fn without_caching(self) -> Self {
        Self { caches: false, ..self }
    }

    pub fn began(&self) -> Moment {
        self.began
    }

    /// A time from before the state that this round reads.
    pub fn earliest(&self) -> Moment {
        self.earliest
    }

    pub fn catalog(&self) -> &Catalog {
        &self.lease_state.catalog
    }

    /// The number of the session that this round reads under, or 0 before the sidecar's first.
    pub fn session(&self) -> u64 {
        self.lease_state.session
    }

    /// How many entities the decision has touched.
    pub fn entities(&self) -> usize {
        self.pins.len()
    }

    /// A lease that ran past the decision's beginning covers every write acknowledged before it.
    fn has_lease(&self) -> bool {
        self.began < self.lease_state.until
    }

    /// Whether the decision may rely on what the catalog says of a name, and if so, whether only as `max_stale` allows.
    /// If it may not, the round is pending.
    pub fn lease_for(&mut self, key: &EntityKey, name: &str) -> Option<bool> {
        if self.has_lease() {
            return Some(false);
        }
        let max_stale = self.catalog().layout.handling_of(key.type_name(), name).max_stale;
        let session = self.lease_state.session;
        let may_be_stale =
            max_stale.is_some_and(|limit| self.lease_state.ended_within(session, limit, self.began));
        self.lacks_lease |= !may_be_stale;
        may_be_stale.then_some(true)
    }

    pub fn read<C: EntityCache>(&mut self, local: &Local<C>, key: &EntityKey, name: &str) -> Read<'_> {
        let catalog = &*self.lease_state.catalog;
        let type_name = key.type_name();
        let (set, handling) = catalog.layout.find(type_name, name);
        let consent = if reserved::is_origin_type(type_name) {
            catalog.consent(type_name, name)
        } else {
            handling.consent
        };
        let is_owned = catalog.owns(type_name, name);
        if is_owned && !catalog.access.has(type_name, name) {
            return Read::Withheld(Withheld::Scope, catalog);
        }
        if let Some(given) = self.given.as_ref().filter(|given| given.key == *key) {
            if catalog.access.lacks_consent(consent.filter(|_| is_owned), name, &given.attributes) {
                return Read::Withheld(Withheld::Consent, catalog);
            }
            return Read::Found(Found {
                attribute: given.attributes.get(name),
                list: None,
                set: Some(&given.attributes),
                version: Some(given.version),
                stale: false,
                is_subscribed: false,
            });
        }
        let stale = !self.has_lease();
        let may_be_stale = |session| {
            handling.max_stale.is_some_and(|limit| self.lease_state.ended_within(session, limit, self.began))
        };
        if stale && !may_be_stale(self.lease_state.session) {
            self.lacks_lease = true;
            return Read::Pending;
        }
        if !is_owned {
            let is_subscribed = !stale;
            return Read::Found(Found {
                attribute: None,
                list: None,
                set: None,
                version: None,
                stale,
                is_subscribed,
            });
        }

        let pin = Self::pin(&mut self.pins, &self.lease_state, local, key);
        let usable = |copy: &&Arc<CachedEntity>| {
            if stale { copy.subscribed.has(set) && may_be_stale(copy.session) } else { pin.usable.has(set) }
        };
        let Some((copy, slot)) = pin.copy.as_ref().filter(usable).and_then(|c| Some((c, c.slot(set)?)))
        else {
            pin.lacking.add(set);
            self.lacks_lease |= stale;
            return Read::Pending;
        };
        if !pin.read.with(pin.asked).has(set) {
            slot.held.reads.fetch_add(1, Ordering::Relaxed);
        }
        pin.read.add(set);
        if catalog.access.lacks_consent(consent, name, &slot.held.attributes) {
            return Read::Withheld(Withheld::Consent, catalog);
        }
        let attributes = &slot.held.attributes;
        Read::Found(Found {
            attribute: attributes.get(name),
            list: CachedList::find(&slot.held, name),
            set: Some(attributes),
            version: Some(copy.version),
            stale,
            is_subscribed: !stale && copy.subscribed.has(set),
        })
    }

    /// The position that this round reads at.
    pub fn position(&self) -> Position {
        Position { session: self.lease_state.session, number: self.lease_state.position }
    }

    /// Whether subscribed reads that were made at an `earlier` position would find the same in this round. They were of
    /// the entities that `were_read` picks.
    pub fn is_unchanged_since<C>(
        &self,
        local: &Local<C>,
        earlier: Position,
        were_read: impl Fn(&EntityKey) -> bool,
    ) -> bool {
        let state = &*self.lease_state;
        self.has_lease()
            && earlier.session == state.session
            && earlier.number <= state.position
            && (state.last_notice <= earlier.number
                || !local.notices().any_between(earlier.number, state.position, were_read))
    }

    /// The expiry of an origin's answer, if the answer may be read at `time`. Otherwise it is added to the round's
    /// fetch. An answer that the authority gave after the decision began may be read even if it has expired.
    pub fn origin_expiry<C: EntityCache>(
        &mut self,
        local: &Local<C>,
        key: &EntityKey,
        time: i64,
    ) -> Option<i64> {
        let Read::Found(Found { attribute, .. }) = self.read(local, key, FRESH) else { return None };
        let expires = attribute.and_then(|stamp| stamp.expires);
        let pin = self.pins.get_mut(key)?;
        let good = expires.filter(|expires| pin.is_answer || time < *expires);
        if good.is_none() {
            pin.lacking.add(0);
        }
        good
    }

    /// Adds an attribute to this round's fetch, if it is not at hand.
    pub fn prefetch<C: EntityCache>(&mut self, local: &Local<C>, key: &EntityKey, name: &str) {
        if self.catalog().owns(key.type_name(), name)
            && self.catalog().access.has(key.type_name(), name)
            && self.given.as_ref().is_none_or(|given| given.key != *key)
        {
            let (set, _) = self.catalog().layout.find(key.type_name(), name);
            let pin = Self::pin(&mut self.pins, &self.lease_state, local, key);
            pin.lacking = pin.lacking.with(Sets::one(set).without(pin.usable));
        }
    }

    fn pin<'p, C: EntityCache>(
        pins: &'p mut BTreeMap<EntityKey, Box<Pin>>,
        state: &LeaseState,
        local: &Local<C>,
        key: &EntityKey,
    ) -> &'p mut Pin {
        pins.entry(key.clone()).or_insert_with(|| Box::new(Pin::new(&local.cache, key, state)))
    }

    /// Whether any read of this round was pending.
    pub fn is_pending(&self) -> bool {
        self.lacks_lease || self.must_start_over || self.pins.values().any(|pin| !pin.lacking.is_empty())
    }

    /// Whether the decision had to run again or ask only because its position was old.
    pub fn is_overtaken(&self) -> bool {
        self.is_overtaken
    }

    /// Whether a search's candidate may have been deleted since it was listed: the decision has read it anew, and found
    /// none of the attributes that it had. Only another list can tell that from an entity with no attributes.
    pub fn has_lost_candidate(&self) -> bool {
        let Some(Entity { key, attributes, .. }) = &self.left_behind else { return false };
        let Some(Pin { copy: Some(copy), usable, .. }) = self.pins.get(key).map(Box::as_ref) else {
            return false;
        };
        let set_of = |name: &str| self.catalog().layout.find(key.type_name(), name).0;
        let had_some = attributes.iter().any(|attribute| usable.has(set_of(&attribute.name)));
        let mut held = usable.iter().filter_map(|set| copy.slot(set));
        had_some && held.all(|slot| slot.held.attributes.iter().next().is_none())
    }

    /// Makes this round pending, and has [`Self::must_start_over`] say so.
    pub fn give_up_round(&mut self) {
        self.must_start_over = true;
    }

    /// Whether the next round must begin with [`Self::start_over`], and not with [`Self::begin_round`].
    pub fn must_start_over(&self) -> bool {
        self.must_start_over
    }

    /// Forgets all that was read, and goes on as a decision that begins `now`.
    pub fn start_over<C>(&mut self, local: &Local<C>, now: Moment) {
        self.leave_candidate();
        let left_behind = self.left_behind.take();
        *self = Self {
            left_behind,
            subscribes: self.subscribes,
            caches: self.caches,
            is_overtaken: true,
            ..Self::begin(local, now, None)
        };
    }

    fn leave_candidate(&mut self) {
        if let Some(candidate) = self.given.take() {
            self.left_behind = Some(candidate);
        }
    }

    /// Ends a round, and says whether its verdict stands.
    pub fn finish_round(&mut self) -> Next {
        if !self.is_pending() {
            return Next::Done;
        }
        if self.must_start_over {
            return Next::Again;
        }
        if self.lacks_lease {
            return Next::Lease;
        }
        let lacks_only_newer = self.pins.values().all(|pin| pin.lacks_only_newer(self.lease_state.session));
        self.is_overtaken |= lacks_only_newer;
        if lacks_only_newer && !self.holds_unsubscribed() {
            if self.reruns < MAX_RERUNS && !self.fetches_all {
                self.reruns += 1;
                return Next::Again;
            }
            self.fetches_all = true;
        }
        self.fetches_all |= self.pins.values().any(|pin| !pin.is_origin && pin.has_lost());
        Next::Fetch(self.make_request())
    }

    /// Whether the view holds anything that is known to be right only at its present position.
    fn holds_unsubscribed(&self) -> bool {
        self.given.is_some() || self.pins.values().any(|pin| !pin.unsubscribed().is_empty())
    }

    fn make_request(&mut self) -> FetchRequest {
        // An origin's answer leaves the view at its position, so only a stored entity needs the rest confirmed.
        let moves = self.pins.values().any(|pin| !pin.is_origin && !pin.lacking.is_empty());
        let is_together = (moves && (self.fetches_all || self.holds_unsubscribed()))
            || self.pins.values().any(|pin| pin.lacks_validated() || pin.has_lost());
        let mut entities = Vec::new();
        for (key, pin) in &mut self.pins {
            let to_confirm = match (moves && !pin.is_origin, self.fetches_all) {
                (false, _) => Sets::default(),
                (true, false) => pin.unsubscribed(),
                (true, true) => pin.read.with(pin.asked),
            };
            let lacking = std::mem::take(&mut pin.lacking);
            let sets = lacking.with(to_confirm);
            let intent = match (self.subscribes, lacking.is_empty() || !self.caches) {
                (true, _) => Intent::Subscribe,
                (false, true) => Intent::Confirm,
                (false, false) => Intent::Read,
            };
            if !sets.is_empty() {
                pin.asked = pin.asked.with(sets);
                entities.push(Wanted { key: key.clone(), sets, intent });
            }
        }
        if let Some(key) = self.given.as_ref().filter(|_| moves).map(|given| given.key.clone()) {
            self.leave_candidate();
            let sets = self.catalog().layout.sets(key.type_name()).collect();
            self.pins.entry(key.clone()).or_default().asked = sets;
            entities.push(Wanted { key, sets, intent: Intent::Confirm });
        }
        FetchRequest {
            entities,
            session: self.lease_state.session,
            first_query: self.first_query,
            is_together,
        }
    }

    /// Pins the replies to a fetch.
    pub fn accept(&mut self, Fetched(replies): Fetched) {
        let mut latest = self.lease_state.clone();
        for reply in replies {
            // After a regrouping, the reply's sets are others than those that were asked for.
            if reply.state.session != self.lease_state.session {
                return;
            }
            let Some(pin) = self.pins.get_mut(&reply.key) else { continue };
            if !pin.is_origin && reply.state.position > latest.position {
                latest = reply.state.clone();
            }
            let is_answer = reply.query >= self.first_query;
            pin.take_reply(reply, is_answer, self.subscribes);
        }
        self.replied = Some(latest);
    }

    /// Begins each round after the first.
    pub fn begin_round<C: EntityCache>(&mut self, local: &Local<C>) {
        let state = self.replied.take().unwrap_or_else(|| local.lease_state());
        if state.session != self.lease_state.session || !self.has_lease() {
            self.pins.clear();
            self.leave_candidate();
        } else if state.position != self.lease_state.position {
            self.leave_candidate();
        }
        for (key, pin) in &mut self.pins {
            pin.move_to(&local.cache, key, &state);
            pin.lacking = Sets::default();
        }
        self.lease_state = state;
        self.lacks_lease = false;
    }

    /// The time by which to judge expiries. `own` is this machine's calendar when the decision began.
    pub fn calendar(&self, own: i64) -> i64 {
        self.lease_state.calendar(self.began, own)
    }

    /// Each set that the decision read, by its label, and where it came from.
    pub fn outcomes(&self) -> impl Iterator<Item = (&str, Outcome)> {
        // Every decision reads the list of sources and the live set's slot, which would pass for hits of its own.
        let pins = self.pins.iter().filter(|(key, _)| !reserved::is_bookkeeping_type(key.type_name()));
        pins.flat_map(move |(key, pin)| {
            let label = move |set| self.catalog().layout.label(key.type_name(), set);
            pin.read.iter().map(move |set| (label(set), pin.outcome(set)))
        })
    }

    /// Where a stored attribute that the decision read came from.
    pub fn outcome(&self, key: &EntityKey, name: &str) -> Outcome {
        let (set, _) = self.catalog().layout.find(key.type_name(), name);
        self.pins.get(key).map_or(Outcome::Hit, |pin| pin.outcome(set))
    }
}
