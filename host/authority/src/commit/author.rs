//! Who makes a write or reads through the entity API, and what that credential allows.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use attrium_coherence::Scope;
use attrium_model::json::quoted;
use attrium_model::reserved::{CONSENT, GRANT_TYPE};
use attrium_model::{Attributes, Entity, EntityKey, Grant};
use attrium_transport::Error;
use axum::http::StatusCode;

const ALL_TEMPLATES: &str = "*";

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
    /// The templates whose grants it may write and read. [`ALL_TEMPLATES`] stands for every one.
    pub templates: BTreeSet<String>,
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

    pub fn writer(name: &str, mut rights: Rights) -> Self {
        if !rights.templates.is_empty() {
            let export = Some(&mut rights.export).filter(|export| !export.is_empty());
            for scope in [&mut rights.write, &mut rights.read].into_iter().chain(export) {
                scope.insert(GRANT_TYPE.into(), None);
            }
        }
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
            && (type_name != GRANT_TYPE || self.has_template(ALL_TEMPLATES))
    }

    pub fn has_template(&self, template: &str) -> bool {
        let lists =
            |rights: &Rights| [template, ALL_TEMPLATES].iter().any(|name| rights.templates.contains(*name));
        self.rights.as_deref().is_none_or(lists)
    }

    /// Whether an entity is no grant, or is one of a template that the credential covers.
    pub fn has_template_of(&self, key: &EntityKey, attributes: &Attributes) -> bool {
        self.rights.is_none()
            || Grant::of(key, attributes).is_none_or(|grant| self.has_template(&grant.template))
    }

    pub fn require_template(&self, template: &str) -> Result<(), Error> {
        if self.has_template(template) {
            return Ok(());
        }
        Err(self.refusal(format_args!("give or remove grants of the template {}", quoted(template))))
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
        if type_name == GRANT_TYPE {
            return Err(self.refusal(format_args!("{} grants", right.verb())));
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
        let has_template = self.has_template_of(&entity.key, &entity.attributes);
        let is_shown = |name: &str| has_template && self.has(right, entity.key.type_name(), name);
        if entity.attributes.iter().all(|attribute| is_shown(&attribute.name)) {
            return Cow::Borrowed(entity);
        }
        let attributes: Attributes =
            entity.attributes.iter().filter(|one| is_shown(&one.name)).cloned().collect();
        Cow::Owned(Entity { key: entity.key.clone(), version: entity.version, attributes })
    }
}
