//! Answers a policy's reads, from the request's properties and the decision's view.

mod proofs;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use attrium_coherence::sidecar::{Found, Outcome, Read};
use attrium_coherence::{INACTIVE, MAX_USED, View, Withheld};
use attrium_model::clock::Moment;
use attrium_model::json::quoted;
use attrium_model::{Entity, EntityKey, Party, Request};
use attrium_runtime::{Answer, Reads};

use crate::hidden::{Hidden, MASKED};
use crate::policies::Expected;
use crate::record::Entry;
use crate::tally::Facts;
use crate::{AttributeRead, Decider, Decision, Detail, Explanation, Fault, Needs, Policies, Source, Watch};

/// How many stored entities one decision may touch.
const MAX_ENTITIES: usize = 10_000;
/// How many attributes a record lists, and an explanation.
const MAX_RECORDED: usize = 20_000;
const MAX_EXPLAINED: usize = 1000;

/// While the authority observes, it is told of one decision in each such time.
const SAMPLE_MILLIS: u64 = 20;
/// A stream that rests on an origin is decided again no more often than this.
const ORIGIN_MILLIS: i64 = 1000;

/// An attribute as JSON, its entity's version, and where it came from. `None` is pending.
type Looked = Option<(Option<String>, Option<u64>, Source)>;

/// What a decision is for, besides its verdict.
pub enum Extra {
    Nothing,
    /// A search's candidate, if it came whole from the authority.
    Listed(Option<Entity>),
    /// Attributes of the subject to read.
    Pass(Arc<[String]>),
    Watch(Arc<Watch>),
}

pub struct Reader {
    pub view: View,
    decider: Arc<Decider>,
    request: Request,
    extra: Extra,
    detail: Detail,
    /// When the decision began by the calendar, for values that expire.
    time: i64,
    is_sampled: bool,
    round: Round,
}

/// What is thrown away with a round's verdict.
#[derive(Default)]
struct Round {
    stale: bool,
    first_pending: Option<(EntityKey, String)>,
    fault: Option<Fault>,
    withheld: Option<Fault>,
    /// What the subject could prove, if a policy asked what it has.
    needs: Option<Needs>,
    explained: BTreeMap<(EntityKey, String), AttributeRead>,
    passed: Vec<Option<String>>,
}

impl Reader {
    pub fn new(
        decider: Arc<Decider>,
        request: Request,
        mut extra: Extra,
        detail: Detail,
        began: Moment,
    ) -> Self {
        let begin = |given| View::begin(decider.link.local(), began, given);
        let view = match &mut extra {
            Extra::Listed(listed) => begin(listed.take()),
            Extra::Watch(_) => begin(None).subscribing(),
            _ => begin(None),
        };
        let interval = || began.as_millis() as u64 / SAMPLE_MILLIS;
        let is_sampled =
            view.catalog().observes && decider.sampled.swap(interval(), Ordering::Relaxed) != interval();
        Self { view, decider, request, extra, detail, time: 0, is_sampled, round: Round::default() }
    }

    pub fn read_passed(&mut self) {
        let Extra::Pass(names) = &self.extra else { return };
        let (names, subject) = (names.clone(), self.request.subject.key.clone());
        let read = |name: &String| match self.read(subject.type_name(), subject.id(), name) {
            Answer::Present(json) => Some(json),
            _ => None,
        };
        self.round.passed = names.iter().map(read).collect();
    }

    pub fn begin_round(&mut self, number: usize, time: i64) {
        self.time = time;
        if number > 0 {
            self.round = Round::default();
            self.view.begin_round(self.decider.link.local());
        }
    }

    /// Whether a read of this round could not be answered, now or ever.
    pub fn check(&mut self) -> Result<(), Fault> {
        if self.view.entities() > MAX_ENTITIES {
            return Err(Fault::new(
                "limit",
                format_args!("the policies read more than the limit of {MAX_ENTITIES} entities"),
            ));
        }
        self.round.fault.take().map_or(Ok(()), Err)
    }

