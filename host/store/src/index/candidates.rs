//! Turns a filter into the ids that may pass it, and walks them in order.

use std::collections::BTreeSet;
use std::ops::Bound;

use attrium_coherence::Obstacle;
use attrium_model::EntityKey;
use attrium_model::filter::{Constant, Filter};
use attrium_model::question::MAX_VISITED;

use super::members::Members;
use super::search::{Search, Stop, unanswered};
use super::terms::{Field, MAX_PATH, Term, just_after};

/// A range of integers narrows a search only if it has no more entities than this, since they must be sorted by id.
const MAX_IN_RANGE: usize = 10_000;
/// How many types a path may lead through at one step.
const MAX_TARGETS: usize = 16;

/// Some ids of one type.
pub enum Ids {
    Listed(BTreeSet<String>),
    Under(Vec<Term>),
    InAny(Vec<Ids>),
    /// Those in every one of these. A walk may give some that are not.
    InEvery(Vec<Ids>),
}

/// The next ids of a walk.
#[derive(Default)]
pub struct Stretch {
    pub ids: Vec<String>,
    /// The last id that it covers, or `None` if it runs to the end.
    pub until: Option<String>,
}

impl Stretch {
    /// The first of some ids, which are in order.
    fn of(ids: impl Iterator<Item = String>, limit: usize) -> Self {
        let ids = Vec::from_iter(ids.take(limit));
        Self { until: ids.last().filter(|_| ids.len() == limit).cloned(), ids }
    }

    fn covers(&self, id: &String) -> bool {
        self.until.as_ref().is_none_or(|until| id <= until)
    }
}

fn nothing_to_go_by() -> Stop {
    unanswered(Obstacle::Unindexed, "the rules may permit entities that no indexed value marks")
}

impl Search<'_> {
    /// Ids that include those of all entities of a type that pass a filter.
    pub async fn ids_for(&mut self, type_name: &str, filter: &Filter) -> Result<Ids, Stop> {
        match filter {
            Filter::Any(parts) => {
                let mut all = Vec::new();
                for part in parts {
                    all.push(Box::pin(self.ids_for(type_name, part)).await?);
                }
                Ok(in_any(all))
            }
            Filter::All(parts) => {
                let mut all = Vec::new();
                let mut first_stop = None;
                for part in parts {
                    match Box::pin(self.ids_for(type_name, part)).await {
                        Ok(ids) => all.push(ids),
                        Err(stop @ Stop::Unanswered(_)) => first_stop = first_stop.or(Some(stop)),
                        Err(failed) => return Err(failed),
                    }
                }
                if all.is_empty() {
                    return Err(first_stop.unwrap_or_else(nothing_to_go_by));
                }
                Ok(Ids::InEvery(all))
            }
            test => self.ids_at(type_name, test.path().map_or(&[], Vec::as_slice), test).await,
        }
    }

    /// The entities of a type whose value at `path` may pass a test. The test's own path is ignored.
    async fn ids_at(&mut self, type_name: &str, path: &[String], test: &Filter) -> Result<Ids, Stop> {
        let Some((name, rest)) = path.split_first() else {
            return self.entities_passing(type_name, test).await;
        };
        self.require(type_name, name)?;
        // A rule can read these from a reference as it is written, and the index has only whom it refers to.
        let reads_reference = rest.iter().any(|member| member == "type" || member == "properties");
        let targets = self.targets(type_name, name).await?;
        if reads_reference || path.len() > MAX_PATH || targets.len() > MAX_TARGETS {
            return Err(nothing_to_go_by());
        }

        let field = Field::new(type_name, path);
        let mut all = vec![Ids::Under(vec![Field::new(type_name, &[name]).overflow()])];
        let mut last_step = path.len() - 1;
        match test {
            Filter::Equals { values, .. } | Filter::Contains { values, .. } => {
                let terms: Option<Vec<Term>> = values.iter().map(|value| field.constant(value)).collect();
                all.push(Ids::Under(terms.ok_or_else(nothing_to_go_by)?));
                if path == ["id"] {
                    all.push(Ids::Listed(values.iter().filter_map(as_text).collect()));
                }
            }
            Filter::Less { value: Constant::Integer(bound), .. } => {
                all.push(self.in_range(field, i64::MIN, *bound).await?)
            }
            Filter::AtLeast { value: Constant::Integer(bound), .. } => {
                all.push(self.in_range(field, *bound, i64::MAX).await?)
            }
            Filter::Within { .. } => last_step = path.len(),
            _ => return Err(nothing_to_go_by()),
        }
        // The path may pass through a reference at any step.
        for (before, after) in (1..=last_step).map(|step| path.split_at(step)) {
            let field = Field::new(type_name, before);
            for target in &targets {
                let referred = Box::pin(self.ids_at(target, after, test)).await?;
                let ids = self.list_all(&referred).await?;
                all.push(Ids::Under(
                    ids.iter().map(|id| field.reference(&EntityKey::new(target, id))).collect(),
                ));
            }
        }
        Ok(in_any(all))
    }

    /// The entities of a type that may themselves pass a test.
    async fn entities_passing(&mut self, type_name: &str, test: &Filter) -> Result<Ids, Stop> {
        let of_type = |key: &EntityKey| (key.type_name() == type_name).then(|| key.id().to_owned());
        if let Filter::Equals { values, .. } = test {
            let id =
                |value: &Constant| if let Constant::Entity(one) = value { of_type(&one.key()) } else { None };
            return Ok(Ids::Listed(values.iter().filter_map(id).collect()));
        }
        let Members::Some { roots, groups } = self.members(type_name, test).await? else {
            return Err(unanswered(Obstacle::Unindexed, "a grant applies to every entity"));
        };
        let children = Ids::Under(self.parent_terms(type_name, &groups).await?);
        Ok(Ids::InAny(vec![Ids::Listed(roots.iter().filter_map(of_type).collect()), children]))
    }

    async fn in_range(&mut self, field: Field, first: i64, last: i64) -> Result<Ids, Stop> {
        let terms = field.integer(first)..just_after(&field.integer(last));
        let ids = self.reader.ids_between(&terms, MAX_IN_RANGE + 1).await?;
        if ids.len() > MAX_IN_RANGE {
            return Err(unanswered(
                Obstacle::Limit,
                format_args!("over {MAX_IN_RANGE} entities are in a range"),
            ));
        }
        Ok(Ids::Listed(ids.into_iter().collect()))
    }

    async fn list_all(&mut self, ids: &Ids) -> Result<Vec<String>, Stop> {
        let stretch = self.walk(ids, "", MAX_VISITED + 1).await?;
        self.visit(stretch.ids.len())?;
        Ok(stretch.ids)
    }

    /// Up to `limit` of some ids that come after `after`.
    pub async fn walk(&mut self, ids: &Ids, after: &str, limit: usize) -> Result<Stretch, Stop> {
        let parts = match ids {
            Ids::Listed(ids) => {
                let later = ids.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
                return Ok(Stretch::of(later.cloned(), limit));
            }
            Ids::Under(terms) => {
                return Ok(Stretch::of(self.reader.ids_under(terms, after, limit).await?.into_iter(), limit));
            }
            Ids::InAny(parts) | Ids::InEvery(parts) => parts,
        };
        let mut stretches = Vec::new();
        for part in parts {
            stretches.push(Box::pin(self.walk(part, after, limit)).await?);
        }
        Ok(if matches!(ids, Ids::InAny(_)) { union(&stretches, limit) } else { intersection(stretches) })
    }
}

