//! The statements that read the index. They run on one connection, within a transaction.

use std::collections::BTreeSet;
use std::ops::Range;

use attrium_model::reserved::GRANT_TYPE;
use attrium_model::{EntityKey, Grant};
use sqlx::QueryBuilder;

use super::terms::Term;
use crate::backend::OpenTransaction;
use crate::error::Error;
use crate::rows::{ROWS_AT_ONCE, Stored, comes_again};

pub enum Reader<'a> {
    Sqlite(&'a mut sqlx::SqliteConnection),
    #[cfg(feature = "postgres")]
    Postgres(&'a mut sqlx::PgConnection),
}

/// Runs statements on a reader's connection. PostgreSQL must answer them within a time limit.
macro_rules! reading {
    ($reader:expr, |$open:ident| $statements:expr) => {
        match $reader {
            Reader::Sqlite($open) => async { Ok::<_, Error>($statements) }.await?,
            #[cfg(feature = "postgres")]
            Reader::Postgres($open) => crate::timeouts::in_time(async { Ok($statements) }).await?,
        }
    };
}

fn as_limit(limit: usize) -> i64 {
    limit.try_into().unwrap_or(i64::MAX)
}

impl<'a> Reader<'a> {
    pub fn of(transaction: &'a mut OpenTransaction) -> Self {
        match transaction {
            OpenTransaction::Sqlite(open) => Self::Sqlite(open),
            #[cfg(feature = "postgres")]
            OpenTransaction::Postgres(open) => Self::Postgres(open),
        }
    }

    pub async fn head(&mut self) -> Result<u64, Error> {
        let query = "SELECT head FROM state";
        Ok(i64::cast_unsigned(reading!(self, |open| sqlx::query_scalar(query)
            .fetch_one(&mut **open)
            .await?)))
    }

    /// The first `limit` ids past `after` that are listed under any of some terms, in order.
    pub async fn ids_under(
        &mut self,
        terms: &[Term],
        after: &str,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        // Each term's ids are read up to the limit and no further. PostgreSQL must be told so, or with no statistics it
        // would read the whole table.
        let [start, middle, end]: [String; 3] = match self {
            Self::Sqlite(_) => [
                "SELECT DISTINCT id FROM index_terms WHERE term IN (SELECT column1 FROM (".into(),
                ")) AND id > ".into(),
                format!(" ORDER BY id LIMIT {limit}"),
            ],
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => [
                "SELECT DISTINCT id FROM (".into(),
                ") AS wanted CROSS JOIN LATERAL (SELECT id FROM index_terms WHERE term = column1 AND id > "
                    .into(),
                format!(" ORDER BY id LIMIT {limit}) AS listed ORDER BY id LIMIT {limit}"),
            ],
        };
        let mut ids = BTreeSet::new();
        for terms in terms.chunks(ROWS_AT_ONCE) {
            let found: Vec<String> = reading!(&mut *self, |open| {
                let mut query = QueryBuilder::new(start.as_str());
                query.push_values(terms, |mut row, term| {
                    row.push_bind(term);
                });
                query.push(&middle).push_bind(after).push(&end);
                query.build_query_scalar().persistent(comes_again(terms.len())).fetch_all(&mut **open).await?
            });
            ids.extend(found);
        }
        Ok(ids.into_iter().take(limit).collect())
    }

    /// Up to `limit` of the ids under a range of terms.
    pub async fn ids_between(&mut self, terms: &Range<Term>, limit: usize) -> Result<Vec<String>, Error> {
        let query = "SELECT id FROM index_terms WHERE term >= $1 AND term < $2 ORDER BY term LIMIT $3";
        Ok(reading!(self, |open| {
            let query = sqlx::query_scalar(query).bind(&terms.start).bind(&terms.end);
            query.bind(as_limit(limit)).fetch_all(&mut **open).await?
        }))
    }

    /// Those of some terms that list any id, each with how many it lists. Counting stops at `limit`.
    pub async fn count_under(&mut self, terms: &[Term], limit: usize) -> Result<Vec<(Term, usize)>, Error> {
        let mut counts = Vec::new();
        for terms in terms.chunks(ROWS_AT_ONCE) {
            let found: Vec<(Term, i64)> = reading!(&mut *self, |open| {
                let mut query = QueryBuilder::new(
                    "SELECT column1, (SELECT count(*) FROM (SELECT 1 FROM index_terms WHERE term = column1 ORDER BY id LIMIT ",
                );
                query.push_bind(as_limit(limit)).push(") AS listed) FROM (");
                query.push_values(terms, |mut row, term| {
                    row.push_bind(term);
                });
                query.push(") AS wanted");
                query.build_query_as().persistent(comes_again(terms.len())).fetch_all(&mut **open).await?
            });
            counts.extend(
                found.into_iter().filter(|row| row.1 > 0).map(|(term, count)| (term, count as usize)),
            );
        }
        Ok(counts)
    }

    /// Each type whose attribute of this name has ever referred to an entity, with the type of that entity.
    pub async fn references(&mut self, name: &str) -> Result<Vec<(String, String)>, Error> {
        let query = "SELECT type, target FROM index_references WHERE name = $1";
        Ok(reading!(self, |open| sqlx::query_as(query).bind(name).fetch_all(&mut **open).await?))
    }

    /// Loads entities in any order, or gives `None` if they take more than `max_bytes` together.
    pub async fn load(&mut self, keys: &[EntityKey], max_bytes: usize) -> Result<Option<Vec<Stored>>, Error> {
        Ok(reading!(self, |open| load_all!(&mut **open, keys, max_bytes)))
    }

    /// Those of the grants with some ids that are stored, in the order of their ids.
    pub async fn load_grants(&mut self, ids: &[String]) -> Result<Vec<(String, Grant)>, Error> {
        let mut grants = Vec::new();
        for ids in ids.chunks(ROWS_AT_ONCE) {
            let keys = Vec::from_iter(ids.iter().map(|id| EntityKey::new(GRANT_TYPE, id)));
            for stored in self.load(&keys, usize::MAX).await?.into_iter().flatten().filter(|one| one.exists) {
                grants.push((
                    stored.entity.key.id().to_owned(),
                    Grant::from_attributes(&stored.entity.attributes)?,
                ));
            }
        }
        grants.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        Ok(grants)
    }
}
