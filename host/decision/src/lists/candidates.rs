//! Where a search gets its candidates: from the store's index if the rules allow, and otherwise from a scan.
//!
//! Each candidate is then decided like any request, so a mistake here can lose a result and can never add one.

use std::ops::ControlFlow;

use attrium_coherence::sidecar::Listed;
use attrium_coherence::{IndexAnswer, Names};
use attrium_model::filter::Filter;
use attrium_model::json::quoted;
use attrium_model::question::Wanted;
use attrium_model::{Request, Side};
use attrium_system::clock;

use super::residual::Residual;
use crate::evaluator::Evaluator;
use crate::fault::{Cause, Fault};
use crate::link::LinkError;
use crate::policies::Policies;
use crate::purpose::Purpose;

pub struct Candidates<'a> {
    evaluator: &'a Evaluator,
    policies: &'a Policies,
    type_name: String,
    source: Source,
}

enum Source {
    Index {
        residual: Box<Residual>,
        filter: Filter,
    },
    /// Every entity of the type, since the rules permit them all.
    All,
    /// Every entity of the type, since the index cannot narrow them down, and why.
    Scan(String),
    /// Nothing, since the search rests on a source that is not fresh.
    Stalled(Fault),
}

fn unlisted(cause: impl std::fmt::Display) -> Fault {
    Fault::new(Cause::Unavailable, format_args!("the entities cannot be listed: {cause}"))
}

impl<'a> Candidates<'a> {
    pub(crate) async fn new(
        evaluator: &'a Evaluator,
        policies: &'a Policies,
        request: &Request,
        open: Side,
    ) -> Self {
        let type_name = request.party(open).key.type_name();
        let source = match Residual::of(evaluator, policies, request, open).await {
            Ok(residual) => Source::of(residual, type_name),
            Err(fault) => Source::after_fault(evaluator, request, type_name, fault).await,
        };
        Self { evaluator, policies, type_name: type_name.into(), source }
    }

    /// Why the search must decide every entity of the type, whatever its results are.
    pub fn scan_cause(&self) -> Option<&str> {
        if let Source::Scan(cause) = &self.source { Some(cause) } else { None }
    }

    /// The next candidates whose ids come after `after`, straight from the authority. About `wanted` would do.
    pub async fn next(&mut self, after: &str, wanted: usize) -> Result<Listed, Fault> {
        if let Source::Stalled(fault) = &self.source {
            return Err(fault.clone());
        }
        let link = self.evaluator.link();
        let catalog = link.local().lease_state().catalog.clone();
        if !catalog.access.has_type(&self.type_name) {
            let consumer = &catalog.access.consumer;
            let cause = format_args!(
                "the credential of `{consumer}` does not cover the type {}",
                quoted(&self.type_name)
            );
            return if catalog.has_type(&self.type_name) {
                Err(Fault::new(Cause::Withheld, cause))
            } else {
                Ok(Listed::default())
            };
        }
        if let Source::Index { residual, filter } = &self.source {
            let wanted = Wanted::Candidates { filter: filter.clone(), after: after.into(), limit: wanted };
            let answer = match residual.question(self.policies, wanted, Names::new()) {
                Ok(request) => {
                    let asked = clock::now();
                    let answered = self.evaluator.in_time(asked, link.ask_index(request)).await;
                    answered.map_err(unlisted)?.into_listed().map(|page| page.asked_at(asked))
                }
                Err(unanswered) => Err(IndexAnswer::Unanswered(unanswered)),
            };
            self.source = match answer {
                Ok(page) => return Ok(page),
                Err(IndexAnswer::Unanswered(unanswered)) => Source::Scan(unanswered.message),
                Err(_) => return Err(unlisted(LinkError::Refused)),
            };
        }
        let asked = clock::now();
        let page = self.evaluator.in_time(asked, link.list(&self.type_name, after)).await;
        Ok(page.map_err(unlisted)?.asked_at(asked))
    }
}

impl Source {
    /// The source for a search whose rules gave no condition. A scan needs no condition, but it needs the type's entities.
    async fn after_fault(evaluator: &Evaluator, request: &Request, type_name: &str, fault: Fault) -> Self {
        let mut reader = evaluator.reader(request, &Purpose::Api, None, clock::now());
        loop {
            let stalled =
                reader.lookup_mut().stalled_sources().find(|scope| scope.names.contains_key(type_name));
            if let Some(source) = stalled {
                return Self::Stalled(unlisted(source.trouble()));
            }
            match evaluator.finish_round(&mut reader).await {
                Ok(ControlFlow::Break(())) => return Self::Scan(fault.message),
                Ok(ControlFlow::Continue(())) => reader.begin_next_round(),
                Err(fault) => return Self::Stalled(fault),
            }
        }
    }

    fn of(mut residual: Residual, type_name: &str) -> Self {
        if let Some(trouble) = residual.stalled_source(|scope| scope.names.contains_key(type_name)) {
            return Self::Stalled(unlisted(trouble));
        }
        if let Some(trouble) = residual.stalled_source(|_| true) {
            return Self::Scan(trouble);
        }
        // An entity on which a `forbid` fails should be decided, and so counted. Only a scan is worse than missing that.
        let mut filter = residual.permits.for_index().simplified();
        if filter.constant() == Some(true) || residual.filter.constant() == Some(false) {
            filter = residual.filter.for_index().simplified();
        }
        if residual.evaluation.reader.is_stale() {
            return Self::Scan("the rules read a value that may be stale".into());
        }
        if residual.filter.constant() == Some(true) {
            return Self::All;
        }
        if filter.constant() == Some(true) {
            let cause = residual
                .filter
                .first_unknown()
                .unwrap_or("the rules may permit entities that no indexed value marks");
            return Self::Scan(residual.evaluation.without_masked(cause));
        }
        Self::Index { residual: residual.into(), filter }
    }
}
