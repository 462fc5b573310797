//! One decision's view of the attributes.
//!
//! A decision runs in rounds: it reads, and [`View::finish_round`] says whether its verdict stands.
//! The view pins one copy of each entity, so that all it reads of it is from one moment. To read a
//! set that the pin lacks, it asks for that set together with all that it asked for before, and pins
//! the reply. What it asks for only grows, so the rounds end however fast the entity is written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use attrium_model::reserved::FRESH;
use attrium_model::{Attribute, Entity, EntityKey, Moment, reserved};

use super::cache::{CachedEntity, EntityCache};
use super::fetch::{FetchRequest, Fetched};
use super::local::{LeaseState, Local};
use crate::access::Withheld;
use crate::catalog::Catalog;
use crate::layout::{SetId, Sets};
use crate::predictor::Strategy;

/// What a read found.
#[derive(Debug, PartialEq, Eq)]
pub enum Read<'a> {
    Found(Found<'a>),
    /// The attribute must be fetched first, or the sidecar has no lease.
    Pending,
    /// This sidecar may not know the value, nor whether there is one.
    Withheld(Withheld),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Found<'a> {
    /// `None` if it is absent. The caller must check its expiry.
    pub attribute: Option<&'a Attribute>,
    /// The entity's version, unless the authority has never had the name.
    pub version: Option<u64>,
    /// Whether it was read without a lease, under `max_stale`.
    pub stale: bool,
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
    /// Ask for these, accept the answers, then run again.
    Fetch(Vec<FetchRequest>),
}

/// Where a set came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    Validated,
    Miss,
}

/// What a decision holds of one entity.
#[derive(Default)]
struct Pin {
    copy: Option<Arc<CachedEntity>>,
    /// The sets of `copy` that are fresh for this decision, if it has a lease.
    usable: Sets,
    /// The sets that have been read.
    read: Sets,
    /// The sets that this round lacked.
    lacking: Sets,
    /// The sets that have been asked for.
    asked: Sets,
    /// Those of the asked sets whose values came with a reply.
    missed: Sets,
    /// Whether `copy` answers a query that was asked after the decision began.
    is_answer: bool,
}

pub struct View {
    began: Moment,
    /// The number of the first query that was asked after the decision began.
    first_query: u64,
    lease_state: Arc<LeaseState>,
    pins: BTreeMap<EntityKey, Pin>,
    /// A search's candidate, which came whole from the authority after the decision began.
    given: Option<Entity>,
    /// Whether this round took a name's absence from the catalog.
    used_catalog: bool,
    lacks_lease: bool,
    subscribes: bool,
}

impl View {
    /// Begins a decision. `given` is a search's candidate, which is read without touching the cache.
    pub fn begin<C>(local: &Local<C>, now: Moment, given: Option<Entity>) -> Self {
        let first_query = local.asked.load(Ordering::SeqCst);
        let lease_state = local.lease_state();
        Self {
            began: now,
            first_query,
            lease_state,
            pins: BTreeMap::new(),
            given,
            used_catalog: false,
            lacks_lease: false,
            subscribes: false,
        }
    }

    /// Makes the view read subscribed sets only, so that any later write to them brings a notice.
    #[must_use]
    pub fn subscribing(self) -> Self {
        Self { subscribes: true, ..self }
    }

