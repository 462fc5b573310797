//! Conditions on an entity that is not yet known. `filter` in wit/extended-policy.wit says what each means.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Entity;

/// The names that lead from the open entity to a value. With none, it is the entity itself.
pub type Path = Vec<String>;

/// The types that a parent may have, each with the only ids that it may have, if those are limited.
pub type AllowedParents = BTreeMap<String, Option<Vec<String>>>;

/// A condition that is true or false of each entity. A test of an absent value, or of another kind, is false.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
    Has {
        path: Path,
    },
    Is {
        path: Path,
        kind: Kind,
    },
    OfType {
        path: Path,
        r#type: String,
    },
    /// The value is one of these.
    Equals {
        path: Path,
        values: Vec<Constant>,
    },
    /// The value is a list with one of these.
    Contains {
        path: Path,
        values: Vec<Constant>,
    },
    /// The value is a list with no other items than these.
    ContainsOnly {
        path: Path,
        values: Vec<Constant>,
    },
    Less {
        path: Path,
        value: Constant,
    },
    AtLeast {
        path: Path,
        value: Constant,
    },
    /// The value is a text that is made of these parts, with anything between them.
    Like {
        path: Path,
        parts: Vec<String>,
    },
    /// The value is one of these entities, or is in one through `parents`.
    Within {
        path: Path,
        entities: Vec<Constant>,
    },
    /// The value is an entity. It, or a group that it is in, has a parent that is not `allowed` for its type.
    Misplaced {
        path: Path,
        allowed: BTreeMap<String, AllowedParents>,
    },
    /// A grant of this template links the subject and the resource.
    Granted {
        template: String,
        subject: Reach,
        resource: Reach,
    },
    /// A condition that no other variant can say, and why. It makes a search scan, and a plan fail.
    Unknown(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Boolean,
    Integer,
    /// A number that is no integer.
    Fraction,
    Text,
    Time,
    List,
    Entity,
    /// A list that has only entities.
    Entities,
    /// An entity or a record.
    Object,
}

/// Whether a grant must name an entity itself, or may name a group that it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Reach {
    Itself,
    Nested,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Constant {
    Boolean(bool),
    Integer(i64),
    Text(String),
    Entity {
        r#type: String,
        id: String,
    },
    /// Milliseconds since 1970.
    Time {
        time: i64,
    },
}

impl From<Entity> for Constant {
    fn from(Entity { type_, id }: Entity) -> Self {
        Self::Entity { r#type: type_, id }
    }
}

impl From<bool> for Filter {
    fn from(truth: bool) -> Self {
        if truth { Self::All(Vec::new()) } else { Self::Any(Vec::new()) }
    }
}

impl std::ops::Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other => other.constant().map_or_else(|| Self::Not(other.into()), |truth| (!truth).into()),
        }
    }
}

impl Filter {
    /// The attribute `name` is equal to `value`.
    pub fn equals(name: &str, value: Constant) -> Self {
        Self::Equals { path: vec![name.into()], values: vec![value] }
    }

    /// As [`Self::All`], with the parts that make no difference left out.
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(parts, true)
    }

    /// As [`Self::Any`], with the parts that make no difference left out.
    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(parts, false)
    }

    fn join(parts: impl IntoIterator<Item = Self>, is_all: bool) -> Self {
        let mut kept = Vec::new();
        for part in parts {
            match (part, is_all) {
                (Self::All(inner), true) | (Self::Any(inner), false) => kept.extend(inner),
                (part, _) if part.constant().is_some() => return part,
                (part, _) => kept.push(part),
            }
        }
        match <[Self; 1]>::try_from(kept) {
            Ok([only]) => only,
            Err(kept) if is_all => Self::All(kept),
            Err(kept) => Self::Any(kept),
        }
    }

    /// Its value, if that is the same for every entity.
    pub fn constant(&self) -> Option<bool> {
        match self {
            Self::All(parts) if parts.is_empty() => Some(true),
            Self::Any(parts) if parts.is_empty() => Some(false),
            _ => None,
        }
    }
}

/// The entities for which a part of a policy gives its verdict.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    pub denies: bool,
    pub filter: Filter,
}

impl Rule {
    pub fn permit(name: impl Into<String>, filter: Filter) -> Self {
        Self { name: name.into(), denies: false, filter }
    }

    /// The filter must take in every entity for which `decide` would fail.
    pub fn deny(name: impl Into<String>, filter: Filter) -> Self {
        Self { name: name.into(), denies: true, filter }
    }
}
