//! Answers a policy's reads, from the request's properties and the decision's view.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_coherence::View;
use attrium_coherence::sidecar::{Found, Outcome, Read};
use attrium_model::clock::Moment;
use attrium_model::json::quoted;
use attrium_model::{Entity, EntityKey, Party, Request};
use attrium_runtime::{Answer, Reads};

use crate::policies::Expected;
use crate::{AttributeRead, Decider, Decision, Detail, Explanation, Fault, Source, Watch};

/// How many stored entities one decision may touch.
const MAX_ENTITIES: usize = 10_000;
/// How many attributes an explanation lists.
const MAX_EXPLAINED: usize = 1000;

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
    round: Round,
}

/// What is thrown away with a round's verdict.
#[derive(Default)]
struct Round {
    stale: bool,
    first_pending: Option<(EntityKey, String)>,
    fault: Option<Fault>,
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
        Self { view, decider, request, extra, detail, time: 0, round: Round::default() }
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

    /// Adds what the policies said this action may read to the round's fetch.
    pub fn expect(&mut self, expected: Option<&Expected>) {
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

    pub fn report(self, decision: &mut Decision, reasons: Vec<String>) {
        decision.passed = self.round.passed;
        decision.stale = self.round.stale && decision.fault.is_none();
        if self.detail != Detail::Plain {
            decision.explanation =
                Some(Explanation { reasons, attributes: self.round.explained.into_values().collect() });
        }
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

    /// `None` is pending.
    #[expect(clippy::type_complexity)]
    fn look_up(
        &mut self,
        key: &EntityKey,
        name: &str,
    ) -> Result<Option<(Option<String>, Option<u64>, Source)>, Fault> {
        // Before the first catalog, nothing is known of which properties the authority overrules.
        if self.view.session() > 0
            && let Some(value) = self.vouched(key, name)?
        {
            return Ok(Some((Some(value), None, Source::Request)));
        }
        if self.view.entities() > MAX_ENTITIES {
            return Ok(None);
        }
        let watch = match &self.extra {
            Extra::Watch(watch) => Some(watch),
            _ => None,
        };
        watch.inspect(|watch| watch.add(key));
        let Read::Found(Found { attribute, version, stale }) =
            self.view.read(self.decider.link.local(), key, name)
        else {
            return Ok(None);
        };
        let live = attribute.filter(|attribute| attribute.is_live(self.time));
        if let Some((watch, expires)) = watch.zip(live.and_then(|attribute| attribute.expires)) {
            watch.expire_by(expires);
        }
        let stored = live.map(|attribute| String::from(&*attribute.json));
        let claimed = version.is_none().then(|| self.claimed(key, name)).flatten();
        let source = match (stale, version, &claimed) {
            (true, ..) => Source::Stale,
            (_, None, Some(_)) => Source::Token,
            (_, None, None) => Source::Unowned,
            _ => Source::Cache,
        };
        Ok(Some((stored.or(claimed), version, source)))
    }

    /// The token's word on an attribute that the authority has never had.
    fn claimed(&self, key: &EntityKey, name: &str) -> Option<String> {
        let claim = self.request.claims.as_ref()?.get(name)?;
        (*key == self.request.subject.key && !self.is_authoritative(key, name)).then(|| claim.to_string())
    }

    fn explain(
        &mut self,
        entity: EntityKey,
        name: &str,
        value: Option<&String>,
        version: Option<u64>,
        source: Source,
    ) {
        let source = match (source, self.view.outcome(&entity, name)) {
            (Source::Cache, Outcome::Validated) => Source::Validated,
            (Source::Cache, Outcome::Miss) => Source::Authority,
            _ => source,
        };
        let (present, value) = (value.is_some(), value.filter(|_| self.detail == Detail::Values).cloned());
        let read =
            AttributeRead { entity: entity.clone(), name: name.into(), present, value, version, source };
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
                if self.detail != Detail::Plain && self.round.explained.len() < MAX_EXPLAINED {
                    self.explain(key, name, value.as_ref(), version, source);
                }
                return value.map_or(Answer::Absent, Answer::Present);
            }
            Ok(None) => drop(self.round.first_pending.get_or_insert_with(|| (key, name.into()))),
            Err(fault) => self.round.fault = Some(fault),
        }
        Answer::Pending
    }
}
