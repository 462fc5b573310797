//! From files to a [`Tree`] that can be run.
//!
//! `template_strings` and `respell` rewrite what regorus would misread, and `parse` reads each file with it.
//! `rules` puts the rules' names in the tree, `resolve` finds what each name
//! in a rule stands for, and `order` turns its statements into steps. `survey` then refuses what cannot be run on
//! stored entities.

mod data_files;
mod heads;
mod names;
mod order;
mod parse;
mod parse_errors;
mod resolve;
mod respell;
mod rules;
mod survey;
mod syntax;
mod template_strings;
mod terms;

use std::borrow::Cow;

use attrium_sdk::policy::{File, Problem};

use crate::place::Refusal;
use crate::program::Tree;

pub struct Program {
    pub tree: Tree,
    /// The names of the files of rules, by their numbers.
    pub file_names: Vec<String>,
    pub named: survey::Named,
}

pub fn compile(files: &[File]) -> Result<Program, Vec<Problem>> {
    let sources =
        Vec::from_iter(files.iter().filter(|file| file.name.to_ascii_lowercase().ends_with(".rego")));
    let file_names = Vec::from_iter(sources.iter().map(|file| file.name.clone()));
    let describe = |refusals: Vec<Refusal>| {
        Vec::from_iter(refusals.into_iter().map(|one| one.into_problem(&file_names)))
    };
    let texts = sources
        .iter()
        .enumerate()
        .map(|(number, file)| template_strings::rewrite(number, &file.text).map(respell::respell));
    let texts = all_or_refusals(texts).map_err(describe)?;
    let locate = |mut refusals: Vec<Refusal>| {
        for Refusal { place, .. } in &mut refusals {
            if let Some((Cow::Owned(text), source)) = texts.get(place.file).zip(sources.get(place.file)) {
                *place = respell::place_in_source(*place, text, &source.text);
            }
        }
        describe(refusals)
    };

    let data = data_files::read(files)?;
    let modules = texts.iter().enumerate().map(|(number, text)| parse::parse(number, text));
    let modules = all_or_refusals(modules).map_err(locate)?;
    let tree = rules::build(&modules, &data).map_err(locate)?;
    let named = survey::survey(&tree, &file_names).map_err(locate)?;
    Ok(Program { tree, file_names, named })
}

/// Every value, or else every refusal.
fn all_or_refusals<T>(results: impl IntoIterator<Item = Result<T, Refusal>>) -> Result<Vec<T>, Vec<Refusal>> {
    let mut values = Vec::new();
    let mut refusals = Vec::new();
    for result in results {
        match result {
            Ok(value) => values.push(value),
            Err(refusal) => refusals.push(refusal),
        }
    }
    if refusals.is_empty() { Ok(values) } else { Err(refusals) }
}
