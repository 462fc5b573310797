//! The aggregator's record of what each provider's names mean. A plugin proposes, and an operator decides.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_model::json::quoted;
use attrium_model::{Attributes, EntityKey};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use super::Aggregator;
use super::evidence::Pair;
use super::messages::Step;
use crate::provider::records::{attribute, live};
use crate::refuse;

const RELATIONS: (&str, &str) = ("__relations", "names");
pub const MAX_NAMES: usize = 64;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum State {
    /// The ontology has the name.
    Listed,
    Proposed,
    Unknown,
    /// By an operator.
    Decided,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Relation {
    concept: Option<String>,
    state: State,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    score: Option<f64>,
    assurance: u8,
}

/// One provider's, by name.
pub type Relations = BTreeMap<String, Relation>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ruling {
    /// It must be there, if only as null.
    #[serde(deserialize_with = "Option::deserialize")]
    concept: Option<String>,
}

/// The concepts that two providers both have for certain, each under its most assured name.
pub fn pairs(one: &Relations, other: &Relations) -> Vec<Pair> {
    let usable = |relations: &Relations| {
        let mut certain = Vec::from_iter(
            relations.iter().filter(|(_, relation)| matches!(relation.state, State::Listed | State::Decided)),
        );
        certain.sort_by_key(|(_, relation)| relation.assurance);
        BTreeMap::from_iter(certain.into_iter().filter_map(|(name, relation)| {
            Some((relation.concept.clone()?, (name.clone(), relation.assurance)))
        }))
    };
    let mut theirs = usable(other);
    let pair = |(concept, (name, assurance))| {
        theirs.remove(&concept).map(|(other, theirs)| Pair {
            concept,
            names: [name, other],
            assurances: [assurance, theirs],
        })
    };
    usable(one).into_iter().filter_map(pair).collect()
}

pub fn has_proposals(relations: &Relations) -> bool {
    relations.values().any(|relation| relation.state == State::Proposed)
}

impl Aggregator {
    /// Asks a provider for its names, and whether a sign-in is good, and stores what the names mean.
    pub(super) async fn describe(
        self: &Arc<Self>,
        provider: &str,
        sign_in: Option<&String>,
    ) -> Result<Relations, Error> {
        let names = self.order(provider, Step::Describe { sign_in: sign_in.cloned() }).await?.0.names;
        let (aggregator, listed) = (self.clone(), Vec::from_iter(names.keys().take(MAX_NAMES).cloned()));
        let proposals =
            tokio::task::spawn_blocking(move || aggregator.ontology.propose(&aggregator.plugin, &listed))
                .await;
        let proposals = proposals
            .unwrap_or(Ok(Vec::new()))
            .inspect_err(|cause| tracing::error!("{cause}"))
            .unwrap_or_default();
        let relate = |(at, (name, assurance)): (usize, (String, u8))| {
            let (state, concept, score) =
                match (self.ontology.concept_of(&name), proposals.get(at).cloned().flatten()) {
                    (Some(concept), _) => (State::Listed, Some(concept.clone()), None),
                    (None, Some((concept, score))) => (State::Proposed, Some(concept), Some(score)),
                    (None, None) => (State::Unknown, None, None),
                };
            (name, Relation { concept, state, score, assurance })
        };
        let mut new: Relations = names.into_iter().take(MAX_NAMES).enumerate().map(relate).collect();
        self.change_relations(provider, move |old| {
            for (name, ruled) in old.into_iter().filter(|(_, old)| old.state == State::Decided) {
                new.entry(name).and_modify(|new| *new = Relation { assurance: new.assurance, ..ruled });
            }
            Ok(new)
        })
        .await
    }

    /// Those of a provider that cannot be reached are as they were stored.
    pub(super) async fn all_relations(self: &Arc<Self>) -> Result<BTreeMap<String, Relations>, Error> {
        let mut asked = JoinSet::new();
        for name in self.provider.settings.providers.keys() {
            let (aggregator, name) = (self.clone(), name.clone());
            asked.spawn(async move {
                aggregator.describe(&name, None).await.ok();
                let stored = aggregator.provider.authority.read(&EntityKey::new(RELATIONS.0, &name)).await?;
                Ok((name, live(&stored.entity.attributes, RELATIONS.1).unwrap_or_default()))
            });
        }
        asked.join_all().await.into_iter().collect()
    }

    pub(super) async fn rule(
        &self,
        provider: &str,
        name: String,
        Ruling { concept }: Ruling,
    ) -> Result<Relations, Error> {
        if let Some(unknown) =
            concept.as_ref().filter(|concept| !self.ontology.concepts.contains_key(*concept))
        {
            refuse(format_args!("the ontology has no concept {}", quoted(unknown)))?;
        }
        self.change_relations(provider, move |mut relations| {
            let unknown = || {
                Error::new(
                    StatusCode::NOT_FOUND,
                    format_args!(
                        "that provider has told of no name {}; GET /v1/relations asks it",
                        quoted(&name)
                    ),
                )
            };
            let relation = relations.get_mut(&name).ok_or_else(unknown)?;
            (relation.concept, relation.state, relation.score) = (concept, State::Decided, None);
            Ok(relations)
        })
        .await
    }

    async fn change_relations(
        &self,
        provider: &str,
        change: impl FnOnce(Relations) -> Result<Relations, Error> + Send + 'static,
    ) -> Result<Relations, Error> {
        let change = |old: &Attributes| {
            Ok([attribute(RELATIONS.1, &change(live(old, RELATIONS.1).unwrap_or_default())?, None)]
                .into_iter()
                .collect())
        };
        Ok(live(
            &self.provider.update(EntityKey::checked(RELATIONS.0, provider, "")?, change).await?,
            RELATIONS.1,
        )
        .unwrap_or_default())
    }
}
