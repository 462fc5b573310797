//! Keeps the index in step with the rows of entities.

use std::collections::{BTreeSet, HashMap};

use attrium_model::EntityKey;
use sqlx::QueryBuilder;

use super::late_terms::LateTerm;
use super::terms::{Term, Terms};
use crate::backend::OpenTransaction;
use crate::error::Error;
use crate::rows::{ROWS_AT_ONCE, comes_again};

/// A row's properties and its staged value. Each is empty if there is none.
pub type Texts = [String; 2];

/// What some changes to rows mean for the index.
#[derive(Default)]
pub struct IndexChanges {
    added: Vec<LateTerm>,
    removed: Vec<(Term, String)>,
    references: BTreeSet<(String, String, String)>,
}

impl IndexChanges {
    /// Notes that an entity's row changes from the `old` texts to the `new` ones.
    pub fn note(&mut self, key: &EntityKey, old: Option<&Texts>, new: [&str; 2]) {
        let [properties, staged] = old.map_or(["", ""], |[properties, staged]| [properties, staged]);
        let mut old = Terms::of(key, [properties, ""]);
        let new = Terms::of(key, new);
        // The terms of a staged value may be yet to come, so only those of the properties count as there.
        let added = new.terms.difference(&old.terms);
        self.added.extend(added.map(|term| LateTerm { term: term.clone(), key: key.clone() }));
        for (name, target) in new.references.difference(&old.references) {
            self.references.insert((key.type_name().into(), name.clone(), target.clone()));
        }
        old.terms.extend(Terms::of(key, [staged, ""]).terms);
        self.removed.extend(old.terms.difference(&new.terms).map(|term| (term.clone(), key.id().to_owned())));
    }

    /// Changes that only add some terms.
    pub fn adding(added: Vec<LateTerm>) -> Self {
        Self { added, ..Self::default() }
    }

    /// Takes out the terms that were to be added.
    pub fn take_added(&mut self) -> Vec<LateTerm> {
        std::mem::take(&mut self.added)
    }

    pub async fn write(mut self, transaction: &mut OpenTransaction) -> Result<(), Error> {
        self.added.sort_unstable_by(|one, other| (&one.term, &one.key).cmp(&(&other.term, &other.key)));
        for rows in self.removed.chunks(ROWS_AT_ONCE) {
            in_transaction!(&mut *transaction, |open| {
                let mut query = QueryBuilder::new(
                    "DELETE FROM index_terms WHERE (term, id) IN (SELECT column1, column2 FROM (",
                );
                query.push_values(rows, |mut row, (term, id)| {
                    row.push_bind(term).push_bind(id);
                });
                query.push(") AS gone)");
                query.build().persistent(comes_again(rows.len())).execute(&mut **open).await?;
            });
        }
        for rows in self.added.chunks(ROWS_AT_ONCE) {
            in_transaction!(&mut *transaction, |open| {
                let mut query = QueryBuilder::new("INSERT INTO index_terms ");
                query.push_values(rows, |mut row, LateTerm { term, key }| {
                    row.push_bind(term).push_bind(key.id());
                });
                query.push(" ON CONFLICT DO NOTHING");
                query.build().persistent(comes_again(rows.len())).execute(&mut **open).await?;
            });
        }
        for rows in Vec::from_iter(self.references).chunks(ROWS_AT_ONCE) {
            in_transaction!(&mut *transaction, |open| {
                let mut query = QueryBuilder::new("INSERT INTO index_references ");
                query.push_values(rows, |mut row, (type_name, name, target)| {
                    row.push_bind(name).push_bind(type_name).push_bind(target);
                });
                query.push(" ON CONFLICT DO NOTHING");
                query.build().persistent(comes_again(rows.len())).execute(&mut **open).await?;
            });
        }
        Ok(())
    }
}

/// The texts of those of some entities that have a row.
pub async fn read_texts(
    transaction: &mut OpenTransaction,
    keys: &[&EntityKey],
) -> Result<HashMap<EntityKey, Texts>, Error> {
    let mut found = HashMap::new();
    for keys in keys.chunks(ROWS_AT_ONCE) {
        let rows: Vec<TextRow> = in_transaction!(&mut *transaction, |open| {
            let mut query =
                QueryBuilder::new(format!("SELECT {TEXT_COLUMNS} FROM entity_rows WHERE (type, id) IN "));
            push_keys!(query, keys);
            query.build_query_as().persistent(comes_again(keys.len())).fetch_all(&mut **open).await?
        });
        found.extend(rows.into_iter().map(with_key));
    }
    Ok(found)
}

/// The columns of `entity_rows` that make a [`TextRow`].
pub const TEXT_COLUMNS: &str = "type, id, properties, coalesce(staged, '')";
pub type TextRow = (String, String, String, String);

pub fn with_key((type_name, id, properties, staged): TextRow) -> (EntityKey, Texts) {
    (EntityKey::new(&type_name, &id), [properties, staged])
}
