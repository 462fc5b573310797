//! Makes the policies into a filter on a caller's own rows. Grants and groups become lists of ids.
//!
//! Nothing checks a plan afterwards, so it must be exact, and of one fresh moment. The lists come from one state of the
//! store, together with each entity that the policies read. If one of those has changed meanwhile, the plan is made again.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use attrium_coherence::{IndexAnswer, Names, Obstacle, Unanswered};
use attrium_model::filter::{Constant, Filter, Path, Reach, Reference};
use attrium_model::json::quoted;
use attrium_model::question::{EntitySet, Wanted};
use attrium_model::source::SourceScope;
use attrium_model::{EntityKey, PARENTS, Request, Side};
use attrium_system::clock;
use attrium_transport::Error;
use axum::http::StatusCode;

use super::residual::Residual;
use crate::evaluator::{Evaluation, Evaluator};
use crate::fault::{Cause, Fault};
use crate::link::LinkError;
use crate::policies::Policies;

/// The types that each of a row's attributes refers to, by its path with dots between the names.
pub type References = BTreeMap<String, Vec<String>>;

/// The ids in each set, or `None` where it has every entity.
type Members = HashMap<EntitySet, Option<Vec<String>>>;

/// A filter with no `Granted`, `Within` or `Misplaced`, and the evaluation that it came from.
pub(crate) async fn plan(
    evaluator: &Evaluator,
    policies: &Policies,
    request: &Request,
    references: &References,
) -> Result<(Filter, Evaluation), Error> {
    let began = clock::now();
    let rows = Rows { type_name: request.resource.key.type_name(), references };
    loop {
        let mut residual = Residual::of(evaluator, policies, request, Side::Resource).await?;
        check_inputs(&residual.evaluation)?;
        let mut sets = Members::new();
        let mut note = |set| sets.entry(set).or_insert(Some(Vec::new())).clone();
        let mut filter = rows.with_lists(&residual.filter, &mut note);
        if !sets.is_empty() {
            if let Some(trouble) = residual.stalled_source(SourceScope::has_relations) {
                return Err(unavailable(trouble));
            }
            let asked = members(evaluator, policies, &residual, sets.into_keys().collect());
            let Some(members) = evaluator.in_time(began, asked).await.map_err(unavailable)?? else {
                continue;
            };
            filter = rows.with_lists(&residual.filter, &mut |set| members.get(&set).cloned().flatten());
        }
        return Ok((filter, residual.evaluation));
    }
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format_args!("the plan cannot be shown to be fresh: {cause}"))
}

/// A filter would give away a masked value, and would keep a stale one in use.
fn check_inputs(evaluation: &Evaluation) -> Result<(), Fault> {
    if evaluation.reader.is_stale() {
        return Err(Fault::new(
            Cause::Unavailable,
            "a plan takes no stale value, and this sidecar has no lease",
        ));
    }
    let Some(masked) = evaluation.reader.trail().reads().find(|read| read.is_masked) else { return Ok(()) };
    let what = format!("{} of the type {}", quoted(&masked.name), quoted(masked.entity.type_name()));
    Err(Fault::new(
        Cause::Withheld,
        format_args!("the rules read {what}, which is masked, and a plan could show it"),
    ))
}

/// Asks the index for the members of some sets. It gives `None` if what the policies read had changed by then.
async fn members(
    evaluator: &Evaluator,
    policies: &Policies,
    residual: &Residual,
    sets: Vec<EntitySet>,
) -> Result<Result<Option<Members>, Error>, LinkError> {
    let lookup = residual.evaluation.reader.lookup();
    let catalog = lookup.catalog();
    let reads =
        Vec::from_iter(lookup.stored_reads().filter(|read| catalog.access.has_type(read.key.type_name())));
    let entities = Vec::from_iter(BTreeSet::from_iter(reads.iter().map(|read| read.key.clone())));
    // The authority does not know what this sidecar alone masks.
    let is_masked = |type_name: &&String| lookup.is_masked(&EntityKey::new(type_name, ""), PARENTS);
    let masked = catalog.owned().map(|(type_name, _)| type_name).filter(is_masked);
    let masked = Names::from_iter(masked.map(|type_name| (type_name.clone(), [PARENTS.into()].into())));

    let wanted = Wanted::Members { sets: sets.clone(), entities, time: lookup.calendar() };
    let answer = match residual.question(policies, wanted, masked) {
        Ok(request) => evaluator.link().ask_index(request).await?.answer,
        Err(unanswered) => IndexAnswer::Unanswered(unanswered),
    };
    let (ids, entities) = match answer {
        IndexAnswer::Members { sets: ids, entities, .. } if ids.len() == sets.len() => (ids, entities),
        IndexAnswer::Unanswered(unanswered) => return Ok(Err(refusal(unanswered))),
        _ => return Err(LinkError::Refused),
    };
    let entities =
        HashMap::<_, _>::from_iter(entities.iter().map(|entity| (&entity.key, &entity.attributes)));
    let is_same_moment = reads.iter().all(|read| {
        entities
            .get(&read.key)
            .is_some_and(|attributes| attributes.get(&read.name) == read.attribute.as_ref())
    });
    Ok(Ok(is_same_moment.then(|| sets.into_iter().zip(ids).collect())))
}

