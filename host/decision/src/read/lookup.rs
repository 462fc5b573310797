//! Finds the value of one attribute. The first of these that applies gives it:
//!
//! 1. the request's properties, unless the attribute is authoritative;
//! 2. the attribute's origin, if it has one;
//! 3. the store, if any entity of the type has ever had the name;
//! 4. the subject's token, unless the attribute is authoritative.
//!
//! A stored value is unknown, and so is its absence, while the source that gives it is not fresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use attrium_coherence::sidecar::{Found, Local, Read};
use attrium_coherence::{Catalog, Handling, Layout, OriginLocation, View, Withheld};
use attrium_model::json::quoted;
use attrium_model::reserved::SOURCES;
use attrium_model::source::{sources_key, unknown_cause};
use attrium_model::{Attribute, Attributes, Claim, EntityKey, Moment, Party, Request, reserved};
use attrium_system::clock;

use super::known_groups::{RememberedGroups, Walk};
use super::sources::StalledSources;
use super::text::Text;
use super::withheld::{keep_better, withheld_fault};
use crate::cache::Cache;
use crate::decision::AttributeSource;
use crate::fault::{Cause, Fault};
use crate::watch::Watch;

/// How many stored entities one decision may touch.
pub const MAX_ENTITIES: usize = 10_000;
/// A stream that rests on an origin's answer, or is open while a source is stalled, is decided again no more often than this.
const ORIGIN_MILLIS: i64 = 1000;

/// What all of a sidecar's lookups share.
pub struct LocalState {
    pub local: Arc<Local<Cache>>,
    /// This sidecar's own handling of attributes, which adds to the authority's.
    pub layout: Arc<Layout>,
    pub groups: RememberedGroups,
}

/// The outcome of a read that is not pending.
pub struct Resolved {
    /// The value as JSON, or `None` if the attribute is absent.
    pub value: Option<Text>,
    /// The version of the stored entity, if the authority owns the name.
    pub version: Option<u64>,
    pub source: AttributeSource,
    /// Whether it is the store's, and stays so until a notice comes or it expires.
    pub is_subscribed: bool,
    pub expires: Option<i64>,
}

impl Resolved {
    /// A value that is not just as the store has it.
    pub fn new(value: Option<String>, version: Option<u64>, source: AttributeSource) -> Self {
        Self { value: value.map(Text::from), version, source, is_subscribed: false, expires: None }
    }

    /// The same value from another source. A stale value stays marked as stale.
    pub fn credited_to(self, source: AttributeSource) -> Self {
        if self.source == AttributeSource::Stale {
            self
        } else {
            Self { source, is_subscribed: false, ..self }
        }
    }
}

/// How far a round's moment can lie from the beginning of its view, in milliseconds.
///
/// A sidecar does not know the moment itself. So if a value expires within the span, it cannot tell whether that value
/// and the others were true together, and the decision starts over after the expiry.
struct Span {
    before: i64,
    after: i64,
}

impl Span {
    fn of_round(view: &View, round_began: Moment) -> Self {
        Self {
            before: millis_between(view.earliest(), view.began()),
            after: millis_between(view.began(), round_began),
        }
    }

    /// `time` is the beginning of the view, by the calendar.
    fn includes(&self, expiry: i64, time: i64) -> bool {
        time - self.before < expiry && expiry <= time + self.after
    }
}

/// The time from one moment to a later one, rounded up.
fn millis_between(earlier: Moment, later: Moment) -> i64 {
    if later <= earlier { 0 } else { (later - earlier).as_millis() as i64 + 1 }
}

/// The attributes that the policies may read for one action.
#[derive(Default)]
pub struct Expected {
    pub subject: BTreeSet<String>,
    pub resource: BTreeSet<String>,
}

/// A stored attribute as a round found it, expired or not.
pub struct StoredRead {
    pub key: EntityKey,
    pub name: String,
    pub attribute: Option<Attribute>,
}

