//! Groups one type's attributes by their similarity.

use std::collections::BTreeMap;

use attrium_authority::Usage;
use attrium_coherence::{Grouping, Layout, Placement, group};
use attrium_model::Problem;
use attrium_runtime::{Described, Similarity, Uses};

use super::ratings::Rated;

#[derive(Clone, Default)]
pub struct TypePlan {
    /// The attributes that are rated or have settings, and `*`. A set that is named here is a pin.
    pub placements: BTreeMap<String, Placement>,
    /// The attributes to group, in the order of their table.
    pub rated: Vec<Rated>,
}

/// One type's attributes as they were grouped.
pub struct Grouped {
    pub names: Vec<String>,
    /// Each attribute's score against those before it.
    scores: Vec<Vec<f64>>,
    pub grouping: Grouping,
    /// The name of each set.
    pub labels: Vec<String>,
}

impl TypePlan {
    /// An attribute's placement. One with no settings is handled as the wildcard says.
    pub(super) fn placement(&self, name: &str) -> Placement {
        let rest = || Placement {
            set: None,
            handling: self.placements.get(Layout::REST).map(|rest| rest.handling).unwrap_or_default(),
        };
        self.placements.get(name).cloned().unwrap_or_else(rest)
    }

    pub fn group(
        &self,
        type_name: &str,
        similarity: &Similarity,
        threshold: f64,
        usage: Option<&Usage>,
    ) -> Result<Grouped, Problem> {
        let names: Vec<&str> = self.rated.iter().map(|row| row.name.as_str()).collect();
        let counts = usage.map(|usage| usage.counts(type_name, &names)).unwrap_or_default();
        let together = |a, b| Uses {
            reads: counts.reads.get(&(a, b)).copied().unwrap_or(0),
            writes: counts.writes.get(&(a, b)).copied().unwrap_or(0),
        };
        let describe = |(at, row): (usize, &Rated)| Described {
            name: row.name.clone(),
            aliases: Vec::new(),
            ratings: row.ratings.clone(),
            usage: together(at, at),
        };
        let scores =
            similarity.scores(&Vec::from_iter(self.rated.iter().enumerate().map(describe)), together);
        let scores = scores.map_err(|failure| {
            Problem::new(format_args!("the similarity plugin {} {failure}", similarity.code.name))
        })?;

        let placements: Vec<_> = names.iter().map(|name| self.placement(name)).collect();
        let grouping = group(&Vec::from_iter(&placements), |a, b| score(&scores, a, b), threshold);
        // A set is named after its pin, or else after its first attribute.
        let label = |members: &Vec<usize>| {
            let pin = members.iter().find_map(|at| placements.get(*at)?.set.clone());
            let first = members.first().and_then(|at| names.get(*at)).copied().unwrap_or_default();
            let is_pin = self.placements.values().any(|placement| placement.set.as_deref() == Some(first));
            pin.unwrap_or_else(|| format!("{first}{}", if is_pin { "+" } else { "" }))
        };
        Ok(Grouped {
            labels: grouping.sets.iter().map(label).collect(),
            names: names.into_iter().map(Into::into).collect(),
            scores,
            grouping,
        })
    }
}

impl Grouped {
    pub fn score(&self, a: usize, b: usize) -> f64 {
        score(&self.scores, a, b)
    }
}

fn score(scores: &[Vec<f64>], a: usize, b: usize) -> f64 {
    scores.get(a.max(b)).and_then(|row| row.get(a.min(b))).copied().unwrap_or(1.0)
}