fn refusal(Unanswered { obstacle, message }: Unanswered) -> Error {
    let status = match obstacle {
        Obstacle::Withheld => StatusCode::FORBIDDEN,
        Obstacle::Unindexed | Obstacle::Limit => StatusCode::UNPROCESSABLE_ENTITY,
        Obstacle::OldServer => StatusCode::NOT_IMPLEMENTED,
    };
    Error::new(status, format_args!("no plan can be made: {message}"))
}

/// What the caller has said of its rows.
struct Rows<'a> {
    type_name: &'a str,
    references: &'a References,
}

/// Gives the ids in a set, or `None` if it has every entity.
type MembersOf<'a> = &'a mut dyn FnMut(EntitySet) -> Option<Vec<String>>;

impl Rows<'_> {
    fn with_lists(&self, filter: &Filter, members: MembersOf) -> Filter {
        let mut replace = |test: Filter| match test {
            Filter::Within { path, entities } if !path.is_empty() => {
                self.for_reference(path, &Filter::Within { path: Vec::new(), entities }, members)
            }
            Filter::Misplaced { path, allowed } if !path.is_empty() => {
                self.for_reference(path, &Filter::Misplaced { path: Vec::new(), allowed }, members)
            }
            Filter::Within { .. } | Filter::Misplaced { .. } | Filter::Granted { .. } => {
                self.for_row(test, members)
            }
            other => other,
        };
        filter.clone().map_tests(&mut replace).simplified()
    }

    /// A test of the stored entity that the row's attribute at `path` refers to.
    fn for_reference(&self, path: Path, test: &Filter, members: MembersOf) -> Filter {
        let name = path.join(".");
        let Some(types) = self.references.get(&name) else {
            let name = quoted(&name);
            return Filter::Unknown(format!("a rule asks what {name} is in; say which type it refers to"));
        };
        listed(types, test, members).map_or(true.into(), |values| Filter::Equals { path, values })
    }

    /// A test of the row itself. If the row has no `parents` of its own, those in the store count, as in a decision.
    fn for_row(&self, test: Filter, members: MembersOf) -> Filter {
        let own_type = [self.type_name.to_owned()];
        let is_one_of = |values: Option<_>| {
            values.map_or(true.into(), |values| Filter::Equals { path: Vec::new(), values })
        };
        let (itself, parent_types) = match (&test, self.references.get(PARENTS)) {
            (Filter::Granted { template, subject, resource: Reach::Nested }, Some(types)) => {
                let itself = Filter::Granted {
                    template: template.clone(),
                    subject: *subject,
                    resource: Reach::Itself,
                };
                (is_one_of(listed(&own_type, &itself, members)), types)
            }
            (Filter::Within { entities, .. }, Some(types)) => {
                (is_one_of(Some(entities.iter().cloned().map(Constant::Entity).collect())), types)
            }
            (Filter::Misplaced { allowed, .. }, Some(types)) => {
                let has_misfit = |allowed| Filter::ContainsMisfit { path: vec![PARENTS.into()], allowed };
                (allowed.get(self.type_name).cloned().map_or(false.into(), has_misfit), types)
            }
            _ => return is_one_of(listed(&own_type, &test, members)),
        };
        let has_parent = |values| Filter::Contains { path: vec![PARENTS.into()], values };
        Filter::Any(vec![itself, listed(parent_types, &test, members).map_or(true.into(), has_parent)])
    }
}

/// The entities of some types that pass a test, or `None` if every entity does.
fn listed(types: &[String], test: &Filter, members: MembersOf) -> Option<Vec<Constant>> {
    let mut all = Vec::new();
    for type_name in types {
        let ids = members(EntitySet { type_name: type_name.clone(), test: test.clone() })?;
        all.extend(ids.into_iter().map(|id| Constant::Entity(Reference { r#type: type_name.clone(), id })));
    }
    Some(all)
}