    /// Of several, the one that the subject can mend is told.
    fn withhold(&mut self, key: &EntityKey, name: &str, why: Withheld) {
        let (catalog, what) = (self.view.catalog(), format!("{} of {key} is withheld", quoted(name)));
        let consent = catalog.consent(key.type_name(), name).filter(|_| why == Withheld::Consent);
        let fault = match consent.map(|consent| catalog.access.recipient(consent)) {
            None => Fault::withheld(format_args!(
                "{what}: the credential of `{}` does not cover it",
                catalog.access.consumer
            )),
            Some(recipient) => {
                let place = catalog
                    .consent_url
                    .as_ref()
                    .map(|url| format!(", which can be given at {url}"))
                    .unwrap_or_default();
                let consent_url = catalog.consent_url.clone().filter(|_| *key == self.request.subject.key);
                Fault {
                    consent_url,
                    ..Fault::withheld(format_args!("{what}: `{recipient}` needs its consent{place}"))
                }
            }
        };
        self.round.withheld = self
            .round
            .withheld
            .take()
            .filter(|first| first.consent_url.is_some() || fault.consent_url.is_none())
            .or(Some(fault));
    }

    /// Adds what the policies said this action may read to the round's fetch.
    pub(crate) fn expect(&mut self, expected: Option<&Expected>) {
        let Some(Expected { subject, resource }) = expected else { return };
        for (party, names) in [(&self.request.subject, subject), (&self.request.resource, resource)] {
            for name in names {
                if party.property(name).is_none() || self.is_authoritative(&party.key, name) {
                    self.view.expect(self.decider.link.local(), &party.key, name);
                }
            }
        }
    }

    pub fn unavailable(&self, cause: &str) -> Fault {
        let what = self.round.first_pending.as_ref().map(|(key, name)| format!("{} of {key}", quoted(name)));
        Fault::unavailable(format_args!(
            "{} cannot be shown to be fresh: {cause}",
            what.as_deref().unwrap_or("an attribute")
        ))
    }

    pub fn report(mut self, policies: &Policies, decision: &mut Decision, reasons: Vec<String>) {
        if self.is_sampled {
            let mut by_entity = BTreeMap::<_, Vec<_>>::new();
            for ((key, name), _) in self.round.explained.iter().filter(|(_, read)| read.version.is_some()) {
                by_entity.entry(key).or_default().push(name.clone());
            }
            for (key, names) in
                by_entity.into_iter().filter(|(key, _)| !key.type_name().starts_with("__")).take(8)
            {
                self.decider.link.report(key.type_name().into(), names.into_iter().take(MAX_USED).collect());
            }
        }
        decision.stale = self.round.stale && decision.fault.is_none();
        decision.passed = std::mem::take(&mut self.round.passed);
        if self.detail != Detail::Plain || decision.fault.is_some() {
            self.explain(decision, &reasons);
        }

        let (via, released) = match self.extra {
            _ if self.decider.log.redactor().is_none() => return,
            // Of a search, only the results are recorded.
            Extra::Listed(_) if !decision.permit => return,
            Extra::Listed(_) => ("search", None),
            Extra::Nothing => ("api", None),
            Extra::Watch(_) => ("stream", None),
            Extra::Pass(names) => ("gate", decision.permit.then_some(names)),
        };
        let entry = Entry {
            // Before the first catalog, nothing is known of what the authority masks.
            layouts: (self.view.session() > 0)
                .then(|| [self.decider.layout.clone(), self.view.catalog().layout.clone()]),
            decision: (decision.permit, decision.fault.clone(), decision.stale),
            policies: policies.digest.clone(),
            reads: self.round.explained.into_values().collect(),
            request: self.request,
            time: self.time,
            reasons,
            via,
            released,
        };
        if let Err(full) = self.decider.log.ask_later(entry.weight(), move |redactor| entry.body(redactor)) {
            (decision.permit, decision.fault) = (false, Some(full.into()));
        }
    }