/// The lookups of one decision. Each gives `None` if the value is pending or withheld.
pub struct Lookup {
    state: Arc<LocalState>,
    view: View,
    request: Request,
    /// The watch that must hear of each entity before it is read.
    watch: Option<Arc<Watch>>,
    /// When the decision began. Its view begins again if a value expires meanwhile.
    began: Moment,
    /// When the view began, by this machine's calendar.
    time: i64,
    span: Span,
    withheld: Option<Fault>,
    /// Whether the policies have run in this round, and the reads are now of what the service is told.
    is_for_service: bool,
    /// This round's reads of the store, if they are being kept.
    stored_reads: Option<Vec<StoredRead>>,
    /// The sources that are not fresh, once this round has looked.
    stalled: Option<StalledSources>,
    /// The groups that this round has followed, by their member.
    walks: BTreeMap<EntityKey, Walk>,
    /// How many reads of the store this round has made.
    reads: usize,
}

/// Finding values.
impl Lookup {
    pub fn resolve(&mut self, key: &EntityKey, name: &str) -> Result<Option<Resolved>, Fault> {
        if self.has_catalog()
            && let Some(value) = self.property(key, name)?
        {
            return Ok(Some(Resolved::new(Some(value), None, AttributeSource::Request)));
        }
        self.resolve_without_properties(key, name)
    }

    pub fn resolve_without_properties(
        &mut self,
        key: &EntityKey,
        name: &str,
    ) -> Result<Option<Resolved>, Fault> {
        if self.view.entities() > MAX_ENTITIES {
            return Ok(None);
        }
        if let Some(origin) = self.catalog().origin(key.type_name(), name).cloned() {
            return self.at_origin(&origin, key, name);
        }
        let Some(stored) = self.stored(key, key, name) else { return Ok(None) };
        match self.claim(key, name).filter(|_| stored.version.is_none()) {
            None => Ok(Some(stored)),
            Some(Claim::Unverified) if self.is_for_service => Ok(Some(stored)),
            Some(Claim::Given(value)) => {
                let value = Some(value.to_string().into());
                Ok(Some(Resolved { value, ..stored }.credited_to(AttributeSource::Token)))
            }
            Some(unusable) => {
                let cause = unusable.cause().unwrap_or_default();
                let fault = Fault::new(
                    Cause::Withheld,
                    format_args!("{} of {key} is unknown: {cause}", quoted(name)),
                );
                self.withheld.get_or_insert(fault);
                Ok(None)
            }
        }
    }

    /// The value that the request gives for an attribute, if it gives one and is allowed to.
    fn property(&self, key: &EntityKey, name: &str) -> Result<Option<String>, Fault> {
        let of = |party| Party::property(party, name).filter(|_| party.key == *key);
        match (of(&self.request.subject), of(&self.request.resource)) {
            (None, None) => Ok(None),
            _ if self.is_authoritative(key, name) => Ok(None),
            (Some(one), Some(other)) if one != other => Err(Fault::new(
                Cause::Invalid,
                format_args!(
                    "{key} is both the subject and the resource, with two values of {}",
                    quoted(name)
                ),
            )),
            (one, other) => Ok(one.or(other).map(ToString::to_string)),
        }
    }

