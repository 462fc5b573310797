//! The terms under which the index lists an entity. Their bytes are stored, so a change to them needs a new format.
//!
//! A term is a digest of a type and a path, a letter for the kind of value, and the value. Values keep their order, so
//! that a range of integers is a range of terms, and an import writes to few pages.

use std::collections::BTreeSet;
use std::ops::Range;

use attrium_model::filter::Constant;
use attrium_model::reserved::{self, CEDAR_ENTITY, CONSENT, EXPIRES, GRANT_TYPE};
use attrium_model::{EntityKey, Grant, Holder, PARENTS, Side};
use serde_json::{Map, Number, Value};
use sha2::{Digest, Sha256};

pub type Term = Vec<u8>;

/// The longest path into a record that is indexed.
pub const MAX_PATH: usize = 4;
/// An attribute with more values than this has one term, which makes its entity a candidate for any value.
const MAX_TERMS: usize = 1000;
/// A longer value is cut, and ends in its digest.
const MAX_VALUE_BYTES: usize = 48;
/// How much of a longer value is kept.
const KEPT_BYTES: usize = MAX_VALUE_BYTES - 15;

/// The least term that is greater than this one.
pub fn just_after(term: &Term) -> Term {
    [&term[..], &[0]].concat()
}

/// The part of a term that says whose value it is.
#[derive(Clone, Copy)]
pub struct Field([u8; 8]);

impl Field {
    pub fn new(type_name: &str, path: &[impl AsRef<str>]) -> Self {
        let mut digest = Sha256::new_with_prefix(type_name);
        for name in path {
            digest.update([0]);
            digest.update(name.as_ref());
        }
        Self(digest.finalize().first_chunk().copied().unwrap_or_default())
    }

    fn term(self, kind: u8, value: &[u8]) -> Term {
        if value.len() <= MAX_VALUE_BYTES {
            return [&self.0[..], &[kind], value].concat();
        }
        let digest = Sha256::digest(value);
        [&self.0[..], &[kind], value.split_at(KEPT_BYTES).0, digest.split_at(16).0].concat()
    }

    pub fn integer(self, value: i64) -> Term {
        self.term(b'i', &(value ^ i64::MIN).to_be_bytes())
    }

    pub fn reference(self, key: &EntityKey) -> Term {
        self.term(b'r', [key.type_name(), "\0", key.id()].concat().as_bytes())
    }

    /// Ranges that have the terms of all references to a type, but for those to some ids. If the type's name is long,
    /// they can have those of a type that begins alike too.
    pub fn other_references(self, type_name: &str, ids: &[String]) -> Vec<Range<Term>> {
        let start_of_value = Vec::from_iter(type_name.bytes().chain([0]).take(KEPT_BYTES));
        let mut start = self.term(b'r', &start_of_value);
        let end = [&start[..], &[u8::MAX; MAX_VALUE_BYTES]].concat();
        let mut ranges = Vec::new();
        for left_out in
            BTreeSet::from_iter(ids.iter().map(|id| self.reference(&EntityKey::new(type_name, id))))
        {
            let next_start = just_after(&left_out);
            ranges.push(start..left_out);
            start = next_start;
        }
        ranges.push(start..end);
        ranges
    }

    /// The term of an attribute with too many values to list.
    pub fn overflow(self) -> Term {
        self.term(b'o', &[])
    }

    /// A constant's term. A time has none, since it can be written in many ways.
    pub fn constant(self, value: &Constant) -> Option<Term> {
        match value {
            Constant::Boolean(truth) => Some(self.term(b'b', &[u8::from(*truth)])),
            Constant::Integer(number) => Some(self.integer(*number)),
            Constant::Text(text) => Some(self.term(b's', text.as_bytes())),
            Constant::Entity(reference) => Some(self.reference(&reference.key())),
            Constant::Time { .. } => None,
        }
    }
}

fn party_field(side: Side) -> Field {
    Field::new(GRANT_TYPE, &[if side == Side::Subject { "principal" } else { "resource" }])
}

/// The term of the grants that name an entity on one side.
pub fn grants_naming(side: Side, party: &EntityKey) -> Term {
    party_field(side).reference(party)
}

/// The term of the grants that name an entity of a type on one side, and none on the other.
pub fn grants_naming_only(side: Side, type_name: &str) -> Term {
    party_field(side).term(b'n', type_name.as_bytes())
}

pub fn grants_of_template(template: &str) -> Term {
    Field::new(GRANT_TYPE, &["template"]).term(b's', template.as_bytes())
}

pub fn grants_held_by(holder: &Holder) -> Term {
    let field = Field::new(GRANT_TYPE, &["holder"]);
    match holder {
        Holder::On(resource) => grants_naming(Side::Resource, resource),
        Holder::Bucket(resource, bucket) => [field.reference(resource), vec![0, *bucket]].concat(),
        Holder::To(principal) => Field::new(GRANT_TYPE, &["sole principal"]).reference(principal),
    }
}

/// Whether the index has an attribute's values.
pub fn is_indexed(type_name: &str, name: &str) -> bool {
    !reserved::is_reserved(type_name) && name != EXPIRES && name != CONSENT
}

