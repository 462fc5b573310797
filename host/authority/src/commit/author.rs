//! Who makes a write or reads through the entity API, and what that credential allows.

use std::borrow::Cow;
use std::sync::Arc;

use attrium_coherence::Scope;
use attrium_model::json::quoted;
use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, Entity};
use attrium_transport::Error;
use axum::http::StatusCode;

/// It is cheap to clone.
#[derive(Clone, Debug, PartialEq)]
pub struct Author {
    /// What the log calls it.
    name: Arc<str>,
    /// `None` if it may do anything.
    rights: Option<Arc<Rights>>,
}

/// What a writer's credential allows. No right includes another.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rights {
    pub write: Scope,
    pub read: Scope,
    pub export: Scope,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Write,
    Read,
    Export,
}

impl Right {
    fn verb(self) -> &'static str {
        match self {
            Self::Write => "write",
            Self::Read => "read",
            Self::Export => "export",
        }
    }
}

impl Author {
    pub fn admin() -> Self {
        Self::trusted("admin")
    }

    /// A part of Attrium, or the program that it is a library of.
    pub fn trusted(name: &str) -> Self {
        Self { name: name.into(), rights: None }
    }

    pub fn writer(name: &str, rights: Rights) -> Self {
        Self { name: format!("writer:{name}").into(), rights: Some(rights.into()) }
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// The types and names that a right covers, or `None` for all.
    pub fn scope(&self, right: Right) -> Option<&Scope> {
        self.rights.as_deref().map(|rights| match right {
            Right::Write => &rights.write,
            Right::Read => &rights.read,
            Right::Export => &rights.export,
        })
    }

    /// Whether a right covers any attribute of a type.
    pub fn has_type(&self, right: Right, type_name: &str) -> bool {
        self.scope(right).is_none_or(|scope| scope.contains_key(type_name))
    }

    /// Whether a right covers a type with no list of names.
    pub fn has_whole_type(&self, right: Right, type_name: &str) -> bool {
        self.scope(right).is_none_or(|scope| scope.get(type_name) == Some(&None))
    }

    /// Whether a right covers one attribute. Consents are the user's own, and are outside every writer's rights.
    pub fn has(&self, right: Right, type_name: &str, name: &str) -> bool {
        let Some(scope) = self.scope(right) else { return true };
        name != CONSENT
            && scope.get(type_name).is_some_and(|names| names.as_ref().is_none_or(|all| all.contains(name)))
    }

    pub fn require_type(&self, right: Right, type_name: &str) -> Result<(), Error> {
        if self.has_type(right, type_name) {
            return Ok(());
        }
        Err(self.refusal(format_args!("{} the type {}", right.verb(), quoted(type_name))))
    }

    pub fn require(&self, right: Right, type_name: &str, name: &str) -> Result<(), Error> {
        if self.has(right, type_name, name) {
            return Ok(());
        }
        Err(self.refusal(format_args!("{} {} of the type {}", right.verb(), quoted(name), quoted(type_name))))
    }

    /// A 403 that says what the credential may not do.
    pub fn refusal(&self, action: impl std::fmt::Display) -> Error {
        Error::new(StatusCode::FORBIDDEN, format_args!("the credential of `{}` may not {action}", self.name))
    }

    /// The part of an entity that a right shows.
    pub fn shown<'a>(&self, right: Right, entity: &'a Entity) -> Cow<'a, Entity> {
        let is_shown = |name: &str| self.has(right, entity.key.type_name(), name);
        if entity.attributes.iter().all(|attribute| is_shown(&attribute.name)) {
            return Cow::Borrowed(entity);
        }
        let attributes: Attributes =
            entity.attributes.iter().filter(|one| is_shown(&one.name)).cloned().collect();
        Cow::Owned(Entity { key: entity.key.clone(), version: entity.version, attributes })
    }
}
