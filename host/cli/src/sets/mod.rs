//! From ratings, pins, handling and usage to the sets of each type.

mod ratings;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use attrium_authority::{Authority, Usage};
use attrium_coherence::{Catalog, Grouping, Layout, Placement, group};
use attrium_model::Problem;
use attrium_runtime::{Described, Similarity, Uses};

use crate::config::Config;
use ratings::MAX_ATTRIBUTES;
pub use ratings::{Rated, Ratings};

/// What the settings say of each type. None of it changes while an authority runs, so that no
/// regrouping can move an attribute's handling.
#[derive(Clone)]
pub struct Sets(pub BTreeMap<String, Attributes>);

#[derive(Clone, Default)]
pub struct Attributes {
    /// Those that are rated or have settings, and `*`. A set that is named here is a pin.
    pub placements: BTreeMap<String, Placement>,
    /// Those to group, in the order of their table.
    pub rated: Vec<Rated>,
}

/// One type's attributes as they were grouped.
pub struct Grouped {
    pub names: Vec<String>,
    /// Each one's score against those before it.
    scores: Vec<Vec<f64>>,
    pub grouping: Grouping,
    /// The name of each set.
    pub labels: Vec<String>,
}

impl Sets {
    pub fn load(folder: &Path, config: &Config) -> Result<Self, Problem> {
        let own = |(type_name, placements)| (type_name, Attributes { placements, rated: Vec::new() });
        let (mut types, mut asked): (BTreeMap<_, _>, _) =
            (config.placements().into_iter().map(own).collect(), BTreeSet::new());
        for (type_name, file) in &config.sets.ratings {
            let (Ratings { requirements, rows }, attributes) =
                (Ratings::read(&folder.join(file))?, types.entry(type_name.clone()).or_default());
            for row in rows {
                let mut placement = attributes.placement(&row.name);
                placement.set = placement.set.or(row.pin.clone());
                for (title, rating) in requirements.iter().zip(&row.ratings) {
                    for (name, requirement) in config
                        .sets
                        .requirements
                        .iter()
                        .filter(|(name, _)| name.to_lowercase() == title.to_lowercase())
                    {
                        requirement.tighten(&mut placement.handling, *rating);
                        asked.insert(name);
                    }
                }
                attributes.placements.insert(row.name.clone(), placement);
                attributes.rated.push(row);
            }
        }
        match config.sets.requirements.keys().find(|name| !asked.contains(name)) {
            Some(name) => Err(Problem::in_file(
                &Config::path(folder),
                format_args!("no table in `sets.ratings` has a column `{name}`"),
            )),
            None => Ok(Self(types)),
        }
    }

    /// `live` is what a running authority owns and has seen.
    pub fn layout(
        &self,
        similarity: &Similarity,
        threshold: f64,
        live: Option<(&Catalog, &Usage)>,
    ) -> Result<Layout, Problem> {
        let mut types = self.0.clone();
        for (type_name, names) in
            live.iter().filter(|_| similarity.observes).flat_map(|(catalog, _)| catalog.owned())
        {
            if !type_name.starts_with("__") {
                let rated = &mut types.entry(type_name.clone()).or_default().rated;
                let unrated: Vec<_> = names
                    .iter()
                    .filter(|name| *name != Layout::REST && rated.iter().all(|row| row.name != **name))
                    .collect();
                rated.extend(
                    unrated
                        .into_iter()
                        .take(MAX_ATTRIBUTES - rated.len())
                        .map(|name| Rated { name: name.clone(), ..Rated::default() }),
                );
            }
        }

        let mut layout = Layout::default();
        for (type_name, attributes) in types {
            let Grouped { names, grouping, labels, .. } =
                attributes.group(&type_name, similarity, threshold, live.map(|(_, usage)| usage))?;
            let mut placements = attributes.placements.clone();
            let mut place = |placements: &_| {
                layout
                    .place(&type_name, placements)
                    .map_err(|cause| Problem::new(format_args!("in `{type_name}`, {cause}")))
            };
            place(&placements)?;
            // Past the limit of sets, the smallest stay with the others of their handling.
            let mut sets: Vec<_> = grouping.sets.iter().zip(labels).collect();
            sets.sort_by_key(|(members, _)| std::cmp::Reverse(members.len()));
            for (members, label) in sets.into_iter().take(attrium_coherence::Sets::MAX) {
                let mut tried = placements.clone();
                for name in members.iter().filter_map(|at| names.get(*at)) {
                    tried.insert(
                        name.clone(),
                        Placement { set: Some(label.clone()), ..attributes.placement(name) },
                    );
                }
                if place(&tried).is_ok() {
                    placements = tried;
                }
            }
        }
        Ok(layout)
    }

    /// Groups again, and has a running authority take up any change.
    pub fn regroup(
        &self,
        authority: Option<&Authority>,
        similarity: &Similarity,
        threshold: f64,
    ) -> Result<(), Problem> {
        let Some(authority) = authority else { return Ok(()) };
        let (catalog, usage) = authority.observed();
        if authority
            .regroup(self.layout(similarity, threshold, Some((&catalog, &usage)))?, similarity.observes)
        {
            tracing::info!(similarity = similarity.code.name, threshold, "the attributes are grouped anew");
        }
        Ok(())
    }
}

impl Attributes {
    /// One with no settings is handled as the wildcard says.
    fn placement(&self, name: &str) -> Placement {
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
        let together = |a, b| {
            let [reads, writes] = counts.each_ref().map(|counts| counts.get(&(a, b)).copied().unwrap_or(0));
            Uses { reads, writes }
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
        // A set goes by its pin, or else by its first attribute.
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