    fn at_origin(
        &mut self,
        origin: &OriginLocation,
        key: &EntityKey,
        name: &str,
    ) -> Result<Option<Resolved>, Fault> {
        let id = match &origin.pointer {
            None => key.id().into(),
            // A pointer is read from the store alone. Otherwise a caller could choose whose attributes it gets.
            Some(pointer) => match self.stored(key, key, pointer) {
                Some(Resolved { value: Some(json), .. }) => {
                    let url = serde_json::from_str::<String>(&json).ok();
                    let url = url.filter(|url| EntityKey::could_exist(&origin.type_name, url));
                    url.ok_or_else(|| {
                        Fault::new(Cause::Unavailable, format_args!("{} of {key} is no URL", quoted(pointer)))
                    })?
                }
                pending_or_absent => return Ok(pending_or_absent),
            },
        };
        let time = self.calendar();
        let answer = EntityKey::new(&origin.type_name, &id);
        if let Some(watch) = &self.watch {
            watch.add(&answer);
        }
        let Some(expires) = self.view.origin_expiry(&self.state.local, &answer, time) else {
            if !self.catalog().access.has(answer.type_name(), name) {
                self.add_withheld(withheld_fault(self.catalog(), &self.request, key, name, Withheld::Scope));
            }
            return Ok(None);
        };
        if let Some(watch) = &self.watch {
            watch.expire_by(expires.max(time + ORIGIN_MILLIS));
        }
        let stored = self.stored(&answer, key, name);
        Ok(stored.map(|stored| Resolved::new(stored.value.map(String::from), None, AttributeSource::Origin)))
    }

    /// Reads the entity `key`, which holds an attribute of `owner`. The two differ for proofs and origins' answers.
    pub fn stored(&mut self, key: &EntityKey, owner: &EntityKey, name: &str) -> Option<Resolved> {
        let Found { attribute, list, version, stale, is_subscribed, .. } = self.read(key, owner, name)?;
        let expires = attribute.and_then(|attribute| attribute.expires);
        let mut value = list.map(Text::List).or_else(|| Some(Text::Own(String::from(&*attribute?.json))));
        let is_origin = reserved::is_origin_type(key.type_name());
        if let Some(reads) = self.stored_reads.as_mut().filter(|_| !is_origin) {
            let attribute =
                value.as_deref().map(|json| Attribute { name: name.into(), json: json.into(), expires });
            reads.push(StoredRead { key: key.clone(), name: name.into(), attribute });
        }
        // An origin's answer is no part of the store's moment.
        let is_live = if is_origin { self.is_live(expires) } else { self.is_in_force(expires)? };
        value.take_if(|_| !is_live);
        if let Some(cause) = value.as_deref().and_then(unknown_cause)
            && self.catalog().has_sources()
        {
            let cause = format_args!("{} of {owner} is unknown: {cause}", quoted(name));
            self.add_withheld(Fault::new(Cause::Withheld, cause));
            return None;
        }
        let source = match (stale, version) {
            (true, _) => AttributeSource::Stale,
            (_, None) => AttributeSource::Unowned,
            _ => AttributeSource::Cache,
        };
        Some(Resolved { value, version, source, is_subscribed, expires })
    }

    /// As [`Self::stored`], for all attributes in the set of `name`. It also says whether they are stale.
    pub fn with_set<T>(
        &mut self,
        key: &EntityKey,
        owner: &EntityKey,
        name: &str,
        take: impl FnOnce(&Attributes) -> T,
    ) -> Option<(T, bool)> {
        let Found { set, stale, .. } = self.read(key, owner, name)?;
        Some((take(set.unwrap_or(&Attributes::default())), stale))
    }

