//! The similarity plugin `names`: how alike two attributes are called, under any of their names in the ontology.

use attrium_sdk::similarity::{Attribute, Similarity, Usage};

/// Words that tell nothing of what an attribute is.
const FILLERS: [&str; 12] =
    ["user", "person", "current", "primary", "personal", "of", "de", "da", "do", "du", "di", "la"];
const ACCENTS: [(&str, char); 7] =
    [("àáâãäå", 'a'), ("ç", 'c'), ("èéêë", 'e'), ("ìíîï", 'i'), ("ñ", 'n'), ("òóôõöø", 'o'), ("ùúûü", 'u')];

/// The words of a name's last part, however they were joined.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut last = ' ';
    for c in name.rsplit([':', '/']).next().unwrap_or_default().chars() {
        if !c.is_alphanumeric() || (c.is_uppercase() && last.is_lowercase()) {
            spaced.push(' ');
        }
        let plain = |c: char| {
            ACCENTS.iter().find(|(accented, _)| accented.contains(c)).map_or(c, |(_, plain)| *plain)
        };
        spaced.extend(c.to_lowercase().filter(|c| c.is_alphanumeric()).map(plain));
        last = c;
    }
    spaced.split_whitespace().filter(|word| !FILLERS.contains(word)).map(Into::into).collect()
}

/// How alike two words are, from 0 to 1. It is 0 unless they are nearly the same, or one abbreviates the
/// other.
fn word_likeness(a: &str, b: &str) -> f64 {
    let is_short_for = a.len().min(b.len()) >= 3 && (a.starts_with(b) || b.starts_with(a));
    Some(strsim::normalized_damerau_levenshtein(a, b))
        .filter(|likeness| *likeness >= 0.75)
        .unwrap_or(if is_short_for { 0.7 } else { 0.0 })
}

/// How alike two names are. A word that only one has lowers the score, since `manager_email` is not `email`.
fn likeness(a: &[String], b: &[String]) -> f64 {
    let covered = |these: &[String], those: &[String]| -> f64 {
        these.iter().map(|one| those.iter().map(|other| word_likeness(one, other)).fold(0.0, f64::max)).sum()
    };
    let by_words = (covered(a, b) + covered(b, a)) / (a.len() + b.len()).max(1) as f64;
    let run_together = strsim::normalized_damerau_levenshtein(&a.concat(), &b.concat());
    by_words.max(if run_together >= 0.85 && !a.is_empty() { run_together } else { 0.0 })
}

struct Names;

impl Similarity for Names {
    fn score(a: &Attribute, b: &Attribute, _: Usage) -> f64 {
        let [ours, theirs] = [a, b].map(|attribute| {
            Vec::from_iter([&attribute.name].into_iter().chain(&attribute.aliases).map(|name| words(name)))
        });
        ours.iter().flat_map(|one| theirs.iter().map(|other| likeness(one, other))).fold(0.0, f64::max)
    }
}

attrium_sdk::export_similarity!(Names);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_like_its_other_spellings_and_not_like_a_longer_one() {
        let score = |a, b| likeness(&words(a), &words(b));
        assert_eq!(
            [
                score("urn:example:dataNascimento", "data de nascimento"),
                score("PRENOM", "prénom"),
                score("birthdate", "birth_date")
            ],
            [1.0; 3]
        );
        assert!(score("manager_email", "email") < 0.7 && score("user", "person") == 0.0);
    }
}
