//! Answers a sidecar's question from one state of the store.

use std::collections::{BTreeSet, HashMap};

use attrium_coherence::{Access, Catalog, IndexAnswer, IndexRequest, Obstacle, Page, Unanswered};
use attrium_model::filter::Filter;
use attrium_model::json::quoted;
use attrium_model::question::{EntitySet, IndexQuestion, Wanted};
use attrium_model::{EntityKey, PARENTS};

use super::candidates::Stretch;
use super::members::Members;
use super::reader::Reader;
use super::search::{Search, Stop, unanswered};
use crate::error::Error;
use crate::store::Store;

const MAX_CANDIDATES: usize = 1024;
/// The limit on an answer's entities, and again on its ids. Together they fit in a message.
const MAX_BYTES: usize = 4 << 20;
/// How many stretches with no stored entity are passed over before an empty page is sent.
const MAX_EMPTY_STRETCHES: usize = 8;

impl Store {
    pub async fn ask_index(&self, catalog: &Catalog, request: IndexRequest) -> Result<IndexAnswer, Error> {
        let Ok(question) = serde_json::from_str::<IndexQuestion>(&request.question) else {
            return Ok(IndexAnswer::Unanswered(Unanswered::new(
                Obstacle::Limit,
                "the authority cannot read the question",
            )));
        };
        let mut snapshot = self.short_snapshot().await?;
        let mut search = Search {
            names: snapshot.names().await?,
            reader: Reader::of(&mut snapshot.open),
            question: &question,
            catalog,
            access: Access { scope: request.scope, ..Access::default() },
            exact_at: None,
            visited: 0,
            grants: HashMap::new(),
            references: HashMap::new(),
        };
        let answer = match &question.wanted {
            Wanted::Candidates { filter, after, limit } => {
                search.candidates(&request.type_name, filter, after, (*limit).clamp(1, MAX_CANDIDATES)).await
            }
            Wanted::Members { sets, entities, time } => {
                search.exact_at = Some(*time);
                search.exact_members(sets, entities).await
            }
        };
        match answer {
            Ok(answer) => Ok(answer),
            Err(Stop::Unanswered(cause)) => Ok(IndexAnswer::Unanswered(cause)),
            Err(Stop::Failed(error)) => Err(error),
        }
    }
}

fn too_large() -> Stop {
    unanswered(Obstacle::Limit, format_args!("its entities are over the limit of {} MiB", MAX_BYTES >> 20))
}

impl Search<'_> {
    fn require_type(&self, type_name: &str) -> Result<(), Stop> {
        if self.access.has_type(type_name) {
            return Ok(());
        }
        let cause = format_args!("the type {} is outside this sidecar's credential", quoted(type_name));
        Err(unanswered(Obstacle::Withheld, cause))
    }

    async fn candidates(
        &mut self,
        type_name: &str,
        filter: &Filter,
        after: &str,
        limit: usize,
    ) -> Result<IndexAnswer, Stop> {
        self.require_type(type_name)?;
        let all = self.ids_for(type_name, filter).await?;
        let mut entities = Vec::new();
        let mut covered = Some(after.replace('\0', ""));
        for _ in 0..MAX_EMPTY_STRETCHES {
            let Some(after) = covered.as_ref().filter(|_| entities.is_empty()) else { break };
            let Stretch { mut ids, mut until } = self.walk(&all, after, limit).await?;
            ids.retain(|id| EntityKey::could_exist(type_name, id));
            let loaded = loop {
                let keys = Vec::from_iter(ids.iter().map(|id| EntityKey::new(type_name, id)));
                match self.reader.load(&keys, MAX_BYTES).await? {
                    Some(loaded) => break loaded,
                    None if ids.len() == 1 => return Err(too_large()),
                    None => ids.truncate(ids.len().div_ceil(4)),
                }
                until = ids.last().cloned();
            };
            entities.extend(loaded.into_iter().filter(|stored| stored.exists).map(|stored| stored.entity));
            covered = until;
        }
        entities.sort_unstable_by(|one, other| one.key.cmp(&other.key));
        Ok(IndexAnswer::Candidates { page: Page { entities, more: covered.is_some() }, covered })
    }

    async fn exact_members(&mut self, sets: &[EntitySet], keys: &[EntityKey]) -> Result<IndexAnswer, Stop> {
        let mut found = Vec::new();
        let mut bytes = 0;
        for EntitySet { type_name, test } in sets {
            self.require_known_parents(type_name).await?;
            let Members::Some { roots, groups } = self.members(type_name, test).await? else {
                found.push(None);
                continue;
            };
            let known = roots.iter().chain(&groups).filter(|key| key.type_name() == type_name);
            let mut ids = BTreeSet::from_iter(known.map(|key| key.id().to_owned()));
            // Entities of a type that can be in its own kind are among the groups already.
            if !self.targets(type_name, PARENTS).await?.contains(type_name) {
                ids.extend(self.children(type_name, &groups).await?);
            }
            bytes += ids.iter().map(String::len).sum::<usize>();
            if bytes > MAX_BYTES {
                return Err(too_large());
            }
            found.push(Some(Vec::from_iter(ids)));
        }
        keys.iter().try_for_each(|key| self.require_type(key.type_name()))?;
        let loaded = self.reader.load(keys, MAX_BYTES).await?.ok_or_else(too_large)?;
        let entities = loaded.into_iter().map(|stored| stored.entity).collect();
        Ok(IndexAnswer::Members { version: self.reader.head().await?, sets: found, entities })
    }
}