    fn read(&mut self, key: &EntityKey, owner: &EntityKey, name: &str) -> Option<Found<'_>> {
        self.reads += 1;
        if let Some(watch) = &self.watch {
            watch.add(key);
        }
        if let Some(source) = self.stalled_sources().find(|scope| scope.has_name(key.type_name(), name)) {
            let fault = source.fault(owner, name);
            self.add_withheld(fault);
            return None;
        }
        let Self { view, state, request, withheld, .. } = self;
        match view.read(&state.local, key, name) {
            Read::Found(found) => Some(found),
            Read::Pending => None,
            Read::Withheld(why, catalog) => {
                keep_better(withheld, withheld_fault(catalog, request, owner, name, why));
                None
            }
        }
    }

    /// The sources that are not fresh. If that is not known yet it gives none, and the round is pending.
    pub fn stalled_sources(&mut self) -> &StalledSources {
        if self.stalled.is_none() && self.catalog().has_sources() {
            self.stalled = Some(self.read_sources());
        }
        self.stalled.get_or_insert_default()
    }

    fn read_sources(&mut self) -> StalledSources {
        let now = self.calendar();
        let sources = match self.view.read(&self.state.local, sources_key(), SOURCES.attribute) {
            Read::Found(Found { set: Some(sources), .. }) => sources,
            Read::Pending => return StalledSources::default(),
            Read::Found(_) | Read::Withheld(..) => return StalledSources::unknown(),
        };
        // A stream does not watch this entity, which changes each second. A source that is suspended ends every watch.
        if let Some(watch) = &self.watch {
            for source in sources.iter() {
                watch.expire_by(source.expires.filter(|end| now < *end).unwrap_or(now + ORIGIN_MILLIS));
            }
        }
        StalledSources::among(sources, now)
    }

    /// Whether a stored value that ends at `expires` holds at the round's moment. If it ends too close to that to tell,
    /// the round is given up.
    pub fn is_in_force(&mut self, expires: Option<i64>) -> Option<bool> {
        if expires.is_some_and(|expiry| self.span.includes(expiry, self.calendar())) {
            self.view.give_up_round();
            return None;
        }
        Some(self.is_live(expires))
    }

    /// Whether a value that ends at `expires` surely holds at the round's moment.
    pub fn outlasts_round(&self, expires: Option<i64>) -> bool {
        expires.is_none_or(|expiry| self.calendar() + self.span.after < expiry)
    }

    /// Whether a read whose result is known may be left out. It may not if someone must hear of each, or if a source
    /// that is not fresh could make its result unknown.
    pub fn may_skip_reads(&mut self) -> bool {
        self.watch.is_none() && self.stored_reads.is_none() && self.stalled_sources().find(|_| true).is_none()
    }

    /// Whether a value has yet to expire. If so, a stream that rests on it ends when it does.
    fn is_live(&self, expires: Option<i64>) -> bool {
        let Some(expiry) = expires else { return true };
        let is_live = self.calendar() < expiry;
        if let Some(watch) = self.watch.as_ref().filter(|_| is_live) {
            watch.expire_by(expiry);
        }
        is_live
    }

    /// What the subject's token says of an attribute, if it says anything and is allowed to.
    fn claim(&self, key: &EntityKey, name: &str) -> Option<&Claim> {
        let claim = self.request.claims.as_ref()?.get(name)?;
        (*key == self.request.subject.key && !self.is_authoritative(key, name)).then_some(claim)
    }

    /// The names that the subject's token gives, if the subject is of this type.
    pub fn claimed_names(&self, type_name: &str) -> impl Iterator<Item = &str> {
        let claims =
            self.request.claims.as_deref().filter(|_| self.request.subject.key.type_name() == type_name);
        claims.into_iter().flat_map(|claims| claims.keys()).map(String::as_str)
    }

    pub fn add_withheld(&mut self, fault: Fault) {
        keep_better(&mut self.withheld, fault);
    }

    /// Adds the attributes that the policies expect to read to this round's fetch, to save further rounds.
    pub fn prefetch(&mut self, Expected { subject, resource }: &Expected) {
        for (party, names) in [(&self.request.subject, subject), (&self.request.resource, resource)] {
            for name in names {
                if party.property(name).is_none() || self.is_authoritative(&party.key, name) {
                    // A later round reads the copy that this pins, so a change from now on must end the watch.
                    if let Some(watch) = &self.watch {
                        watch.add(&party.key);
                    }
                    self.view.prefetch(&self.state.local, &party.key, name);
                }
            }
        }
    }
}