fn as_text(value: &Constant) -> Option<String> {
    if let Constant::Text(text) = value { Some(text.clone()) } else { None }
}

/// Joins the alternatives' terms, so that one statement walks them all.
fn in_any(alternatives: Vec<Ids>) -> Ids {
    let mut listed = BTreeSet::new();
    let mut under = Vec::new();
    let mut others = Vec::new();
    let mut unsorted = alternatives;
    while let Some(alternative) = unsorted.pop() {
        match alternative {
            Ids::Listed(ids) => listed.extend(ids),
            Ids::Under(terms) => under.extend(terms),
            Ids::InAny(inner) => unsorted.extend(inner),
            every @ Ids::InEvery(_) => others.push(every),
        }
    }
    under.sort_unstable();
    under.dedup();
    others.extend([Ids::Listed(listed), Ids::Under(under)]);
    Ids::InAny(others)
}

fn union(stretches: &[Stretch], limit: usize) -> Stretch {
    let until = stretches.iter().filter_map(|stretch| stretch.until.as_ref()).min();
    let ids =
        stretches.iter().flat_map(|stretch| &stretch.ids).filter(|id| until.is_none_or(|until| *id <= until));
    let first = Stretch::of(BTreeSet::from_iter(ids).into_iter().cloned(), limit);
    Stretch { until: first.until.or(until.cloned()), ids: first.ids }
}

/// Follows the sparsest part, and leaves out the ids that another part is known to lack.
fn intersection(mut stretches: Vec<Stretch>) -> Stretch {
    stretches.sort_by_cached_key(|one| (one.until.is_none(), one.until.clone(), usize::MAX - one.ids.len()));
    let mut sparsest = stretches.pop().unwrap_or_default();
    let may_have = |other: &Stretch, id: &String| !other.covers(id) || other.ids.binary_search(id).is_ok();
    sparsest.ids.retain(|id| stretches.iter().all(|other| may_have(other, id)));
    sparsest
}
