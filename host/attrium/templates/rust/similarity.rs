//! Keeps attributes whose names begin with one word in one set.

#[cfg(target_family = "wasm")]
#[macro_use]
mod print;

use attrium_sdk::similarity::*;

struct ByPrefix;

impl Similarity for ByPrefix {
    fn score(a: &Attribute, b: &Attribute, _together: Usage) -> f64 {
        f64::from(a.name.split('_').next() == b.name.split('_').next())
    }
}

attrium_sdk::export_similarity!(ByPrefix);

#[cfg(test)]
mod tests {
    use super::*;

    const UNUSED: Usage = Usage {
        reads: 0,
        writes: 0,
    };

    fn score(a: &str, b: &str) -> f64 {
        let [a, b] = [a, b].map(|name| Attribute {
            name: name.into(),
            aliases: Vec::new(),
            ratings: Vec::new(),
            usage: UNUSED,
        });
        ByPrefix::score(&a, &b, UNUSED)
    }

    #[test]
    fn a_street_goes_with_its_town() {
        assert_eq!(score("home_street", "home_town"), 1.0);
        assert_eq!(score("home_street", "work_street"), 0.0);
    }
}
