//! How an aggregator learns, stores and corrects its [`Relations`].

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_model::json::quoted;
use attrium_model::reserved::RELATIONS;
use attrium_model::{Attributes, EntityKey};
use attrium_transport::Error;
use axum::http::StatusCode;
use tokio::task::JoinSet;

use super::aggregator::Aggregator;
use super::messages::Step;
use super::relations::{Relation, RelationState, Relations, Ruling};
use crate::provider::user_record::{attribute, read_live};
use crate::refusal::refuse;

const MAX_NAMES: usize = 64;

impl Aggregator {
    /// Asks a provider for its names, and whether a sign-in is good, and stores what the names mean.
    pub(super) async fn describe(
        self: &Arc<Self>,
        provider: &str,
        sign_in: Option<&String>,
    ) -> Result<Relations, Error> {
        let names = self.order(provider, Step::Describe { sign_in: sign_in.cloned() }).await?.0.names;
        let aggregator = self.clone();
        let listed = Vec::from_iter(names.keys().take(MAX_NAMES).cloned());
        let proposals =
            tokio::task::spawn_blocking(move || aggregator.ontology.propose(&aggregator.plugin, &listed))
                .await;
        let proposals = proposals.unwrap_or(Ok(Vec::new())).unwrap_or_else(|failure| {
            tracing::error!("the similarity plugin {} {failure}", self.plugin.code.name);
            Vec::new()
        });
        let relate = |(at, (name, assurance)): (usize, (String, u8))| {
            let mut relation =
                Relation { concept: None, state: RelationState::Unknown, score: None, assurance };
            if let Some(concept) = self.ontology.concept_of(&name) {
                relation.state = RelationState::Listed;
                relation.concept = Some(concept.clone());
            } else if let Some(Some((concept, score))) = proposals.get(at) {
                relation.state = RelationState::Proposed;
                relation.concept = Some(concept.clone());
                relation.score = Some(*score);
            }
            (name, relation)
        };
        let mut new: Relations = names.into_iter().take(MAX_NAMES).enumerate().map(relate).collect();
        self.change_relations(provider, move |old| {
            for (name, ruled) in old.into_iter().filter(|(_, old)| old.state == RelationState::Decided) {
                new.entry(name).and_modify(|new| *new = Relation { assurance: new.assurance, ..ruled });
            }
            Ok(new)
        })
        .await
    }

    /// Every provider's relations. For a provider that cannot be reached, they are as last stored.
    pub(super) async fn all_relations(self: &Arc<Self>) -> Result<BTreeMap<String, Relations>, Error> {
        let mut asked = JoinSet::new();
        for name in self.provider.settings.providers.keys() {
            let aggregator = self.clone();
            let name = name.clone();
            asked.spawn(async move {
                aggregator.describe(&name, None).await.ok();
                let stored =
                    aggregator.provider.authority.read(&EntityKey::new(RELATIONS.type_name, &name)).await?;
                Ok((name, read_live(&stored.entity.attributes, RELATIONS.attribute).unwrap_or_default()))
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
            relation.concept = concept;
            relation.state = RelationState::Decided;
            relation.score = None;
            Ok(relations)
        })
        .await
    }

    async fn change_relations(
        &self,
        provider: &str,
        change: impl FnOnce(Relations) -> Result<Relations, Error> + Send + Sync + 'static,
    ) -> Result<Relations, Error> {
        let change = |old: &Attributes| {
            Ok([attribute(
                RELATIONS.attribute,
                &change(read_live(old, RELATIONS.attribute).unwrap_or_default())?,
                None,
            )]
            .into_iter()
            .collect())
        };
        Ok(read_live(
            &self.provider.update(EntityKey::checked(RELATIONS.type_name, provider, "")?, change).await?,
            RELATIONS.attribute,
        )
        .unwrap_or_default())
    }
}
