//! What attributes mean, under all their names, and what a plugin makes of a name that is not listed.

use std::collections::BTreeMap;
use std::path::Path;

use attrium_model::Problem;
use attrium_runtime::{Described, Similarity, Uses};
use attrium_system::text;
use serde::Deserialize;
use unicode_normalization::UnicodeNormalization;

use super::normal::Form;

const BUILT_IN: &str = include_str!("ontology.toml");
const MAX_CONCEPTS: usize = 256;
/// The score from which a plugin's best match is proposed.
const PROPOSED: f64 = 0.7;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table, as in [birthdate]")]
pub struct Concept {
    pub strength: Option<u8>,
    pub identifying: Option<bool>,
    pub household: Option<bool>,
    pub form: Option<Form>,
    pub parts: Vec<String>,
    names: Vec<String>,
    /// By language.
    labels: BTreeMap<String, Vec<String>>,
}

#[derive(Default)]
pub struct Ontology {
    pub concepts: BTreeMap<String, Concept>,
    /// The concept of each listed name, by the form that [`plain`] gives the name.
    listed: BTreeMap<String, String>,
}

/// What the standards put before the name of a person's own attribute.
const NAMESPACES: [&str; 4] = [
    "urn:ietf:params:scim:schemas:core:2.0:user:",
    "urn:mace:dir:attribute-def:",
    "http://eidas.europa.eu/attributes/naturalperson/",
    "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/",
];

/// A name without its case and punctuation, which tell no two names apart. An object identifier keeps its dots.
fn plain(name: &str) -> String {
    let name = String::from_iter(name.nfkc().flat_map(char::to_lowercase));
    let own = NAMESPACES.iter().find_map(|namespace| name.strip_prefix(namespace)).unwrap_or(&name);
    own.chars().filter(|c| c.is_alphanumeric() || name.starts_with("urn:oid:")).collect()
}

impl Concept {
    fn aliases(&self) -> impl Iterator<Item = &String> {
        self.names.iter().chain(self.labels.values().flatten())
    }
}

impl Ontology {
    /// Loads the built-in ontology, and adds an operator's file to it.
    pub fn load(more: Option<&Path>) -> Result<Self, Problem> {
        let mut ontology = Self::default();
        ontology.extend(Path::new("ontology.toml"), BUILT_IN)?;
        if let Some(path) = more {
            ontology.extend(path, &text::read(path, 1 << 20)?)?;
        }
        Ok(ontology)
    }

    fn extend(&mut self, path: &Path, text: &str) -> Result<(), Problem> {
        let read: BTreeMap<toml::Spanned<String>, Concept> = toml::from_str(text)
            .map_err(|error| Problem::at(path, text, error.span().unwrap_or_default(), error.message()))?;
        for (name, new) in &read {
            let at = |cause: String| Problem::at(path, text, name.span(), cause);
            let name = name.get_ref();
            for alias in new.aliases().chain([name]) {
                if let Some(other) =
                    self.listed.insert(plain(alias), name.clone()).filter(|other| other != name)
                {
                    return Err(at(format!("`{alias}` is already a name of `{other}`")));
                }
            }
            if let Some(part) = new
                .parts
                .iter()
                .find(|part| !read.contains_key(part.as_str()) && !self.concepts.contains_key(*part))
            {
                return Err(at(format!("there is no concept `{part}`")));
            }
            let known = self.concepts.entry(name.clone()).or_default();
            known.strength = new.strength.or(known.strength);
            known.identifying = new.identifying.or(known.identifying);
            known.form = new.form.or(known.form);
            known.household = new.household.or(known.household);
            known.names.extend(new.aliases().cloned());
            known.parts.extend(new.parts.iter().cloned());
            if known.strength.is_none() || self.concepts.len() > MAX_CONCEPTS {
                return Err(at(format!(
                    "a new concept needs a `strength`, and there may be {MAX_CONCEPTS} in all"
                )));
            }
        }
        Ok(())
    }

    pub fn concept_of(&self, name: &str) -> Option<&String> {
        self.listed.get(&plain(name))
    }

    /// For each name, the concept that it is most like and its score, if that is high enough. This blocks.
    pub fn propose(
        &self,
        plugin: &Similarity,
        names: &[String],
    ) -> Result<Vec<Option<(String, f64)>>, attrium_runtime::Failure> {
        let describe = |name: &String, aliases| Described {
            name: name.clone(),
            aliases,
            ratings: Vec::new(),
            usage: Uses { reads: 0, writes: 0 },
        };
        let concepts: Vec<_> =
            self.concepts.iter().map(|(name, concept)| describe(name, concept.names.clone())).collect();
        let scores =
            plugin.against(&Vec::from_iter(names.iter().map(|name| describe(name, Vec::new()))), &concepts);
        let best = |row: Vec<f64>| {
            self.concepts
                .keys()
                .cloned()
                .zip(row)
                .filter(|(_, score)| *score >= PROPOSED)
                .max_by(|a, b| a.1.total_cmp(&b.1))
        };
        Ok(scores?.into_iter().map(best).collect())
    }
}

#[test]
fn only_a_standards_namespace_is_passed_over() {
    let ontology = Ontology::load(None).unwrap();
    let concept = |name| ontology.concept_of(name).map(String::as_str);
    for name in [
        "urn:oid:2.5.4.4",
        "urn:ietf:params:scim:schemas:core:2.0:User:name.familyName",
        "http://eidas.europa.eu/attributes/naturalperson/CurrentFamilyName",
    ] {
        assert_eq!(concept(name), Some("family_name"));
    }
    assert_eq!(["guardian/email", "manager:mail", "urn:oid:2.54.4"].map(concept), [None; 3]);
}