    /// Adds what was asked for, and takes masked values out of that and out of a fault.
    fn explain(&self, decision: &mut Decision, reasons: &[String]) {
        let hidden = Hidden::of(self.round.explained.values());
        if let Some(fault) = &mut decision.fault {
            fault.message = hidden.without((&fault.message).into()).into_owned();
        }
        let shown = |read: &AttributeRead| AttributeRead {
            entity: match hidden.covers(&read.entity, &self.request) {
                true => EntityKey::new(read.entity.type_name(), MASKED),
                false => read.entity.clone(),
            },
            value: read.value.clone().filter(|_| self.detail == Detail::Values && !read.is_masked),
            ..read.clone()
        };
        decision.explanation = (self.detail != Detail::Plain).then(|| Explanation {
            reasons: reasons.iter().map(|reason| hidden.without(reason.into()).into()).collect(),
            attributes: self.round.explained.values().take(MAX_EXPLAINED).map(shown).collect(),
        });
    }

    fn is_authoritative(&self, key: &EntityKey, name: &str) -> bool {
        [&self.decider.layout, &self.view.catalog().layout]
            .iter()
            .any(|layout| layout.find(key.type_name(), name).1.authoritative)
    }

    /// The caller's word on an attribute, if it gave one and may.
    fn vouched(&self, key: &EntityKey, name: &str) -> Result<Option<String>, Fault> {
        let of = |party| Party::property(party, name).filter(|_| party.key == *key);
        match (of(&self.request.subject), of(&self.request.resource)) {
            (None, None) => Ok(None),
            _ if self.is_authoritative(key, name) => Ok(None),
            (Some(one), Some(other)) if one != other => Err(Fault::invalid(format_args!(
                "{key} is both the subject and the resource, with two values of {}",
                quoted(name)
            ))),
            (one, other) => Ok(one.or(other).map(ToString::to_string)),
        }
    }

    fn own_value(&mut self, key: &EntityKey, name: &str) -> Result<Looked, Fault> {
        // Before the first catalog, nothing is known of which properties the authority overrules.
        if self.view.session() > 0
            && let Some(value) = self.vouched(key, name)?
        {
            return Ok(Some((Some(value), None, Source::Request)));
        }
        if self.view.entities() > MAX_ENTITIES {
            return Ok(None);
        }
        let Some(origin) = self.view.catalog().origin(key.type_name(), name).cloned() else {
            return Ok(self.stored(key, name));
        };

        // A pointer is the store's word alone, or a caller could choose whose attributes it gets.
        let id = match origin.pointer.map(|pointer| (self.owned(key, key, &pointer), pointer)) {
            None => key.id().into(),
            Some((None, _)) => return Ok(None),
            Some((Some(absent @ (None, ..)), _)) => return Ok(Some(absent)),
            Some((Some((Some(json), ..)), pointer)) => {
                let url = serde_json::from_str::<String>(&json)
                    .ok()
                    .filter(|url| EntityKey::could_exist(&origin.type_name, url));
                url.ok_or_else(|| {
                    Fault::unavailable(format_args!("{} of {key} is no URL", quoted(&pointer)))
                })?
            }
        };
        let far = EntityKey::new(&origin.type_name, &id);
        self.watch().inspect(|watch| watch.add(&far));
        let Some(expires) = self.view.stamp(self.decider.link.local(), &far, self.time) else {
            if !self.view.catalog().access.has(far.type_name(), name) {
                self.withhold(key, name, Withheld::Scope);
            }
            return Ok(None);
        };
        self.watch().inspect(|watch| watch.expire_by(expires.max(self.time + ORIGIN_MILLIS)));
        Ok(self.owned(&far, key, name).map(|(value, ..)| (value, None, Source::Origin)))
    }

    fn watch(&self) -> Option<&Watch> {
        match &self.extra {
            Extra::Watch(watch) => Some(watch),
            _ => None,
        }
    }

    /// What the authority has, or for a name that it has never had, what the token says.
    fn stored(&mut self, key: &EntityKey, name: &str) -> Looked {
        let (value, version, source) = self.owned(key, key, name)?;
        Some(match version.is_none().then(|| self.claimed(key, name)).flatten() {
            Some(claim) => (Some(claim), None, if source == Source::Stale { source } else { Source::Token }),
            None => (value, version, source),
        })
    }

