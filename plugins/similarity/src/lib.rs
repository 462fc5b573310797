//! The similarity plugins `rsd` and `usage`. A Cargo feature chooses which is built.

use attrium_sdk::similarity::{Attribute, Similarity, Usage};

/// How many observations weigh as much as the ratings.
const PRIOR: f64 = 10.0;

/// The share of equal ratings: the Requirement Similarity Degree of Jin and others (2010). With
/// nothing to tell two attributes apart, they are alike.
fn rsd(a: &Attribute, b: &Attribute) -> f64 {
    let equal = a.ratings.iter().zip(&b.ratings).filter(|(one, other)| one == other).count();
    match a.ratings.len().max(b.ratings.len()) {
        0 => 1.0,
        requirements => equal as f64 / requirements as f64,
    }
}

/// Of the times that either was used, the share in which both were, for reads and for writes.
///
/// Reads are sampled and writes are not, so each kind has its own share, whose weight grows with its
/// observations. Both have the same greatest weight, since a shared set saves on reads about what it may lose
/// on writes.
fn usage(a: &Attribute, b: &Attribute, together: Usage) -> f64 {
    let kinds =
        [[a.usage.reads, b.usage.reads, together.reads], [a.usage.writes, b.usage.writes, together.writes]];
    let mut sum = 0.0;
    let mut weights = 0.0;
    let mut doubt = 1.0_f64;
    for [a, b, both] in kinds.map(|counts| counts.map(f64::from)) {
        let either = a + b - both;
        let weight = either / (either + PRIOR);
        sum += weight * both / either.max(1.0);
        weights += weight;
        doubt = doubt.min(1.0 - weight);
    }
    ((sum + doubt * rsd(a, b)) / (weights + doubt)).clamp(0.0, 1.0)
}

struct Measure;

impl Similarity for Measure {
    const OBSERVES: bool = cfg!(feature = "usage");

    fn score(a: &Attribute, b: &Attribute, together: Usage) -> f64 {
        if Self::OBSERVES { usage(a, b, together) } else { rsd(a, b) }
    }
}

attrium_sdk::export_similarity!(Measure);

#[cfg(test)]
mod tests {
    use super::*;

    fn attribute(ratings: &[u8], reads: u32, writes: u32) -> Attribute {
        Attribute {
            name: String::new(),
            aliases: Vec::new(),
            ratings: ratings.into(),
            usage: Usage { reads, writes },
        }
    }

    #[test]
    fn usage_starts_from_the_ratings_and_follows_what_is_seen() {
        let score = |reads, writes, together: [u32; 2]| {
            usage(
                &attribute(&[2, 0, 2], reads, writes),
                &attribute(&[1, 2, 2], reads, 0),
                Usage { reads: together[0], writes: together[1] },
            )
        };
        assert_eq!(score(0, 0, [0, 0]), 1.0 / 3.0);
        assert!(score(1000, 0, [1000, 0]) > 0.99 && score(1000, 0, [0, 0]) < 0.01);
        // Always read together, but one is often changed alone.
        assert!((0.45..0.55).contains(&score(1000, 1000, [1000, 0])));
    }
}
