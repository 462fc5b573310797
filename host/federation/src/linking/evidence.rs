//! Weighs the evidence that equal and unequal attributes give.

use super::ontology::Ontology;

/// The most strength that attributes shared by a household can add. Even with a birthday, twins stay unlinked.
const MAX_HOUSEHOLD_STRENGTH: u32 = 15;

/// One concept, as two providers have it.
#[derive(Clone)]
pub struct Pair {
    pub concept: String,
    pub names: [String; 2],
    pub assurances: [u8; 2],
}

/// What a comparison of two accounts found.
#[derive(Clone, Default)]
pub struct Evidence {
    pub equal: Vec<Pair>,
    pub has_conflict: bool,
}

impl Ontology {
    /// The strength of some equal attributes. A concept adds nothing if one that it is a part of is also equal.
    pub(super) fn strength(&self, equal: &[Pair]) -> u32 {
        let concepts = || equal.iter().filter_map(|pair| self.concepts.get_key_value(&pair.concept));
        let counted = concepts().filter(|(name, _)| !concepts().any(|(_, whole)| whole.parts.contains(name)));
        let mut own = 0;
        let mut shared = 0;
        for (_, concept) in counted {
            let strength = u32::from(concept.strength.unwrap_or(0));
            if concept.household == Some(true) {
                shared += strength;
            } else {
                own += strength;
            }
        }
        own + shared.min(MAX_HOUSEHOLD_STRENGTH)
    }

    /// Each result is whether the values are equal, or `None` if either was missing.
    pub(super) fn weigh(&self, results: impl Iterator<Item = (Pair, Option<bool>)>) -> Evidence {
        let mut evidence = Evidence::default();
        for (pair, is_equal) in results {
            evidence.has_conflict |= is_equal == Some(false)
                && self.concepts.get(&pair.concept).is_some_and(|concept| concept.identifying == Some(true));
            if is_equal == Some(true) {
                evidence.equal.push(pair);
            }
        }
        evidence
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_that_twins_share_is_too_little_for_a_link() {
        let ontology = Ontology::load(None).unwrap();
        let pair =
            |concept: &str| Pair { concept: concept.into(), names: Default::default(), assurances: [1; 2] };
        let strength = |concepts: &str| ontology.strength(&Vec::from_iter(concepts.split(' ').map(pair)));
        assert!(
            strength(
                "birthdate family_name birth_name middle_name birthplace phone address street postal_code locality region country nationality gender"
            ) < super::super::Aggregator::STRENGTH
        );
        assert_eq!(
            [
                strength("full_name birthdate"),
                strength("full_name family_name given_name birthdate"),
                strength("family_name given_name birthdate")
            ],
            [33; 3]
        );
    }
}