/// The decision's state, and how attributes are handled.
impl Lookup {
    pub fn new(state: Arc<LocalState>, view: View, request: Request, watch: Option<Arc<Watch>>) -> Self {
        let began = view.began();
        let span = Span::of_round(&view, began);
        let time = request.time.unwrap_or_else(clock::unix_millis);
        Self {
            state,
            view,
            request,
            watch,
            began,
            time,
            span,
            withheld: None,
            is_for_service: false,
            stored_reads: None,
            stalled: None,
            walks: BTreeMap::new(),
            reads: 0,
        }
    }

    /// Has each round's reads of the store kept, so that they can be compared with a later state of it.
    pub fn keep_stored_reads(&mut self) {
        self.stored_reads = Some(Vec::new());
    }

    pub fn stored_reads(&self) -> impl Iterator<Item = &StoredRead> {
        self.stored_reads.iter().flatten()
    }

    /// The time by which expiries are judged. A time that a test has fixed counts even if the authority's is later.
    pub fn calendar(&self) -> i64 {
        self.request.time.unwrap_or_else(|| self.view.calendar(self.time))
    }

    /// Marks the rest of this round's reads as being for the service, and not for a policy.
    pub fn begin_reads_for_service(&mut self) {
        self.is_for_service = true;
    }

    pub fn begin_next_round(&mut self) {
        self.withheld = None;
        self.stalled = None;
        self.walks.clear();
        self.reads = 0;
        self.is_for_service = false;
        if let Some(reads) = &mut self.stored_reads {
            reads.clear();
        }
        if self.view.must_start_over() {
            self.view.start_over(&self.state.local, clock::now());
            self.time = self.request.time.unwrap_or_else(clock::unix_millis);
            self.span = Span::of_round(&self.view, self.view.began());
        } else {
            self.view.begin_round(&self.state.local);
            self.span = Span::of_round(&self.view, clock::now());
        }
    }

    pub fn take_withheld(&mut self) -> Option<Fault> {
        self.withheld.take()
    }

    pub fn request(&self) -> &Request {
        &self.request
    }

    pub fn state(&self) -> &LocalState {
        &self.state
    }

    pub fn walks(&mut self) -> &mut BTreeMap<EntityKey, Walk> {
        &mut self.walks
    }

    /// How many reads of the store this round has made.
    pub fn reads(&self) -> usize {
        self.reads
    }

    pub fn began(&self) -> Moment {
        self.began
    }

    pub fn time(&self) -> i64 {
        self.time
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn view_mut(&mut self) -> &mut View {
        &mut self.view
    }

    pub fn catalog(&self) -> &Catalog {
        self.view.catalog()
    }

    /// Whether the sidecar has ever connected. Until then it does not know what the authority overrules or masks.
    pub fn has_catalog(&self) -> bool {
        self.view.session() > 0
    }

    /// Makes a key. Most reads are of the subject or the resource, whose keys need no allocation.
    pub fn key(&self, type_name: &str, id: &str) -> EntityKey {
        let parties = [&self.request.subject.key, &self.request.resource.key];
        let party = parties.into_iter().find(|key| key.id() == id && key.type_name() == type_name);
        party.cloned().unwrap_or_else(|| EntityKey::new(type_name, id))
    }

    /// This sidecar's layout and the authority's, if that is known.
    pub fn known_layouts(&self) -> Option<[Arc<Layout>; 2]> {
        self.has_catalog().then(|| [self.state.layout.clone(), self.catalog().layout.clone()])
    }

    pub fn is_masked(&self, key: &EntityKey, name: &str) -> bool {
        self.either_layout(key, name, |handling| handling.masked)
    }

    fn is_authoritative(&self, key: &EntityKey, name: &str) -> bool {
        self.either_layout(key, name, |handling| handling.authoritative)
    }

    fn either_layout(&self, key: &EntityKey, name: &str, test: fn(Handling) -> bool) -> bool {
        [&self.state.layout, &self.catalog().layout]
            .iter()
            .any(|layout| test(layout.handling_of(key.type_name(), name)))
    }
}
