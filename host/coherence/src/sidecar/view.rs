//! One decision's view of the attributes.
//!
//! A decision runs in rounds: it reads, and [`View::finish_round`] says whether its verdict stands.
//! The view pins one copy of each entity, so that all it reads of it is from one moment. To read a
//! set that the pin lacks, it asks for that set together with all that it asked for before, and pins
//! the reply. What it asks for only grows, so the rounds end however fast the entity is written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use attrium_model::clock::Moment;
use attrium_model::{Attribute, Entity, EntityKey};

use super::{Ask, Copies, Copy, Fetched, Local, Standing};
use crate::{Catalog, ORIGIN, STAMP, SetId, Sets, Strategy, Withheld};

/// What a read found.
#[derive(Debug, PartialEq, Eq)]
pub enum Read<'a> {
    Found(Found<'a>),
    /// Nothing can be said this round.
    Pending,
    /// It may be there or not, and this sidecar is not to know.
    Withheld(Withheld),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Found<'a> {
    /// `None` if it is absent. The reader must look at its expiry.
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
    Fetch(Vec<Ask>),
}

/// Where a set came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    Validated,
    Miss,
}

#[derive(Default)]
struct Pin {
    copy: Option<Arc<Copy>>,
    /// The sets of `copy` that are fresh for this decision, if it has a lease.
    usable: Sets,
    /// The sets that have been read.
    read: Sets,
    /// The sets that this round lacked.
    lacking: Sets,
    /// The sets that have been asked for, and those of them whose values had to come.
    asked: Sets,
    missed: Sets,
    /// Whether `copy` answers a query that was asked after the decision began.
    is_answer: bool,
}

pub struct View {
    began: Moment,
    ticket: u64,
    standing: Arc<Standing>,
    pins: BTreeMap<EntityKey, Pin>,
    /// An entity that came whole from the authority after the decision began.
    given: Option<Entity>,
    /// This round took a name's absence from the catalog.
    used_catalog: bool,
    lacks_lease: bool,
    subscribes: bool,
}

impl View {
    /// Begins a decision. `given` is a search's candidate, which is read without touching the cache.
    pub fn begin<C>(local: &Local<C>, now: Moment, given: Option<Entity>) -> Self {
        let (ticket, standing) = (local.asked.load(Ordering::SeqCst), local.standing());
        Self {
            began: now,
            ticket,
            standing,
            pins: BTreeMap::new(),
            given,
            used_catalog: false,
            lacks_lease: false,
            subscribes: false,
        }
    }

    /// Makes it read subscribed sets only, so that any later write to them brings a notice.
    #[must_use]
    pub fn subscribing(self) -> Self {
        Self { subscribes: true, ..self }
    }

    pub fn began(&self) -> Moment {
        self.began
    }

    pub fn catalog(&self) -> &Catalog {
        &self.standing.catalog
    }

    /// The number of the session that this round reads under, or 0 before the sidecar's first.
    pub fn session(&self) -> u64 {
        self.standing.session
    }

    /// How many entities the decision has touched.
    pub fn entities(&self) -> usize {
        self.pins.len()
    }

    /// A lease that ran past the decision's beginning covers every write acknowledged before it.
    fn has_lease(&self) -> bool {
        self.began < self.standing.until
    }