    /// `key` holds an attribute of `whose`. They differ for an origin's answer.
    fn owned(&mut self, key: &EntityKey, whose: &EntityKey, name: &str) -> Looked {
        self.watch().inspect(|watch| watch.add(key));
        let Found { attribute, version, stale } = match self.view.read(self.decider.link.local(), key, name) {
            Read::Found(found) => found,
            Read::Pending => return None,
            Read::Withheld(why) => {
                self.withhold(whose, name, why);
                return None;
            }
        };
        let live = attribute.filter(|attribute| attribute.is_live(self.time));
        let (value, expires) = (
            live.map(|attribute| String::from(&*attribute.json)),
            live.and_then(|attribute| attribute.expires),
        );
        self.watch().zip(expires).inspect(|(watch, expires)| watch.expire_by(*expires));
        let source = match (stale, version) {
            (true, _) => Source::Stale,
            (_, None) => Source::Unowned,
            _ => Source::Cache,
        };
        Some((value, version, source))
    }

    /// The token's word on an attribute that the authority has never had.
    fn claimed(&self, key: &EntityKey, name: &str) -> Option<String> {
        let claim = self.request.claims.as_ref()?.get(name)?;
        (*key == self.request.subject.key && !self.is_authoritative(key, name)).then(|| claim.to_string())
    }

    fn note(
        &mut self,
        entity: EntityKey,
        name: &str,
        value: Option<&String>,
        version: Option<u64>,
        source: Source,
    ) {
        let is_masked = [&self.decider.layout, &self.view.catalog().layout]
            .iter()
            .any(|layout| layout.find(entity.type_name(), name).1.masked);
        let is_wanted = is_masked
            || self.detail != Detail::Plain
            || self.is_sampled
            || self.decider.log.redactor().is_some();
        if !is_wanted || self.round.explained.len() >= MAX_RECORDED {
            return;
        }
        let source = match (source, self.view.outcome(&entity, name)) {
            (Source::Cache, Outcome::Validated) => Source::Validated,
            (Source::Cache, Outcome::Miss) => Source::Authority,
            _ => source,
        };
        let read = AttributeRead {
            entity: entity.clone(),
            name: name.into(),
            present: value.is_some(),
            value: value.cloned(),
            is_masked,
            version,
            source,
        };
        self.round.explained.insert((entity, name.into()), read);
    }
}

impl Reads for Reader {
    fn read(&mut self, type_name: &str, id: &str, name: &str) -> Answer {
        if !EntityKey::could_exist(type_name, id) || attrium_model::check_name(name, "").is_err() {
            return Answer::Absent;
        }
        let parties = [&self.request.subject.key, &self.request.resource.key];
        let party = parties.into_iter().find(|key| key.id() == id && key.type_name() == type_name);
        let key = party.cloned().unwrap_or_else(|| EntityKey::new(type_name, id));
        match self.look_up(&key, name) {
            Ok(Some((value, version, source))) => {
                self.round.stale |= source == Source::Stale;
                self.note(key, name, value.as_ref(), version, source);
                return value.map_or(Answer::Absent, Answer::Present);
            }
            Ok(None) => drop(self.round.first_pending.get_or_insert_with(|| (key, name.into()))),
            Err(fault) => self.round.fault = Some(fault),
        }
        Answer::Pending
    }
}

impl Facts for Reader {
    /// There is nothing to read until SCIM has had a user, but a sidecar
    /// that has never been connected cannot know that.
    fn is_deactivated(&mut self) -> bool {
        let ((type_name, name), catalog) = (INACTIVE, self.view.catalog());
        let applies = catalog.denies_inactive.as_deref() == Some(self.request.subject.key.type_name())
            && catalog.owns(type_name, name);
        (applies || self.view.session() == 0)
            && matches!(self.read(type_name, self.request.subject.key.clone().id(), name), Answer::Present(_))
    }

    fn take_withheld(&mut self) -> Option<Fault> {
        self.round.withheld.take()
    }
}
