//! One question's use of the index: what it may rest on, and how much it has gone through.

use std::collections::HashMap;

use attrium_coherence::{Access, Catalog, Names, Obstacle, Unanswered};
use attrium_model::Grant;
use attrium_model::json::quoted;
use attrium_model::question::{IndexQuestion, MAX_VISITED};
use attrium_model::reserved::UNKNOWN;

use super::reader::Reader;
use super::terms::{Term, is_indexed};
use crate::error::Error;

pub struct Search<'a> {
    pub reader: Reader<'a>,
    pub question: &'a IndexQuestion,
    pub catalog: &'a Catalog,
    pub access: Access,
    /// The names that the store owns, at the moment that is being read.
    pub names: Names,
    /// For a plan, the time by which to judge expiries. A search has none: its sets need only be large enough.
    pub exact_at: Option<i64>,
    pub visited: usize,
    /// The grants that name the question's parties, and by their open side's type, those that name nobody on the other.
    pub grants: HashMap<Option<String>, Vec<Grant>>,
    /// By attribute, each type that has it with each type that it refers to.
    pub references: HashMap<String, Vec<(String, String)>>,
}

/// Why a part of a question has no answer.
pub enum Stop {
    Unanswered(Unanswered),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub fn unanswered(obstacle: Obstacle, message: impl ToString) -> Stop {
    Stop::Unanswered(Unanswered::new(obstacle, message))
}

impl Search<'_> {
    /// Fails unless decisions read an attribute from the store alone, and the asker may see all its values.
    pub fn require(&self, type_name: &str, name: &str) -> Result<(), Stop> {
        let is_among = |names: &Names| names.get(type_name).is_some_and(|names| names.contains(name));
        let is_stored = is_among(&self.names);
        let handling = self.catalog.handling(type_name, name);
        let (obstacle, cause) = if self.catalog.origin(type_name, name).is_some() {
            (Obstacle::Unindexed, "comes from an origin")
        } else if self.catalog.comes_from_proofs(type_name, name) {
            (Obstacle::Unindexed, "comes from proofs")
        } else if is_among(&self.question.overridden) {
            (Obstacle::Unindexed, "is given by the request")
        } else if !is_indexed(type_name, name) {
            (Obstacle::Unindexed, "is not indexed")
        } else if is_stored && !self.access.has(type_name, name) {
            (Obstacle::Withheld, "is outside this sidecar's credential")
        } else if is_stored && handling.consent.is_some() {
            (Obstacle::Withheld, "needs consent")
        } else if is_stored && (handling.masked || is_among(&self.question.masked)) && self.exact_at.is_some()
        {
            (Obstacle::Withheld, "is masked")
        } else {
            return Ok(());
        };
        Err(unanswered(obstacle, format_args!("{} of the type {} {cause}", quoted(name), quoted(type_name))))
    }

    /// All ids under some terms.
    pub async fn all_ids(&mut self, terms: &[Term]) -> Result<Vec<String>, Stop> {
        let ids = self.reader.ids_under(terms, "", MAX_VISITED + 1).await?;
        self.visit(ids.len())?;
        Ok(ids)
    }

    pub fn visit(&mut self, count: usize) -> Result<(), Stop> {
        self.visited += count;
        if self.visited > MAX_VISITED {
            let cause = format_args!("it takes more than the limit of {MAX_VISITED} grants and entities");
            return Err(unanswered(Obstacle::Limit, cause));
        }
        Ok(())
    }

    /// The types that an attribute of a type has ever referred to. What stands for unknown parents is no type.
    pub async fn targets(&mut self, type_name: &str, name: &str) -> Result<Vec<String>, Stop> {
        if !self.references.contains_key(name) {
            let references = self.reader.references(name).await?;
            self.references.insert(name.into(), references);
        }
        let of_type = self.references.get(name).into_iter().flatten().filter(|(owner, _)| owner == type_name);
        Ok(of_type.map(|(_, target)| target.clone()).filter(|target| target != UNKNOWN).collect())
    }
}