    pub fn began(&self) -> Moment {
        self.began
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
            return Read::Withheld(Withheld::Scope);
        }
        if let Some(given) = self.given.as_ref().filter(|given| given.key == *key) {
            if catalog.access.lacks_consent(consent.filter(|_| is_owned), name, &given.attributes) {
                return Read::Withheld(Withheld::Consent);
            }
            return Read::Found(Found {
                attribute: given.attributes.get(name),
                version: Some(given.version),
                stale: false,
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
            self.used_catalog = true;
            return Read::Found(Found { attribute: None, version: None, stale });
        }

        let pin = Self::pin(&mut self.pins, self.lease_state.session, local, key);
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
            return Read::Withheld(Withheld::Consent);
        }
        Read::Found(Found { attribute: slot.held.attributes.get(name), version: Some(copy.version), stale })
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
            let pin = Self::pin(&mut self.pins, self.lease_state.session, local, key);
            pin.lacking = pin.lacking.with(Sets::one(set).without(pin.usable));
        }
    }

    /// Pins an entity. The lease state was loaded before the copy is, so the copy has every notice that the lease covers.
    fn pin<'p, C: EntityCache>(
        pins: &'p mut BTreeMap<EntityKey, Pin>,
        session: u64,
        local: &Local<C>,
        key: &EntityKey,
    ) -> &'p mut Pin {
        pins.entry(key.clone()).or_insert_with(|| {
            let copy = local.cache.get(key);
            let usable = copy.as_ref().filter(|copy| copy.session == session).map(|copy| copy.subscribed);
            Pin { copy, usable: usable.unwrap_or_default(), ..Pin::default() }
        })
    }

    /// Whether any read of this round was pending.
    pub fn is_pending(&self) -> bool {
        self.lacks_lease || self.pins.values().any(|pin| !pin.lacking.is_empty())
    }

    /// Ends a round, and says whether its verdict stands.
    pub fn finish_round<C>(&mut self, local: &Local<C>) -> Next {
        if self.lacks_lease {
            return Next::Lease;
        }
        let session = self.lease_state.session;
        let first_query = self.first_query;
        let subscribe = self.subscribes;
        let ask = |(key, pin): (&EntityKey, &mut Pin)| {
            let validated = |set| {
                pin.copy.as_ref().and_then(|c| c.slot(set)).is_some_and(|s| s.strategy == Strategy::Validate)
            };
            let may_share_earlier = pin.asked.is_empty() && !pin.lacking.iter().any(validated);
            pin.asked = pin.asked.with(std::mem::take(&mut pin.lacking));
            FetchRequest {
                key: key.clone(),
                sets: pin.asked,
                session,
                first_query,
                may_share_earlier,
                subscribe,
            }
        };
        let asks: Vec<FetchRequest> =
            self.pins.iter_mut().filter(|(_, pin)| !pin.lacking.is_empty()).map(ask).collect();
        if !asks.is_empty() {
            Next::Fetch(asks)
        } else if self.used_catalog
            && !Arc::ptr_eq(&self.lease_state.catalog, &local.lease_state.load().catalog)
        {
            // A write may have added a name that was read as absent, and changed a value read after.
            Next::Again
        } else {
            Next::Done
        }
    }

    /// Pins a reply. Its subscribed sets are fresh under the lease. Its other sets are fresh only if
    /// the query was asked after the decision began.
    pub fn accept(&mut self, fetched: Fetched) {
        let Fetched { key, copy, query, sets, modified } = fetched;
        if let Some(pin) = self.pins.get_mut(&key).filter(|_| copy.session == self.lease_state.session) {
            pin.usable = if query >= self.first_query && !self.subscribes {
                copy.subscribed.with(sets)
            } else {
                copy.subscribed
            };
            pin.is_answer = query >= self.first_query;
            pin.missed = pin.missed.with(modified);
            pin.copy = Some(copy);
        }
    }

    /// Begins each round after the first.
    pub fn begin_round<C>(&mut self, local: &Local<C>) {
        let lease_state = local.lease_state();
        if lease_state.session != self.lease_state.session || !self.has_lease() {
            self.pins.clear();
        }
        self.lease_state = lease_state;
        self.used_catalog = false;
        self.lacks_lease = false;
    }

    /// Each set that the decision read, by its label, and where it came from.
    pub fn outcomes(&self) -> impl Iterator<Item = (&str, Outcome)> {
        self.pins.iter().flat_map(move |(key, pin)| {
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

impl Pin {
    fn outcome(&self, set: SetId) -> Outcome {
        match (self.asked.has(set), self.missed.has(set)) {
            (false, _) => Outcome::Hit,
            (true, false) => Outcome::Validated,
            (true, true) => Outcome::Miss,
        }
    }
}
