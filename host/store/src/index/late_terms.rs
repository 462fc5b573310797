//! The terms of many staged values, which enter the index after those and in their own order. In the order of their
//! entities, nearly each would rewrite a page of its own.

use std::io;
use std::path::Path;

use attrium_model::EntityKey;
use attrium_system::{Sorted, Sorter};

use super::terms::Term;
use crate::rows::ROWS_AT_ONCE;

/// A term that the index lacks.
pub struct LateTerm {
    pub(crate) term: Term,
    pub key: EntityKey,
}

/// Terms that wait in a temporary file. All its work blocks.
pub struct LateTerms(Sorter);

/// The same terms, in the order of the index.
pub struct SortedTerms(Sorted);

impl LateTerms {
    pub fn new(folder: &Path) -> Self {
        Self(Sorter::new(folder))
    }

    pub fn add(&mut self, terms: Vec<LateTerm>) -> io::Result<()> {
        for LateTerm { term, key } in terms {
            self.0.push(&term, &key.to_sort_bytes())?;
        }
        Ok(())
    }

    pub fn sorted(self) -> io::Result<SortedTerms> {
        self.0.finish().map(SortedTerms)
    }
}

impl SortedTerms {
    /// As many as one short transaction takes. It is empty only at the end.
    pub fn next_page(&mut self) -> io::Result<Vec<LateTerm>> {
        let parse = |record: io::Result<(Term, Vec<u8>)>| {
            let (term, key) = record?;
            let key = EntityKey::from_sort_bytes(&key).ok_or(io::ErrorKind::InvalidData)?;
            Ok(LateTerm { term, key })
        };
        self.0.by_ref().take(8 * ROWS_AT_ONCE).map(parse).collect()
    }
}