    pub fn read<C: Copies>(&mut self, local: &Local<C>, key: &EntityKey, name: &str) -> Read<'_> {
        let (catalog, type_name) = (&*self.standing.catalog, key.type_name());
        let (set, handling) = catalog.layout.find(type_name, name);
        let consent =
            if type_name.starts_with(ORIGIN) { catalog.consent(type_name, name) } else { handling.consent };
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
            handling.max_stale.is_some_and(|limit| self.standing.ended_within(session, limit, self.began))
        };
        if stale && !may_be_stale(self.standing.session) {
            self.lacks_lease = true;
            return Read::Pending;
        }
        if !is_owned {
            self.used_catalog = true;
            return Read::Found(Found { attribute: None, version: None, stale });
        }

        let pin = Self::pin(&mut self.pins, self.standing.session, local, key);
        let usable = |copy: &&Arc<Copy>| {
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

    /// When an origin's answer expires, if it may be read at `time`; if not, it is asked for. One
    /// that the authority gave after the decision began is good whatever its stamp says.
    pub fn stamp<C: Copies>(&mut self, local: &Local<C>, key: &EntityKey, time: i64) -> Option<i64> {
        let Read::Found(Found { attribute, .. }) = self.read(local, key, STAMP) else { return None };
        let expires = attribute.and_then(|stamp| stamp.expires);
        let pin = self.pins.get_mut(key)?;
        let good = expires.filter(|expires| pin.is_answer || time < *expires);
        if good.is_none() {
            pin.lacking.add(0);
        }
        good
    }

    /// Has an attribute fetched with this round's others, if it is not at hand.
    pub fn expect<C: Copies>(&mut self, local: &Local<C>, key: &EntityKey, name: &str) {
        if self.catalog().owns(key.type_name(), name)
            && self.catalog().access.has(key.type_name(), name)
            && self.given.as_ref().is_none_or(|given| given.key != *key)
        {
            let (set, _) = self.catalog().layout.find(key.type_name(), name);
            let pin = Self::pin(&mut self.pins, self.standing.session, local, key);
            pin.lacking = pin.lacking.with(Sets::one(set).without(pin.usable));
        }
    }

    /// The standing was loaded before the copy is, so the copy has every notice that the lease covers.
    fn pin<'p, C: Copies>(
        pins: &'p mut BTreeMap<EntityKey, Pin>,
        session: u64,
        local: &Local<C>,
        key: &EntityKey,
    ) -> &'p mut Pin {
        pins.entry(key.clone()).or_insert_with(|| {
            let copy = local.copies.get(key);
            let usable = copy.as_ref().filter(|copy| copy.session == session).map(|copy| copy.subscribed);
            Pin { copy, usable: usable.unwrap_or_default(), ..Pin::default() }
        })
    }

    /// Whether any read of this round was pending.
    pub fn is_pending(&self) -> bool {
        self.lacks_lease || self.pins.values().any(|pin| !pin.lacking.is_empty())
    }

    pub fn finish_round<C>(&mut self, local: &Local<C>) -> Next {
        if self.lacks_lease {
            return Next::Lease;
        }
        let (session, ticket, subscribe) = (self.standing.session, self.ticket, self.subscribes);
        let ask = |(key, pin): (&EntityKey, &mut Pin)| {
            let validated = |set| {
                pin.copy.as_ref().and_then(|c| c.slot(set)).is_some_and(|s| s.strategy == Strategy::Validate)
            };
            let patient = pin.asked.is_empty() && !pin.lacking.iter().any(validated);
            pin.asked = pin.asked.with(std::mem::take(&mut pin.lacking));
            Ask { key: key.clone(), sets: pin.asked, session, ticket, patient, subscribe }
        };
        let asks: Vec<Ask> =
            self.pins.iter_mut().filter(|(_, pin)| !pin.lacking.is_empty()).map(ask).collect();
        if !asks.is_empty() {
            Next::Fetch(asks)
        } else if self.used_catalog && !Arc::ptr_eq(&self.standing.catalog, &local.standing.load().catalog) {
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
        if let Some(pin) = self.pins.get_mut(&key).filter(|_| copy.session == self.standing.session) {
            pin.usable = if query >= self.ticket && !self.subscribes {
                copy.subscribed.with(sets)
            } else {
                copy.subscribed
            };
            pin.is_answer = query >= self.ticket;
            pin.missed = pin.missed.with(modified);
            pin.copy = Some(copy);
        }
    }

    /// Call before every round but the first.
    pub fn begin_round<C>(&mut self, local: &Local<C>) {
        let standing = local.standing();
        if standing.session != self.standing.session || !self.has_lease() {
            self.pins.clear();
        }
        (self.standing, self.used_catalog, self.lacks_lease) = (standing, false, false);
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
