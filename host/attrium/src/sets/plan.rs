//! From the settings of every type to a layout.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use attrium_authority::{Authority, Usage};
use attrium_coherence::{Catalog, Layout, Placement};
use attrium_model::json::quoted;
use attrium_model::{Problem, reserved};
use attrium_runtime::Similarity;

use super::grouping::{Grouped, TypePlan};
use super::ratings::{MAX_ATTRIBUTES, Rated, Ratings};
use crate::config::root::Config;

/// What the settings say of each type's attributes. None of it changes while an authority runs, so no regrouping
/// can change an attribute's handling.
#[derive(Clone)]
pub struct SetPlan {
    pub types: BTreeMap<String, TypePlan>,
    /// A message for each guess that was made in reading the tables.
    pub guesses: Vec<String>,
    /// The plan of a type that no setting names.
    unnamed: TypePlan,
}

impl SetPlan {
    /// The plan for one table of ratings, whose type has the empty name.
    pub fn of_table(path: &Path) -> Result<Self, Problem> {
        let Ratings { rows, guesses, .. } = Ratings::read(path)?;
        let placement =
            |row: &Rated| (row.name.clone(), Placement { set: row.pin.clone(), ..Placement::default() });
        let plan = TypePlan { placements: rows.iter().map(placement).collect(), rated: rows };
        Ok(Self { types: [(String::new(), plan)].into(), guesses, unnamed: TypePlan::default() })
    }

    /// Pins attributes together. Each of `pins` lists the names of one set, with commas between them.
    pub fn pin(&mut self, pins: &[String]) -> Result<(), Problem> {
        let mut pinned = Vec::new();
        for names in pins.iter().map(|pin| Vec::from_iter(pin.split(',').map(str::trim))) {
            for &name in &names {
                let refuse =
                    |cause| Err(Problem::new(format_args!("--pin names {}, which {cause}", quoted(name))));
                let placements =
                    Vec::from_iter(self.types.values_mut().filter_map(|plan| plan.placements.get_mut(name)));
                if pinned.contains(&name) {
                    return refuse("is pinned twice");
                }
                if placements.is_empty() {
                    return refuse("is not rated");
                }
                for placement in placements {
                    placement.set = names.first().map(|first| (*first).into());
                }
                pinned.push(name);
            }
        }
        Ok(())
    }

    pub fn load(folder: &Path, config: &Config) -> Result<Self, Problem> {
        let own = |(type_name, placements)| (type_name, TypePlan { placements, rated: Vec::new() });
        let mut types: BTreeMap<_, _> = config.placements().into_iter().map(own).collect();
        let unnamed = TypePlan { placements: config.default_placements(), rated: Vec::new() };
        let mut asked = BTreeSet::new();
        let mut guesses = Vec::new();
        for (type_name, file) in &config.sets.ratings {
            let Ratings { requirements, rows, guesses: more } = Ratings::read(&folder.join(file))?;
            guesses.extend(more);
            let attributes = types.entry(type_name.clone()).or_insert_with(|| unnamed.clone());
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
            None => Ok(Self { types, guesses, unnamed }),
        }
    }

    /// Groups every type. `live` is what a running authority owns, and how it has seen that used.
    pub fn layout(
        &self,
        similarity: &Similarity,
        threshold: f64,
        live: Option<(&Catalog, &Usage)>,
    ) -> Result<Layout, Problem> {
        let mut types = self.types.clone();
        for (type_name, names) in
            live.iter().filter(|_| similarity.observes).flat_map(|(catalog, _)| catalog.owned())
        {
            if !reserved::is_reserved(type_name) {
                let rated = &mut types.entry(type_name.clone()).or_insert_with(|| self.unnamed.clone()).rated;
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
        if let Some(max_stale) = self.unnamed.placement(Layout::REST).handling.max_stale {
            layout.place_unnamed_types(max_stale);
        }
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
            // If there are more sets than the limit, the smallest stay with the other attributes of their handling.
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
        authority: &Authority,
        similarity: &Similarity,
        threshold: f64,
    ) -> Result<(), Problem> {
        let catalog = authority.sync_server().catalog();
        let usage = authority.sync_server().usage();
        if authority
            .regroup(self.layout(similarity, threshold, Some((&catalog, &usage)))?, similarity.observes)
        {
            tracing::info!(similarity = similarity.code.name, threshold, "the attributes are grouped anew");
        }
        Ok(())
    }
}
