//! What each provider's attribute names mean. A plugin proposes a meaning, and an operator decides.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::evidence::Pair;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RelationState {
    /// The ontology has the name.
    Listed,
    /// The plugin found a likely concept, and no operator has decided yet.
    Proposed,
    Unknown,
    /// An operator has decided.
    Decided,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Relation {
    pub concept: Option<String>,
    pub state: RelationState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    pub assurance: u8,
}

/// One provider's relations, by attribute name.
pub type Relations = BTreeMap<String, Relation>;

/// An operator's decision on what a name means.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ruling {
    /// The member must be present, if only as null.
    #[serde(deserialize_with = "Option::deserialize")]
    pub concept: Option<String>,
}

/// The concepts that two providers both have for certain, each under its most assured name.
pub fn pairs(one: &Relations, other: &Relations) -> Vec<Pair> {
    let usable = |relations: &Relations| {
        let mut certain = Vec::from_iter(relations.iter().filter(|(_, relation)| {
            matches!(relation.state, RelationState::Listed | RelationState::Decided)
        }));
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
    relations.values().any(|relation| relation.state == RelationState::Proposed)
}