/// All that the index has of one entity.
#[derive(Default)]
pub struct Terms {
    pub terms: BTreeSet<Term>,
    /// Each attribute that refers to entities, with each type that it refers to.
    pub references: BTreeSet<(String, String)>,
}

impl Terms {
    /// The terms of an entity's stored texts. An empty text stands for no entity.
    pub fn of(key: &EntityKey, texts: [&str; 2]) -> Self {
        let mut all = Self::default();
        for text in texts.into_iter().filter(|text| !text.is_empty()) {
            if key.type_name() == GRANT_TYPE {
                all.terms.extend(Grant::from_json(text).iter().flat_map(of_grant));
            } else if !reserved::is_reserved(key.type_name()) {
                all.add_attributes(key.type_name(), &serde_json::from_str(text).unwrap_or_default());
            }
        }
        all
    }

    fn add_attributes(&mut self, type_name: &str, properties: &Map<String, Value>) {
        for (name, value) in properties.iter().filter(|(name, _)| is_indexed(type_name, name)) {
            let mut found = Found { type_name, path: vec![name], terms: Vec::new(), types: BTreeSet::new() };
            found.add(value);
            if found.terms.len() > MAX_TERMS && name != PARENTS {
                self.terms.insert(Field::new(type_name, &[name]).overflow());
                continue;
            }
            self.terms.extend(found.terms);
            self.references.extend(found.types.into_iter().map(|target| (name.clone(), target)));
        }
    }
}

fn of_grant(grant: &Grant) -> Vec<Term> {
    let mut terms = vec![grants_of_template(&grant.template)];
    for side in [Side::Subject, Side::Resource] {
        let Some(party) = grant.party(side) else { continue };
        terms.push(grants_naming(side, party));
        if grant.party(side.other()).is_none() {
            terms.push(grants_naming_only(side, party.type_name()));
        }
    }
    terms.extend(Holder::all_of(grant).iter().map(grants_held_by));
    terms
}

/// The terms of one attribute, while they are gathered.
struct Found<'a> {
    type_name: &'a str,
    path: Vec<&'a str>,
    terms: Vec<Term>,
    /// The types that it refers to.
    types: BTreeSet<String>,
}

impl<'a> Found<'a> {
    fn add(&mut self, value: &'a Value) {
        let field = Field::new(self.type_name, &self.path);
        for item in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            self.add_item(field, item);
        }
        let Value::Object(members) = value else { return };
        let is_only_reference = EntityKey::from_json(value).is_some()
            && members.len() == if members.contains_key(CEDAR_ENTITY) { 1 } else { 2 };
        if self.path.len() < MAX_PATH && !is_only_reference {
            for (name, member) in members {
                self.path.push(name);
                self.add(member);
                self.path.pop();
            }
        }
    }

    fn add_item(&mut self, field: Field, item: &Value) {
        match item {
            Value::Bool(truth) => self.terms.extend(field.constant(&Constant::Boolean(*truth))),
            Value::Number(number) => self.terms.extend(whole(number).map(|number| field.integer(number))),
            Value::String(text) => self.terms.push(field.term(b's', text.as_bytes())),
            _ => {
                let Some(key) = EntityKey::from_json(item) else { return };
                self.terms.push(field.reference(&key));
                if EntityKey::could_exist(key.type_name(), "?") && !self.types.contains(key.type_name()) {
                    self.types.insert(key.type_name().into());
                }
            }
        }
    }
}

/// The integer that a number is, however it is written: `3.0` is 3.
fn whole(number: &Number) -> Option<i64> {
    number.as_i64().or_else(|| number.as_f64().filter(|float| float.fract() == 0.0).map(|float| float as i64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_keep_their_stored_bytes() {
        let field = Field::new("doc", &["a", "b"]);
        assert_eq!(field.0, Sha256::digest("doc\0a\0b")[..8]);
        assert_eq!(field.integer(1)[8..], *b"i\x80\0\0\0\0\0\0\x01");
        assert_eq!(field.reference(&EntityKey::new("user", "ann"))[8..], *b"ruser\0ann");
        assert!(field.integer(-1) < field.integer(0));
    }

    #[test]
    fn the_ranges_of_other_references_leave_out_just_the_listed_ids() {
        let field = Field::new("doc", &[PARENTS]);
        let long_id = "é".repeat(40);
        let listed = ["eu".to_owned(), long_id.clone()];
        for type_name in ["region".to_owned(), "Long::".repeat(10) + "region"] {
            let ranges = field.other_references(&type_name, &listed);
            let is_in_range = |type_name: &str, id: &str| {
                let term = field.reference(&EntityKey::new(type_name, id));
                ranges.iter().any(|range| range.contains(&term))
            };
            for id in ["e", "eu2", "us", &format!("{long_id}x")] {
                assert!(is_in_range(&type_name, id), "{type_name} {id}");
            }
            assert!(!is_in_range(&type_name, "eu"));
            assert!(!is_in_range(&type_name, &long_id));
            assert!(!is_in_range("regions", "us"));
        }
    }

    #[test]
    fn long_values_that_begin_alike_have_terms_of_their_own() {
        let term = |end: &str| Field::new("doc", &["a"]).constant(&Constant::Text("x".repeat(3000) + end));
        assert_ne!(term("a"), term("b"));
        assert!(term("a").unwrap().len() < 64);
    }
}
